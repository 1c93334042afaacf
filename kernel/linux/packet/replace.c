// SPDX-License-Identifier: MIT OR GPL-2.0
/* A replacement goes into the original's skb, and so keeps its link, mark and connection. */
#include <net/ipv6.h>

#include "../../common/flow.h"
#include "../../common/replacement.h"
#include "replace.h"

/* If there is no memory to make the old headers contiguous, the answer is the safe one: no. */
static bool same_flow(const struct ipoption_packet *old, const u8 *bytes, u32 length,
		      const struct ipoption_class *cls)
{
	u8 version = old->state.family->version;
	struct sk_buff *skb = old->skb;

	return pskb_may_pull(skb, ipoption_flow_span(skb->len, &old->cls)) &&
	       ipoption_flow_equal(ipoption_flow_of(skb->data, skb->len, version, &old->cls),
				   ipoption_flow_of(bytes, length, version, cls));
}

/* Whether every filter gives both packets of one flow the same answer. */
static bool same_class(const struct ipoption_class *old, const struct ipoption_class *new)
{
	u64 differences = (old->flags ^ new->flags) | (old->alert ^ new->alert);
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(old->types.word); i++)
		differences |= old->types.word[i] ^ new->types.word[i];
	return !differences;
}

/* Records in skb->cb what the IPv6 input code would have about the hop-by-hop header. */
static void mark_headers6(struct sk_buff *skb, const struct ipoption_class *cls)
{
	struct inet6_skb_parm *control = IP6CB(skb);
	bool hop = ipv6_hdr(skb)->nexthdr == NEXTHDR_HOP;

	control->flags &= ~(IP6SKB_HOPBYHOP | IP6SKB_ROUTERALERT | IP6SKB_JUMBOGRAM);
	control->flags |= (hop ? IP6SKB_HOPBYHOP : 0) | (cls->alert_at ? IP6SKB_ROUTERALERT : 0);
	control->ra = htons(cls->alert);
	control->nhoff = hop ? sizeof(struct ipv6hdr) : offsetof(struct ipv6hdr, nexthdr);
	skb_set_transport_header(skb, hop ? ipoption_options_end(skb->data, 6) :
					    sizeof(struct ipv6hdr));
}

/* Gives the skb a buffer of its own, of @length bytes in one piece. A failure changes nothing. */
static int resize(struct sk_buff *skb, u32 length)
{
	int lacking = length - (skb_end_pointer(skb) - skb->data);

	if ((skb_cloned(skb) || lacking > 0) &&
	    pskb_expand_head(skb, 0, max(lacking, 0), GFP_KERNEL | __GFP_NOWARN))
		return -ENOMEM;
	if (skb_is_nonlinear(skb) && pskb_trim(skb, 0))
		return -ENOMEM;
	__skb_set_length(skb, length);
	return 0;
}

/* Clears the checksum and tunnel state, which described the old bytes. */
static void reset_offloads(struct sk_buff *skb)
{
	skb->ip_summed = CHECKSUM_NONE;
	skb->csum = 0;
	skb->csum_level = 0;
	skb->csum_valid = 0;
	skb->csum_complete_sw = 0;
	ipoption_csum_clear_sctp(skb);
	skb->remcsum_offload = 0;
	skb->encapsulation = 0;
}

/* @bytes have passed ipoption_header_finish(). On an error the packet stays as it was. */
int ipoption_replace(struct sk_buff *skb, struct ipoption_state *state, const u8 *bytes, u32 length)
{
	u8 version = state->family->version;
	u8 ttl = ipoption_ttl(bytes, version), tos = ipoption_tos(bytes, version);
	/* Zeroing these is costly, and classifying sets every field that is read. */
	struct ipoption_packet old __uninitialized;
	struct ipoption_class cls __uninitialized;
	bool flow_stays;

	old.state.family = state->family;
	old.state.flags = 0;
	old.skb = skb;
	ipoption_packet_classify(&old);
	if (length < (version == 4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) ||
	    !ipoption_linux_accepts(bytes, version))
		return -EBADMSG;
	ipoption_classify(bytes, length, version, &cls);
	flow_stays = same_flow(&old, bytes, length, &cls);
	if (resize(skb, length))
		return -ENOMEM;

	if (!flow_stays)
		state->flags |= IPOPTION_P_NEW_FLOW;
	else if (!same_class(&old.cls, &cls))
		state->flags |= IPOPTION_P_MORE;
	if (ttl != ipoption_ttl(skb->data, version))
		state->arrival.ttl = ttl;
	if (tos != ipoption_tos(skb->data, version)) {
		state->arrival.tos = tos;
		ipoption_route_forget(skb, state);
	}

	memcpy(skb->data, bytes, length);
	reset_offloads(skb);
	if (version == 4)
		skb_set_transport_header(skb, ip_hdrlen(skb));
	else
		mark_headers6(skb, &cls);
	return 0;
}
