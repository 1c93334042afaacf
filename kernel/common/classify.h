/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * The option walk and the classifier: plain C that also compiles as C++.
 *
 * Classifying has two steps, so that an unwanted packet pays only for the
 * first: ipoption_walk() gives the option bitmap, and ipoption_inspect() looks
 * at what follows the options. Neither trusts a byte, nor reads past @size.
 */
#ifndef IPOPTION_CLASSIFY_H
#define IPOPTION_CLASSIFY_H

#include "../include/ipoption.h"

/* Type 0 is padding in both families, so its bit can stand for "has options". */
#define IPOPTION_TYPE_ANY	0
#define IPOPTION_TYPE_RA6	5
#define IPOPTION_TYPE_CALIPSO	7	/* IPv6 */
#define IPOPTION_TYPE_LSRR	131
#define IPOPTION_TYPE_SSRR	137
#define IPOPTION_TYPE_RA4	148

#define IPOPTION_PROTO_HOPOPTS	0
#define IPOPTION_PROTO_ICMP	1
#define IPOPTION_PROTO_IGMP	2
#define IPOPTION_PROTO_TCP	6
#define IPOPTION_PROTO_UDP	17
#define IPOPTION_PROTO_DCCP	33
#define IPOPTION_PROTO_ROUTING	43
#define IPOPTION_PROTO_FRAGMENT	44
#define IPOPTION_PROTO_RSVP	46
#define IPOPTION_PROTO_GRE	47
#define IPOPTION_PROTO_AH	51
#define IPOPTION_PROTO_ICMP6	58
#define IPOPTION_PROTO_DSTOPTS	60
#define IPOPTION_PROTO_SCTP	132
#define IPOPTION_PROTO_UDPLITE	136

/* ipoption_class.flags. The first three equal the config flags that ask for them. */
#define IPOPTION_C_RSVP		IPOPTION_F_RSVP
#define IPOPTION_C_RTCP		IPOPTION_F_RTCP
#define IPOPTION_C_MEMBERSHIP	IPOPTION_F_MEMBERSHIP	/* IGMP or MLD: never transit */
#define IPOPTION_C_ALERT	0x0100	/* has a router alert */
#define IPOPTION_C_ALERT_VALUE	0x1000	/* of the right length: .alert is set */
#define IPOPTION_C_FRAGMENT	0x0400
#define IPOPTION_C_LATER	0x0800	/* a fragment other than the first */
#define IPOPTION_C_MALFORMED	0x2000	/* the walk ended at a bad option */

/* Bytes of the transport layer that identify RTCP: a UDP header and two more. */
#define IPOPTION_PEEK		10

struct ipoption_bitmap {
	uint64_t word[4];
};

struct ipoption_class {
	/* From ipoption_walk(). The offsets are 0 where there is no such option. */
	struct ipoption_bitmap types;
	uint16_t alert_at;
	uint16_t route_at;
	uint32_t flags;
	/* From ipoption_inspect(). */
	uint32_t transport_at;
	uint32_t ports;		/* of unfragmented TCP and UDP; otherwise 0 */
	uint16_t alert;
	uint8_t protocol;
	uint8_t fragment_protocol;	/* the protocol that every fragment names */
};

static inline uint32_t ipoption_get16(const uint8_t *at)
{
	return (uint32_t)at[0] << 8 | at[1];
}

static inline void ipoption_bitmap_add(struct ipoption_bitmap *map, uint32_t type)
{
	map->word[type >> 6] |= 1ULL << (type & 63);
}

static inline int ipoption_bitmap_meets(const struct ipoption_bitmap *a,
					const struct ipoption_bitmap *b)
{
	return ((a->word[0] & b->word[0]) | (a->word[1] & b->word[1]) |
		(a->word[2] & b->word[2]) | (a->word[3] & b->word[3])) != 0;
}

/* Where the options end. An IPv6 packet must have a hop-by-hop header and 42 bytes. */
static inline uint32_t ipoption_options_end(const uint8_t *ip, uint32_t family)
{
	return family == 4 ? (ip[0] & 15U) * 4 : 48 + ip[41] * 8U;
}

