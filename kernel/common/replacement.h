/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Which replacements each kernel takes. A replacement joins the stack behind
 * some of the checks that a packet from a link passes, so these stand in for
 * them. They look at nothing but the new bytes, which lets the addon refuse a
 * replacement at the call, before its batch reaches the kernel.
 *
 * @ip has passed ipoption_header_finish().
 */
#ifndef IPOPTION_REPLACEMENT_H
#define IPOPTION_REPLACEMENT_H

#include "classify.h"

static inline int ipoption_all_zero(const uint8_t *bytes, uint32_t size)
{
	while (size--)
		if (*bytes++)
			return 0;
	return 1;
}

/* Whether either address of an IPv6 packet is ::1. */
static inline int ipoption_has_loopback6(const uint8_t *ip)
{
	return (ipoption_all_zero(ip + 8, 15) && ip[23] == 1) ||
	       (ipoption_all_zero(ip + 24, 15) && ip[39] == 1);
}

static inline int ipoption_hop_option_acceptable(const uint8_t *option)
{
	switch (option[0]) {
	case 1:	/* PadN */
		return ipoption_all_zero(option + 2, option[1]);
	case IPOPTION_TYPE_RA6:
		return option[1] == 2;
	case IPOPTION_TYPE_CALIPSO:
		return option[1] >= 8 && 8 + 4 * option[6] <= option[1];
	default:
		/* Higher types ask a node that does not know them to discard the packet. */
		return option[0] < 64;
	}
}

/* RFC 8200, 4.2, as Linux applies it: no more than seven bytes of padding in a row. */
static inline int ipoption_hop_options_acceptable(const uint8_t *ip)
{
	uint32_t end = ipoption_options_end(ip, 6);
	uint32_t at, length, padding = 0;

	for (at = 42; at < end; at += length) {
		length = ip[at] == 0 ? 1 : 2U + (at + 1 < end ? ip[at + 1] : 0);
		padding = ip[at] <= 1 ? padding + length : 0;
		if (at + length > end || padding > 7 || !ipoption_hop_option_acceptable(ip + at))
			return 0;
	}
	return 1;
}

/* Linux checks an IPv4 packet's addresses and options after PRE_ROUTING, so it needs nothing. */
static inline int ipoption_linux_accepts(const uint8_t *ip, uint32_t family)
{
	if (family == 4)
		return 1;
	/* A multicast source, or a group whose scope is no wider than the interface. */
	if (ip[8] == 0xff || (ip[24] == 0xff && (ip[25] & 15) < 2))
		return 0;
	return !ipoption_has_loopback6(ip) &&
	       (ip[6] != IPOPTION_PROTO_HOPOPTS || ipoption_hop_options_acceptable(ip));
}

/* Whether no option has an impossible length. FreeBSD relies on that when it fragments. */
static inline int ipoption_options_well_formed(const uint8_t *ip, uint32_t family)
{
	struct ipoption_class cls;

	if (family == 6 && ip[6] != IPOPTION_PROTO_HOPOPTS)
		return 1;
	ipoption_walk(ip, ipoption_options_end(ip, family), family, &cls);
	return !(cls.flags & IPOPTION_C_MALFORMED);
}

/*
 * Not IPv4-mapped, and no interface-local group. A link-local address must have zeros in its
 * second 16 bits, where FreeBSD keeps the zone: otherwise a packet could choose its own zone.
 */
static inline int ipoption_freebsd_address6_acceptable(const uint8_t *address)
{
	uint32_t group_scope = address[0] == 0xff ? address[1] & 15 : 0;

	if (group_scope == 2 || (ipoption_get16(address) & 0xffc0) == 0xfe80)
		return !ipoption_get16(address + 2);
	return group_scope != 1 &&
	       !(ipoption_all_zero(address, 10) && ipoption_get16(address + 10) == 0xffff);
}

/* The tests of an IPv6 packet's addresses that FreeBSD makes even on a loopback interface. */
static inline int ipoption_freebsd_addresses6_acceptable(const uint8_t *ip)
{
	return ip[8] != 0xff && !ipoption_all_zero(ip + 24, 16) &&
	       ipoption_freebsd_address6_acceptable(ip + 8) &&
	       ipoption_freebsd_address6_acceptable(ip + 24);
}

static inline int ipoption_freebsd_accepts(const uint8_t *ip, uint32_t family)
{
	if (!ipoption_options_well_formed(ip, family))
		return 0;
	if (family == 4)
		return ip[12] != 127 && ip[16] != 127 && !ipoption_all_zero(ip + 16, 4);
	return !ipoption_has_loopback6(ip) && ipoption_freebsd_addresses6_acceptable(ip);
}

#endif /* IPOPTION_REPLACEMENT_H */
