// SPDX-License-Identifier: MIT OR GPL-2.0
#include "../packet/forward.h"
#include "../socket/queue.h"
#include "copy.h"
#include "reassembly.h"
#include "transit.h"
#include "turn.h"

static bool needs_reassembly(const struct ipoption_packet *packet)
{
	return (packet->cls.flags & IPOPTION_C_FRAGMENT) && !(packet->state.flags & IPOPTION_P_WHOLE);
}

static unsigned int offer_fragment(struct ipoption_packet *packet)
{
	struct ipoption_packet whole;
	unsigned int verdict = ipoption_reassembly_take(packet, &whole);

	if (whole.skb) {
		whole.state.turn = IPOPTION_TURN_FIRST;
		ipoption_turn_next(whole.skb, &whole.state);
	}
	return verdict;
}

/* Offers the packet to @pcb, which may be NULL, then to older PCBs. Returns a netfilter verdict. */
static inline unsigned int offer_in_turn(struct ipoption_packet *packet, struct ipoption_pcb *pcb)
{
	unsigned int verdict;

	for (; pcb; pcb = ipoption_pcb_next(packet)) {
		packet->state.turn = pcb->serial;
		verdict = ipoption_queue_offer(pcb, packet);
		if (likely(verdict != NF_ACCEPT))
			return verdict;
	}
	return needs_reassembly(packet) ? offer_fragment(packet) : NF_ACCEPT;
}

/* Offers @skb to the sockets after state->turn, and forwards it if none holds it. Consumes @skb. */
void ipoption_turn_next(struct sk_buff *skb, const struct ipoption_state *state)
{
	struct ipoption_packet packet = { .state = *state, .skb = skb };
	unsigned int verdict = NF_ACCEPT;

	if (ipoption_packet_classify(&packet))
		verdict = offer_in_turn(&packet, ipoption_pcb_next(&packet));
	ipoption_forward_as(skb, &packet.state, verdict);
}

/* Segments share a conntrack entry. If it is unconfirmed, all but the first give it up. */
static noinline void offer_segments(struct sk_buff *list, const struct ipoption_state *state)
{
	struct ipoption_state later = *state;
	struct sk_buff *segment, *next;

	skb_list_walk_safe(list->next, segment, next)
		ipoption_conntrack_detach(segment, &later, false);
	skb_list_walk_safe(list, segment, next) {
		skb_mark_not_on_list(segment);
		ipoption_turn_next(segment, state);
		state = &later;
	}
}

static void copy_transit(const struct ipoption_packet *original)
{
	struct ipoption_packet packet = *original;

	ipoption_copy(&packet, packet.skb->dev);
}

/* Returns the hook's verdict for a packet that no socket holds. */
static unsigned int pass_on(struct ipoption_packet *packet)
{
	struct ipoption_state *state = &packet->state;

	/*
	 * A detached packet must be tracked again, which ipoption_forward() does. An unroutable one
	 * must not stay in the kernel's list of received packets: it could get the route of the one
	 * before it, with no check of its source, and be forwarded unseen by any socket.
	 */
	if (unlikely(state->flags & (IPOPTION_P_DETACHED | IPOPTION_P_UNROUTABLE))) {
		ipoption_forward(packet->skb, state);
		return NF_STOLEN;
	}
	/* A later hook may still change the packet, so the kernel routes it afresh. */
	ipoption_route_forget(packet->skb, state);
	return NF_ACCEPT;
}

/* Called by the hook, for a packet whose options have been walked. Returns the hook's verdict. */
unsigned int ipoption_turn_arrive(struct ipoption_packet *packet)
{
	struct ipoption_state *state = &packet->state;
	struct sk_buff *skb = packet->skb, *segments;
	struct ipoption_pcb *pcb;
	unsigned int verdict;
	bool copy, intercept;

	/* Both branches do the same. The first is inlined for the common case, linear IPv4. */
	if (likely(state->family->version == 4 && !skb_is_nonlinear(skb) &&
		   !(state->flags & IPOPTION_P_WHOLE)))
		ipoption_inspect(skb->data, skb->len, 4, &packet->cls);
	else
		ipoption_packet_inspect(packet);
	pcb = ipoption_pcb_next(packet);
	intercept = pcb || (needs_reassembly(packet) && state->turn != IPOPTION_TURN_NONE &&
		       ipoption_pcb_reassembler(packet));
	copy = READ_ONCE(state->family->copying) && state->turn == IPOPTION_TURN_FIRST &&
	       ipoption_pcb_wanted(packet, IPOPTION_ROLE_COPY);
	if (!intercept && !copy)
		return NF_ACCEPT;
	if (pcb && skb_nfct(skb) && ipoption_conntrack_follow_first(skb, state))
		ipoption_packet_inspect(packet);
	if (!ipoption_transit_test(packet))
		return intercept ? pass_on(packet) : NF_ACCEPT;

	state->time_ns = ktime_get_real_ns();
	if (copy)
		copy_transit(packet);
	segments = unlikely(pcb && skb_is_gso(skb)) ? ipoption_packet_segment(skb, true) : NULL;
	if (segments) {
		consume_skb(skb);
		offer_segments(segments, state);
		return NF_STOLEN;
	}
	verdict = intercept ? offer_in_turn(packet, pcb) : NF_ACCEPT;
	return verdict == NF_ACCEPT ? pass_on(packet) : verdict;
}