/* @size is at least the fixed header. */
static inline int ipoption_has_options(const uint8_t *ip, uint32_t size, uint32_t family)
{
	return family == 4 ? (ip[0] & 15) > 5 : ip[6] == IPOPTION_PROTO_HOPOPTS && size >= 42;
}

/*
 * Step one, for a packet that has options, all of them readable up to @end.
 * A malformed option ends the walk; those before it count.
 */
static inline void ipoption_walk(const uint8_t *ip, uint32_t end, uint32_t family,
				 struct ipoption_class *cls)
{
	uint32_t at = family == 4 ? 20 : 42;

	cls->types.word[0] = 1ULL << IPOPTION_TYPE_ANY;
	cls->types.word[1] = 0;
	cls->types.word[2] = 0;
	cls->types.word[3] = 0;
	cls->alert_at = 0;
	cls->route_at = 0;
	cls->flags = 0;

	while (at < end) {
		uint32_t type = ip[at];
		uint32_t length;

		if (type < (family == 4 ? 2U : 1U)) {
			if (family == 4 && type == 0)
				return;
			at++;
			continue;
		}
		length = at + 1 < end ? ip[at + 1] + (family == 4 ? 0U : 2U) : 0;
		if (length < 2 || at + length > end) {
			cls->flags = IPOPTION_C_MALFORMED;
			return;
		}
		ipoption_bitmap_add(&cls->types, type);
		if (type == (family == 4 ? IPOPTION_TYPE_RA4 : IPOPTION_TYPE_RA6)) {
			if (!cls->alert_at)
				cls->alert_at = (uint16_t)at;
		} else if (family == 4 && !cls->route_at &&
			   (type == IPOPTION_TYPE_LSRR || type == IPOPTION_TYPE_SSRR)) {
			cls->route_at = (uint16_t)at;
		}
		at += length;
	}
}

/* Step one for a packet without options, which only F_LISTEN and F_MEMBERSHIP select. */
static inline void ipoption_walk_none(struct ipoption_class *cls)
{
	ipoption_walk((const uint8_t *)"", 0, 4, cls);
	cls->types.word[0] = 0;
}

/*
 * Skips IPv6 extension headers, and returns the offset behind them, which may lie past @size. If
 * one of them is cut short, .protocol names it.
 */
static inline uint32_t ipoption_skip_extensions(const uint8_t *ip, uint32_t size,
						struct ipoption_class *cls)
{
	uint32_t next = ip[6];
	uint32_t at = 40;

	while (at + 8 <= size && !(cls->flags & IPOPTION_C_LATER)) {
		uint32_t length;

		if (next == IPOPTION_PROTO_HOPOPTS || next == IPOPTION_PROTO_ROUTING ||
		    next == IPOPTION_PROTO_DSTOPTS) {
			length = 8 + ip[at + 1] * 8U;
		} else if (next == IPOPTION_PROTO_AH) {
			length = 8 + ip[at + 1] * 4U;
		} else if (next == IPOPTION_PROTO_FRAGMENT) {
			length = 8;
			cls->fragment_protocol = ip[at];
			if (ipoption_get16(ip + at + 2) & 0xfff9)
				cls->flags |= IPOPTION_C_FRAGMENT;
			if (ipoption_get16(ip + at + 2) & 0xfff8)
				cls->flags |= IPOPTION_C_LATER;
		} else {
			break;
		}
		next = ip[at];
		at += length;
	}
	cls->protocol = (uint8_t)next;
	return at;
}

static inline void ipoption_inspect_transport(const uint8_t *at, uint32_t size,
					      uint32_t family, struct ipoption_class *cls)
{
	uint32_t protocol = cls->protocol;

	if ((protocol == IPOPTION_PROTO_TCP || protocol == IPOPTION_PROTO_UDP) && size >= 4 &&
	    !(cls->flags & IPOPTION_C_FRAGMENT))
		cls->ports = ipoption_get16(at) << 16 | ipoption_get16(at + 2);
	if (protocol == IPOPTION_PROTO_UDP && cls->alert_at && size >= IPOPTION_PEEK &&
	    at[8] >> 6 == 2 && at[9] >= 192 && at[9] <= 223)
		cls->flags |= IPOPTION_C_RTCP;
	if (family == 6 && protocol == IPOPTION_PROTO_ICMP6 &&
	    ((at[0] >= 130 && at[0] <= 132) || at[0] == 143))
		cls->flags |= IPOPTION_C_MEMBERSHIP;
}

