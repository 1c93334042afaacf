/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Fragments: where one belongs in its datagram, whether it agrees with the
 * others, how many may wait, and how the headers change when a datagram is
 * joined or split. Each back end stores the fragments itself, by these rules:
 *
 * - A datagram counts as one packet, once it is complete or given up.
 * - When it is given up, its fragments take the fallback, and so do those still
 *   to come. It is forgotten once all its data has come, or after holdMs.
 * - A repeated fragment waits with the others, and takes the fallback with
 *   them. If the datagram is delivered, the repeat is discarded, since the
 *   socket has not seen its bytes.
 */
#ifndef IPOPTION_FRAGMENT_H
#define IPOPTION_FRAGMENT_H

#include "header.h"

#define IPOPTION_MORE4		0x2000U
#define IPOPTION_OFFSET4	0x1fffU
#define IPOPTION_FRAGMENT_HEADER 8U	/* its size, in IPv6 */

/* The modules search both under a socket's lock, so both are small. */
#define IPOPTION_DATAGRAMS_MAX	256U	/* incomplete ones in a socket */
#define IPOPTION_FRAGMENTS_MAX	256U	/* of one datagram, repeats included */

/*
 * Names a datagram. It has no padding, so memcmp() can compare two keys. It includes the ingress
 * link, or data from one link could pass the forwarding rules as part of another link's datagram.
 */
struct ipoption_fragment_key {
	uint8_t addresses[32];
	uint32_t id;
	uint32_t protocol;	/* 0 in IPv6, where only the first fragment's counts */
	uint32_t ifindex;	/* these two are for the caller to set */
	uint32_t bridge_port;
};

struct ipoption_fragment {
	struct ipoption_fragment_key key;
	uint32_t start, end;	/* of its data in the datagram; equal if it is invalid */
	uint32_t header_size;	/* of the headers before IPv6's fragment header or the data */
	uint32_t data_at;
	uint32_t next_at;	/* IPv6: the byte that names the fragment header */
	uint8_t protocol;
	uint8_t last;
};

/* A place in a chain of IPv6 headers. */
struct ipoption_chain {
	uint32_t next_at;	/* the byte that names what begins at .at */
	uint32_t at;
};

/*
 * Steps over the headers that may precede a fragment header, as far as @size allows, and
 * returns the place behind them. @repeated gets the end of those that each fragment must
 * have (RFC 8200, 4.5). Either may lie past @size, which covers the fixed header.
 */
static inline struct ipoption_chain ipoption_chain_walk(const uint8_t *ip, uint32_t size,
							struct ipoption_chain *repeated)
{
	struct ipoption_chain chain = { 6, 40 };

	for (*repeated = chain; chain.at + 8 <= size;) {
		uint32_t type = ip[chain.next_at];
		int every_hop = type == IPOPTION_PROTO_HOPOPTS || type == IPOPTION_PROTO_ROUTING;

		if (!every_hop && type != IPOPTION_PROTO_DSTOPTS && type != IPOPTION_PROTO_AH)
			break;
		chain.next_at = chain.at;
		chain.at += 8 + ip[chain.at + 1] * (type == IPOPTION_PROTO_AH ? 4U : 8U);
		if (every_hop)
			*repeated = chain;
	}
	return chain;
}

/*
 * Reads a packet of @length bytes, of which the first @size are at @ip: at least the fixed header,
 * and in IPv6 all up to the end of the fragment header. Writes every byte of the key. Returns 0 for
 * an invalid fragment, which then contradicts the datagram that its key names.
 */
static inline int ipoption_fragment_parse(const uint8_t *ip, uint32_t size, uint32_t length,
					  uint32_t family, struct ipoption_fragment *fragment)
{
	uint32_t start, end;

	__builtin_memset(fragment, 0, sizeof(*fragment));
	if (family == 4) {
		__builtin_memcpy(fragment->key.addresses, ip + 12, 8);
		fragment->key.id = ipoption_get16(ip + 4);
		fragment->key.protocol = fragment->protocol = ip[9];
		fragment->header_size = fragment->data_at = ipoption_options_end(ip, 4);
		fragment->last = !(ipoption_get16(ip + 6) & IPOPTION_MORE4);
		start = (ipoption_get16(ip + 6) & IPOPTION_OFFSET4) * 8;
	} else {
		struct ipoption_chain repeated, chain = ipoption_chain_walk(ip, size, &repeated);
		const uint8_t *header;

		__builtin_memcpy(fragment->key.addresses, ip + 8, 32);
		if (chain.at + IPOPTION_FRAGMENT_HEADER > size ||
		    ip[chain.next_at] != IPOPTION_PROTO_FRAGMENT)
			return 0;
		header = ip + chain.at;
		fragment->key.id = ipoption_get16(header + 4) << 16 | ipoption_get16(header + 6);
		fragment->protocol = header[0];
		fragment->next_at = chain.next_at;
		fragment->header_size = chain.at;
		fragment->data_at = chain.at + IPOPTION_FRAGMENT_HEADER;
		fragment->last = !(header[3] & 1);
		start = ipoption_get16(header + 2) & ~7U;
	}
	if (fragment->data_at < 20 || fragment->data_at >= length)
		return 0;
	end = start + length - fragment->data_at;
	if (end > 65535 || (!fragment->last && end % 8))
		return 0;
	fragment->start = start;
	fragment->end = end;
	return 1;
}

