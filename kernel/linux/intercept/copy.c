// SPDX-License-Identifier: MIT OR GPL-2.0
/* Copying never changes the original's bytes. The original goes on, unless a listener takes it. */
#include <net/addrconf.h>
#include <net/protocol.h>
#include <net/rawv6.h>
#include <net/xfrm.h>

#include "../socket/queue.h"
#include "copy.h"
#include "reassembly.h"
#include "transit.h"

struct delivery {
	struct ipoption_packet *packet;
	enum ipoption_role role;
	bool skip_listeners;		/* it will not reach its protocol in this pass */
	bool any_listener;
	bool active_listener;		/* one that is not in copy mode */
	u32 receivers;
	struct ipoption_pcb *last;	/* the last of the receivers */
};

static bool listens(const struct ipoption_pcb *pcb, const struct ipoption_packet *packet)
{
	return packet->state.direction == IPOPTION_IN &&
	       !(packet->state.flags & IPOPTION_P_MEMBERSHIP) &&
	       ipoption_filter_listens(&pcb->filter, &packet->cls, packet->state.ifindex);
}

static bool wants(const struct ipoption_pcb *pcb, const struct ipoption_packet *packet)
{
	const struct ipoption_state *state = &packet->state;

	if (state->direction == IPOPTION_TRANSIT)
		return ipoption_filter_matches(&pcb->filter, &packet->cls, state->ifindex);
	if (state->flags & IPOPTION_P_MEMBERSHIP)
		return ipoption_filter_wants_membership(&pcb->filter, &packet->cls, state->ifindex);
	return ipoption_filter_copies_local(&pcb->filter, &packet->cls, state->ifindex,
					    state->direction);
}

/* IPv6, unlike IPv4, reassembles only after LOCAL_IN. */
static bool is_local_fragment6(const struct ipoption_packet *packet)
{
	return (packet->cls.flags & IPOPTION_C_FRAGMENT) && packet->state.family->version == 6 &&
	       packet->state.direction == IPOPTION_IN;
}

/* Looks only at what every fragment carries, so all fragments of a datagram get one answer. */
static bool may_want_whole(const struct ipoption_pcb *pcb, const struct ipoption_packet *packet)
{
	const struct ipoption_filter *filter = &pcb->filter;
	u8 protocol = packet->cls.fragment_protocol;

	if (packet->state.flags & IPOPTION_P_MEMBERSHIP)
		return false;
	return ((filter->flags & IPOPTION_F_RECVLOCAL) &&
		ipoption_bitmap_meets(&filter->chains, &packet->cls.types)) ||
	       IPOPTION_SET_HAS(filter->listens, protocol) ||
	       (protocol == NEXTHDR_DEST && (filter->flags & IPOPTION_F_LISTEN));
}

static void count_receiver(struct ipoption_pcb *pcb, void *arg)
{
	struct delivery *delivery = arg;
	const struct ipoption_packet *packet = delivery->packet;

	if (listens(pcb, packet)) {
		delivery->any_listener = true;
		delivery->active_listener |= !(pcb->filter.flags & IPOPTION_F_COPY);
	}
	if (is_local_fragment6(packet) ? may_want_whole(pcb, packet) : wants(pcb, packet)) {
		delivery->receivers++;
		delivery->last = pcb;
	}
}

static bool has_header6(const struct sk_buff *skb, int type)
{
	unsigned int at = 0;

	return ipv6_ext_hdr(ipv6_hdr(skb)->nexthdr) && ipv6_find_hdr(skb, &at, type, NULL, NULL) >= 0;
}

/* An IPv6 packet with AH comes again once authenticated; one with segments left is forwarded. */
static bool reaches_protocol(const struct ipoption_packet *packet)
{
	return packet->state.family->version == 4 ||
	       !(has_header6(packet->skb, NEXTHDR_AUTH) ||
		 (has_header6(packet->skb, NEXTHDR_ROUTING) &&
		  ipoption_pending_routing_header(packet->skb) >= 0));
}

/* Listeners obey the inbound IPsec policy, as raw sockets do. */
static bool policy_admits(const struct ipoption_packet *packet)
{
	return packet->state.family->version == 4 ?
		xfrm4_policy_check(NULL, XFRM_POLICY_IN, packet->skb) :
		xfrm6_policy_check(NULL, XFRM_POLICY_IN, packet->skb);
}

/*
 * Keeps the node from answering "protocol unreachable", by marking the packet as a link-layer
 * broadcast: that gets no ICMP error, and still reaches raw sockets. The mark is left off if the
 * kernel has a handler for the protocol, or an IPv6 routing header to process, since those may
 * reject broadcasts. Returns true if nothing else wants the skb, so that a listener can take it.
 */
static bool suppress_unreachable(const struct ipoption_packet *packet)
{
	bool v4 = packet->state.family->version == 4;
	struct net *net = packet->state.family->net;
	struct sk_buff *skb = packet->skb;
	u8 protocol = packet->cls.protocol;

	if (v4 ? !!rcu_access_pointer(inet_protos[protocol]) :
		 rcu_access_pointer(inet6_protos[protocol]) || has_header6(skb, NEXTHDR_ROUTING))
		return false;
	skb->pkt_type = PACKET_BROADCAST;
	if (!(packet->state.flags & IPOPTION_P_HOOKS_DONE) || skb_dst(skb)->lwtstate || skb->sk ||
	    packet->cls.transport_at != (v4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) ||
	    ipoption_may_have_raw_socket(v4 ? &raw_v4_hashinfo : &raw_v6_hashinfo, net, protocol))
		return false;

	if (v4)
		__IP_INC_STATS(net, IPSTATS_MIB_INDELIVERS);
	else
		__IP6_INC_STATS(net, __in6_dev_get(skb->dev), IPSTATS_MIB_INDELIVERS);
	return true;
}

