/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The turns of the sockets: who gets a packet, and in which order. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/mbuf.h>

#include "ipoption_var.h"

static enum ipoption_fate
ipoption_offer(const struct ipoption_slot *slot,
    const struct ipoption_packet *packet)
{
	struct ipoption_sock *sock;
	enum ipoption_fate fate;

	do {
		sock = ipoption_slot_pick(slot, packet->hash, NULL);
		if (sock == NULL)
			return (IPOPTION_PASS);
		fate = ipoption_sock_offer(sock, packet);
	} while (fate == IPOPTION_CLOSED);
	return (fate);
}

/* Gives a copy to each PCB that wants one. They all share the same data. */
void
ipoption_copy(const struct ipoption_table *table,
    struct ipoption_packet *packet, enum ipoption_want want)
{
	struct ipoption_packet copy;
	const struct ipoption_slot *slot;
	struct mbuf *m;

	slot = ipoption_table_next(table, packet, want, UINT64_MAX);
	if (slot == NULL)
		return;
	ipoption_packet_stamp(packet);
	m = ipoption_packet_copy(packet);
	copy = *packet;
	copy.fragments = NULL;
	copy.flags = IPOPTION_P_COPY;
	do {
		copy.m = m != NULL ? m_copypacket(m, M_NOWAIT) : NULL;
		if (ipoption_offer(slot, &copy) != IPOPTION_TAKEN)
			m_freem(copy.m);
		slot = ipoption_table_next(table, packet, want, slot->turn);
	} while (slot != NULL);
	m_freem(m);
}

/* The stack keeps a local fragment, so we reassemble from a copy of it. */
void
ipoption_copy_fragment(struct ipoption_packet *packet)
{
	struct ipoption_fragment fragment;
	struct ipoption_packet whole;

	ipoption_packet_stamp(packet);
	packet->m = ipoption_packet_copy(packet);
	if (packet->m == NULL)
		return;
	ipoption_packet_fragment(packet, &fragment);
	if (ipoption_reass_add(packet->pcbinfo->local, packet, &fragment,
	    &whole) != IPOPTION_TAKEN)
		m_freem(packet->m);
	if (whole.m != NULL) {
		ipoption_copy(ipoption_table_get(whole.pcbinfo), &whole,
		    IPOPTION_WANT_COPY);
		ipoption_packet_free(&whole);
	}
}

/*
 * Picks the socket in which a fragment waits for the rest: the oldest, so that
 * a socket that opens meanwhile does not get half of a datagram. Sockets whose
 * fallback is to drop take precedence, so that no fragment gets past them.
 */
static struct ipoption_sock *
ipoption_reassembler(const struct ipoption_table *table,
    const struct ipoption_packet *packet, uint32_t hash)
{
	const struct ipoption_slot *slot;
	struct ipoption_sock *best, *sock;
	uint64_t before;
	bool drops, strict;

	best = NULL;
	strict = false;
	for (before = UINT64_MAX; (slot = ipoption_table_next(table, packet,
	    IPOPTION_WANT_REASSEMBLY, before)) != NULL; before = slot->turn) {
		drops = (slot->filter.flags & IPOPTION_F_FALLBACK_DROP) != 0;
		sock = ipoption_slot_pick(slot, hash, NULL);
		if (sock != NULL && (drops || !strict)) {
			best = sock;
			strict = drops;
		}
	}
	return (best);
}

/* If this fragment completes a datagram, that is offered to the sockets. */
static __noinline enum ipoption_fate
ipoption_reassemble(const struct ipoption_table *table,
    struct ipoption_packet *packet)
{
	struct ipoption_fragment fragment;
	struct ipoption_packet whole;
	struct ipoption_sock *sock;
	enum ipoption_fate fate;

	ipoption_packet_fragment(packet, &fragment);
	do {
		sock = ipoption_reassembler(table, packet,
		    ipoption_reass_hash(&fragment.key));
		if (sock == NULL)
			return (IPOPTION_PASS);
		ipoption_packet_hold(packet);
		fate = ipoption_reass_add(sock, packet, &fragment, &whole);
	} while (fate == IPOPTION_CLOSED);
	if (whole.m != NULL)
		ipoption_continue(&whole);
	return (fate);
}

/* Repeats the transit test after a replacement, if another socket wants it. */
static bool
ipoption_still_transit(struct ipoption_packet *packet)
{
	if ((packet->flags & IPOPTION_P_CHANGED) != 0 &&
	    !packet->pcbinfo->family->is_transit(packet))
		return (false);
	packet->flags &= ~IPOPTION_P_CHANGED;
	return (true);
}

/* Offers the packet to each intercepting PCB that has not yet had its turn. */
enum ipoption_fate
ipoption_intercept(const struct ipoption_table *table,
    struct ipoption_packet *packet)
{
	const struct ipoption_slot *slot;
	enum ipoption_fate fate;

	if (packet->turn == 0)
		return (IPOPTION_PASS);
	while ((slot = ipoption_table_next(table, packet, IPOPTION_WANT_HOLD,
	    packet->turn)) != NULL) {
		if (!ipoption_still_transit(packet))
			return (IPOPTION_PASS);
		ipoption_packet_hold(packet);
		packet->turn = slot->turn;
		fate = ipoption_offer(slot, packet);
		if (fate != IPOPTION_PASS)
			return (fate);
	}

	if ((packet->cls.flags & IPOPTION_C_FRAGMENT) == 0 ||
	    (packet->flags & IPOPTION_P_WHOLE) != 0 ||
	    !ipoption_still_transit(packet))
		return (IPOPTION_PASS);
	return (ipoption_reassemble(table, packet));
}

/* Passes a released packet to the next socket, or back to the stack. */
void
ipoption_continue(struct ipoption_packet *packet)
{
	enum ipoption_fate fate;

	fate = !ipoption_packet_has_link(packet) ? IPOPTION_DISCARD :
	    ipoption_intercept(ipoption_table_get(packet->pcbinfo), packet);
	if (fate == IPOPTION_PASS)
		ipoption_packet_resume(packet);
	else if (fate == IPOPTION_DISCARD)
		ipoption_packet_free(packet);
}
