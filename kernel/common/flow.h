/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Whether two packets belong to the same flow, as connection tracking sees it.
 * A replacement in its original's flow inherits what the firewall granted the
 * original; any other must pass the firewall again. So the bytes themselves are
 * compared, never a hash, and a doubtful case counts as another flow.
 */
#ifndef IPOPTION_FLOW_H
#define IPOPTION_FLOW_H

#include "classify.h"

/* The parts of a packet that name its flow. It points into the packet. */
struct ipoption_flow {
	const uint8_t *addresses;	/* source, then destination */
	const uint8_t *key;		/* the start of the transport header */
	uint32_t addresses_size, key_size;
	uint32_t protocol, fragment;	/* .fragment has IPOPTION_C_FRAGMENT and IPOPTION_C_LATER */
	uint32_t icmp_id;		/* ~0 if there is none */
};

static inline int ipoption_has_ports(uint32_t protocol)
{
	return protocol == IPOPTION_PROTO_TCP || protocol == IPOPTION_PROTO_UDP ||
	       protocol == IPOPTION_PROTO_UDPLITE || protocol == IPOPTION_PROTO_SCTP ||
	       protocol == IPOPTION_PROTO_DCCP;
}

static inline int ipoption_is_icmp(uint32_t protocol)
{
	return protocol == IPOPTION_PROTO_ICMP || protocol == IPOPTION_PROTO_ICMP6;
}

static inline int ipoption_is_icmp_error(uint32_t protocol, uint32_t type)
{
	if (protocol == IPOPTION_PROTO_ICMP)
		return (type >= 3 && type <= 5) || type == 11 || type == 12;
	return protocol == IPOPTION_PROTO_ICMP6 && type < 128;
}

/*
 * How many bytes at the start of a packet of @length must be contiguous for
 * ipoption_flow_of(): all of an ICMP packet, and otherwise up to 12 behind the IP headers.
 */
static inline uint32_t ipoption_flow_span(uint32_t length, const struct ipoption_class *cls)
{
	uint32_t end = cls->transport_at + 12;

	return ipoption_is_icmp(cls->protocol) || end > length ? length : end;
}

/* @ip has a whole fixed header. A transport header that is cut short gives a shorter key. */
static inline __attribute__((__always_inline__)) struct ipoption_flow
ipoption_flow_of(const uint8_t *ip, uint32_t length, uint32_t family,
		 const struct ipoption_class *cls)
{
	struct ipoption_flow flow = {
		ip + (family == 4 ? 12 : 8), ip, family == 4 ? 8U : 32U, 0, cls->protocol,
		cls->flags & (IPOPTION_C_FRAGMENT | IPOPTION_C_LATER), ~0U
	};
	uint32_t size = length - cls->transport_at;

	if (cls->transport_at >= length || (cls->flags & IPOPTION_C_LATER))
		return flow;
	flow.key = ip + cls->transport_at;
	if (ipoption_has_ports(flow.protocol)) {
		flow.key_size = 4;
	} else if (flow.protocol == IPOPTION_PROTO_GRE) {
		/* Up to the end of the key, which a checksum or routing field moves back. */
		flow.key_size = (flow.key[0] & 0x20) && (flow.key[0] & 0xc0) ? 12 : 8;
	} else if (ipoption_is_icmp_error(flow.protocol, flow.key[0])) {
		/* An error belongs to the connection of the packet that it quotes. */
		flow.key_size = size;
	} else if (ipoption_is_icmp(flow.protocol)) {
		flow.key_size = 2;	/* type and code; the checksum follows the data */
		if (size >= 6)
			flow.icmp_id = ipoption_get16(flow.key + 4);
	}
	if (flow.key_size > size)
		flow.key_size = size;
	return flow;
}

/* For two packets of one family. Constant sizes let the compiler compare without a call. */
static inline int ipoption_flow_equal(struct ipoption_flow a, struct ipoption_flow b)
{
	return a.protocol == b.protocol && a.fragment == b.fragment && a.icmp_id == b.icmp_id &&
	       a.key_size == b.key_size &&
	       (!a.key_size || !__builtin_memcmp(a.key, b.key, a.key_size)) &&
	       (a.addresses_size == 8 ? !__builtin_memcmp(a.addresses, b.addresses, 8) :
					!__builtin_memcmp(a.addresses, b.addresses, 32));
}

#endif /* IPOPTION_FLOW_H */