/* How much of a datagram has arrived. It starts as zeros. */
struct ipoption_reassembly {
	uint32_t received;	/* bytes of data */
	uint32_t reach;		/* where the furthest fragment ends */
	uint32_t length;	/* 0 until the last fragment has come */
};

enum ipoption_fit { IPOPTION_FIT_NEW, IPOPTION_FIT_REPEAT, IPOPTION_FIT_CONTRADICTION };

/* The first test of a fragment: whether it agrees about where the datagram ends. */
static inline enum ipoption_fit ipoption_reassembly_fit(const struct ipoption_reassembly *state,
							const struct ipoption_fragment *fragment)
{
	int agrees;

	if (state->length)
		agrees = fragment->last ? fragment->end == state->length :
					  fragment->end < state->length;
	else
		agrees = !fragment->last || fragment->end > state->reach;
	return agrees && fragment->start != fragment->end ? IPOPTION_FIT_NEW :
							    IPOPTION_FIT_CONTRADICTION;
}

/* The second test, against each waiting fragment, for as long as the answer is NEW. */
static inline enum ipoption_fit ipoption_fragment_fit(const struct ipoption_fragment *fragment,
						      uint32_t start, uint32_t end)
{
	if (start == fragment->start && end == fragment->end)
		return IPOPTION_FIT_REPEAT;
	return start < fragment->end && fragment->start < end ? IPOPTION_FIT_CONTRADICTION :
								IPOPTION_FIT_NEW;
}

/* Whether a fragment makes its datagram count as failed, when @count others already wait. */
static inline int ipoption_reassembly_fails(enum ipoption_fit fit, uint32_t count)
{
	return fit == IPOPTION_FIT_CONTRADICTION || count >= IPOPTION_FRAGMENTS_MAX;
}

/*
 * Whether a socket must give up its oldest datagram, as queue_full, before it keeps a fragment.
 * @datagrams and @bytes include that fragment. Half the queue stays free for whole packets.
 */
static inline int ipoption_reassembly_crowded(uint32_t datagrams, uint64_t bytes,
					      uint32_t queue_bytes)
{
	return datagrams > IPOPTION_DATAGRAMS_MAX || bytes > queue_bytes / 2;
}

/* Counts a fragment that is no repeat. Returns whether the datagram is then complete. */
static inline int ipoption_reassembly_add(struct ipoption_reassembly *state,
					  const struct ipoption_fragment *fragment)
{
	state->received += fragment->end - fragment->start;
	if (fragment->end > state->reach)
		state->reach = fragment->end;
	if (fragment->last)
		state->length = fragment->end;
	return state->length && state->received >= state->length;
}

/*
 * Fixes the headers of a joined datagram: at @ip are the @first fragment's header_size bytes and
 * then all the data, @size bytes together. Returns 0 if that is too long for a packet.
 */
static inline int ipoption_reassembly_finish(uint8_t *ip, uint32_t size, uint32_t family,
					     const struct ipoption_fragment *first)
{
	if (family == 4)
		ipoption_put16(ip + 6,
			       ipoption_get16(ip + 6) & ~(IPOPTION_MORE4 | IPOPTION_OFFSET4));
	else
		ip[first->next_at] = first->protocol;
	return ipoption_header_finish(ip, size, family);
}

/* Puts a fragment header behind a copy of the @repeated headers of an IPv6 packet. */
static inline void ipoption_fragment_header_put(uint8_t *ip, struct ipoption_chain repeated,
						uint32_t id, uint32_t start, int last)
{
	uint8_t *header = ip + repeated.at;

	header[0] = ip[repeated.next_at];
	header[1] = 0;
	ipoption_put16(header + 2, start | !last);
	ipoption_put16(header + 4, id >> 16);
	ipoption_put16(header + 6, id);
	ip[repeated.next_at] = IPOPTION_PROTO_FRAGMENT;
}

#endif /* IPOPTION_FRAGMENT_H */
