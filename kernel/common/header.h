/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Checks and completes the IP header of a packet that a program supplies. */
#ifndef IPOPTION_HEADER_H
#define IPOPTION_HEADER_H

#include "classify.h"

static inline void ipoption_put16(uint8_t *at, uint32_t value)
{
	at[0] = (uint8_t)(value >> 8);
	at[1] = (uint8_t)value;
}

static inline void ipoption_header_checksum(uint8_t *ip)
{
	uint32_t end = ipoption_options_end(ip, 4);
	uint32_t sum = 0;
	uint32_t at;

	ipoption_put16(ip + 10, 0);
	for (at = 0; at < end; at += 2)
		sum += ipoption_get16(ip + at);
	sum = (sum & 0xffff) + (sum >> 16);
	ipoption_put16(ip + 10, ~(sum + (sum >> 16)));
}

/* Sets the length and the checksum. Returns 0 if this is no packet of @family. */
static inline int ipoption_header_finish(uint8_t *ip, uint32_t size, uint32_t family)
{
	if (size < (family == 4 ? 20U : 40U) || (uint32_t)(ip[0] >> 4) != family)
		return 0;
	if (family == 4) {
		uint32_t end = ipoption_options_end(ip, 4);

		if (end < 20 || end > size || size > 65535)
			return 0;
		ipoption_put16(ip + 2, size);
		ipoption_header_checksum(ip);
		return 1;
	}
	if (size > IPOPTION_PACKET_MAX)
		return 0;
	if (ip[6] == IPOPTION_PROTO_HOPOPTS && (size < 48 || ipoption_options_end(ip, 6) > size))
		return 0;
	ipoption_put16(ip + 4, size - 40);
	return 1;
}

#endif /* IPOPTION_HEADER_H */