static void offer(struct ipoption_pcb *pcb, struct ipoption_packet *packet, struct sk_buff *skb)
{
	struct sk_buff *own = packet->skb;

	packet->skb = skb;
	if (ipoption_queue_offer(pcb, packet) != NF_STOLEN)
		consume_skb(skb);
	packet->skb = own;
}

/* Gives a clone to the previous matching PCB, so that the last can get the skb itself. */
static void offer_previous(struct ipoption_pcb *pcb, void *arg)
{
	struct delivery *delivery = arg;
	struct ipoption_packet *packet = delivery->packet;

	if (!wants(pcb, packet) || (delivery->skip_listeners && listens(pcb, packet)))
		return;
	if (delivery->last)
		offer(delivery->last, packet,
		      packet->skb ? skb_clone(packet->skb, GFP_ATOMIC | __GFP_NOWARN) : NULL);
	delivery->last = pcb;
}

/* Consumes @skb; NULL is counted as failed. If it has @changed, its receivers are chosen anew. */
static void deliver(struct delivery *delivery, struct sk_buff *skb, bool changed)
{
	struct ipoption_packet *packet = delivery->packet;

	packet->skb = skb;
	if (skb) {
		skb->dev = NULL;
		if (changed)
			ipoption_packet_classify(packet);
		if (packet->state.flags & IPOPTION_P_WHOLE)
			delivery->skip_listeners |= !reaches_protocol(packet);
	}
	if (changed || delivery->receivers > 1 || delivery->skip_listeners) {
		delivery->last = NULL;
		ipoption_pcb_for_each(packet, delivery->role, offer_previous, delivery);
	}
	if (delivery->last)
		offer(delivery->last, packet, skb);
	else
		consume_skb(skb);
}

static struct sk_buff *duplicate(const struct ipoption_packet *packet)
{
	bool arrived = packet->state.direction == IPOPTION_IN &&
		       !(packet->state.flags & IPOPTION_P_MEMBERSHIP);
	bool options4 = packet->state.family->version == 4 && packet->cls.transport_at > 20;
	struct sk_buff *skb;

	/*
	 * A clone shares the original's bytes. Outside LOCAL_IN the kernel may still change the
	 * header, and checksumming, segmenting and reassembly write to it: those need a copy.
	 */
	if (arrived && !options4 && !skb_is_gso(packet->skb) && !is_local_fragment6(packet))
		skb = skb_clone(packet->skb, GFP_ATOMIC | __GFP_NOWARN);
	else
		skb = pskb_copy(packet->skb, GFP_ATOMIC | __GFP_NOWARN);
	if (!skb)
		return NULL;

	/*
	 * pskb_copy() counts in truesize only the used bytes of the pages and buffers that it
	 * shares. But they are pinned whole, and some kernels subtract them whole when they split a
	 * fraglist.
	 */
	if (skb_is_nonlinear(skb))
		skb->truesize = max(skb->truesize, packet->skb->truesize);
	/* By LOCAL_IN the kernel has written into the options without updating the checksum. */
	if (arrived && options4)
		ip_send_check(ip_hdr(skb));
	return skb;
}

static void deliver_segments(struct delivery *delivery, struct sk_buff *skb)
{
	struct sk_buff *segments = ipoption_packet_segment(skb, false), *next;

	consume_skb(skb);
	if (!segments)
		deliver(delivery, NULL, false);
	skb_list_walk_safe(segments, skb, next) {
		skb_mark_not_on_list(skb);
		deliver(delivery, skb, true);
	}
}

static void deliver_reassembled(struct delivery *delivery, struct sk_buff *skb)
{
	unsigned int verdict;

	delivery->packet->skb = skb;
	verdict = ipoption_reassemble(delivery->packet);
	if (verdict == NF_ACCEPT)
		deliver(delivery, skb, true);
	else if (verdict == NF_DROP)
		kfree_skb(skb);
}

/*
 * Gives a copy of a classified packet to each socket that wants one. @dev is its ingress or egress
 * link. Overwrites *@packet, and returns whether its skb was consumed.
 */
bool ipoption_copy(struct ipoption_packet *packet, struct net_device *dev)
{
	struct ipoption_state *state = &packet->state;
	struct delivery delivery = {
		.packet = packet,
		.role = state->direction == IPOPTION_TRANSIT ? IPOPTION_ROLE_COPY :
							       IPOPTION_ROLE_LOCAL,
	};
	struct sk_buff *skb;
	bool taken = false;

	ipoption_pcb_for_each(packet, delivery.role, count_receiver, &delivery);
	if (delivery.any_listener)
		delivery.skip_listeners = !reaches_protocol(packet) || !policy_admits(packet);
	if (delivery.active_listener && !delivery.skip_listeners)
		taken = suppress_unreachable(packet);
	if (!delivery.receivers && !taken)
		return false;

	state->flags = IPOPTION_P_COPY | (state->flags & IPOPTION_P_MEMBERSHIP);
	state->time_ns = state->time_ns ?: ktime_get_real_ns();
	skb = taken ? packet->skb : duplicate(packet);
	if (skb) {
		/* A queued copy must pin no route or conntrack entry. deliver() clears ->dev. */
		skb->dev = dev;
		skb_dst_drop(skb);
		nf_reset_ct(skb);
		skb_ext_reset(skb);
	}
	if (skb && skb_is_gso(skb))
		deliver_segments(&delivery, skb);
	else if (skb && is_local_fragment6(packet))
		deliver_reassembled(&delivery, skb);
	else
		deliver(&delivery, skb, false);
	return taken;
}