/*
 * Step two. Returns how many bytes it wanted to see. If that is more than @size
 * and the packet has more, make them contiguous and call again.
 */
static inline __attribute__((__always_inline__)) uint32_t
ipoption_inspect(const uint8_t *ip, uint32_t size, uint32_t family, struct ipoption_class *cls)
{
	uint32_t at;

	cls->flags &= IPOPTION_C_MALFORMED;
	cls->ports = 0;
	cls->alert = 0;
	cls->fragment_protocol = family == 4 ? ip[9] : 0;
	if (family == 4) {
		at = ipoption_options_end(ip, 4);
		cls->protocol = ip[9];
		if (ipoption_get16(ip + 6) & 0x3fff)
			cls->flags |= IPOPTION_C_FRAGMENT;
		if (ipoption_get16(ip + 6) & 0x1fff)
			cls->flags |= IPOPTION_C_LATER;
		if (cls->protocol == IPOPTION_PROTO_IGMP)
			cls->flags |= IPOPTION_C_MEMBERSHIP;
	} else {
		at = ipoption_skip_extensions(ip, size, cls);
	}
	cls->transport_at = at;

	if (cls->alert_at) {
		cls->flags |= IPOPTION_C_ALERT;
		if (ip[cls->alert_at + 1] == (family == 4 ? 4 : 2)) {
			cls->flags |= IPOPTION_C_ALERT_VALUE;
			cls->alert = (uint16_t)ipoption_get16(ip + cls->alert_at + 2);
		}
		if (cls->protocol == IPOPTION_PROTO_RSVP) {
			cls->flags |= IPOPTION_C_RSVP;
			return at;
		}
	}
	if (at < size && !(cls->flags & IPOPTION_C_LATER))
		ipoption_inspect_transport(ip + at, size - at, family, cls);
	return at + IPOPTION_PEEK;
}

/*
 * Both steps, for a packet in one piece. Returns 0 if it has no options; @cls is
 * valid even then, if @size covers the fixed header.
 */
static inline int ipoption_classify(const uint8_t *ip, uint32_t size, uint32_t family,
				    struct ipoption_class *cls)
{
	uint32_t end;

	if (size < (family == 4 ? 20U : 40U))
		return 0;
	if (!ipoption_has_options(ip, size, family)) {
		ipoption_walk_none(cls);
		ipoption_inspect(ip, size, family, cls);
		return 0;
	}
	end = ipoption_options_end(ip, family);
	ipoption_walk(ip, end < size ? end : size, family, cls);
	ipoption_inspect(ip, size, family, cls);
	return 1;
}

/* Picks a flow's member in a group. It covers the addresses, the protocol and .ports. */
static inline uint32_t ipoption_flow_hash(const uint8_t *ip, uint32_t family,
					  const struct ipoption_class *cls)
{
	uint32_t end = family == 4 ? 20 : 40;
	uint32_t hash = cls->ports ^ cls->protocol;
	uint32_t at;

	for (at = family == 4 ? 12 : 8; at < end; at += 2) {
		hash = (hash ^ ipoption_get16(ip + at)) * 0x9e3779b1U;
		hash ^= hash >> 15;
	}
	return hash;
}

/*
 * A flow goes to the member of a group with the highest rank (rendezvous hashing), so when a member
 * leaves, only its own flows move.
 */
static inline uint64_t ipoption_flow_rank(uint32_t hash, uint64_t member)
{
	uint64_t rank = (member << 32 | hash) * 0x9e3779b97f4a7c15ULL;

	rank = (rank ^ rank >> 29) * 0xbf58476d1ce4e5b9ULL;
	return (rank ^ rank >> 32) * 0x94d049bb133111ebULL;
}

#endif /* IPOPTION_CLASSIFY_H */
