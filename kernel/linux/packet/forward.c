// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * A packet resumes where it was taken: it passes any hooks after ours, and then enters okfn, the
 * function that PRE_ROUTING would have called. A packet that needs a new conntrack entry passes all
 * of PRE_ROUTING again instead.
 */
#include <net/dsfield.h>

#include "conntrack.h"
#include "forward.h"

static void run_hooks(struct sk_buff *skb, const struct ipoption_state *state,
		      struct net_device *in, const struct nf_hook_entries *hooks,
		      unsigned int first)
{
	struct net *net = state->family->net;
	struct nf_hook_state hook_state;

	nf_hook_state_init(&hook_state, NF_INET_PRE_ROUTING, state->family->transit_hook.pf, in,
			   NULL, NULL, net, state->okfn);
	if (nf_hook_slow(skb, &hook_state, hooks, first) == 1)
		state->okfn(net, NULL, skb);
}

/* The input device that the PRE_ROUTING rules saw. Under br_netfilter that is the bridge. */
static struct net_device *prerouting_input(const struct sk_buff *skb,
					   const struct ipoption_state *state)
{
	struct net_device *port = NULL;

	if (state->arrival.in_bridge)
		port = dev_get_by_index_rcu(state->family->net, ipoption_bridge_port(skb));
	return (port ? netdev_master_upper_dev_get_rcu(port) : NULL) ?: skb->dev;
}

/* Runs all of PRE_ROUTING again. A note tells our hook which sockets have had their turn. */
static void arrive_again(struct sk_buff *skb, struct ipoption_state *state)
{
	struct net_device *in = prerouting_input(skb, state);

	ipoption_route_forget(skb, state);
	ipoption_bridge_done(skb);
	ipoption_note_turn(skb, state);
	run_hooks(skb, state, in, ipoption_family_hooks(state->family, NF_INET_PRE_ROUTING), 0);
}

void ipoption_forward_new_flow(struct sk_buff *skb, struct ipoption_state *state)
{
	nf_reset_ct(skb);
	skb->mark = 0;
	skb_clear_hash(skb);
	arrive_again(skb, state);
}

/* Undoes DNAT and changes to the mark, TTL and TOS, so that the rules take effect only once. */
static bool undo_rules(struct sk_buff *skb, const struct ipoption_state *state)
{
	const struct ipoption_arrival *arrival = &state->arrival;
	bool v4 = state->family->version == 4;

	if (skb_ensure_writable(skb, v4 ? ip_hdrlen(skb) : sizeof(struct ipv6hdr)) ||
	    !ipoption_conntrack_untranslate(skb, state))
		return false;
	if (!arrival->hash)
		return true;

	skb->mark = arrival->mark;
	if (v4) {
		ip_hdr(skb)->ttl = arrival->ttl;
		ip_hdr(skb)->tos = arrival->tos;
		ip_send_check(ip_hdr(skb));
	} else {
		ipv6_hdr(skb)->hop_limit = arrival->ttl;
		ipv6_change_dsfield(ipv6_hdr(skb), 0, arrival->tos);
		skb_forward_csum(skb);
	}
	return true;
}

static void track_again(struct sk_buff *skb, struct ipoption_state *state)
{
	state->turn = IPOPTION_TURN_NONE;
	if (undo_rules(skb, state))
		arrive_again(skb, state);
	else
		kfree_skb(skb);
}

void ipoption_forward(struct sk_buff *skb, struct ipoption_state *state)
{
	const struct ipoption_family *family = state->family;
	const struct nf_hook_entries *hooks = ipoption_family_hooks(family, NF_INET_PRE_ROUTING);
	unsigned int next = ipoption_hook_after(hooks, &family->transit_hook);
	struct dst_entry *route = skb_dst(skb);

	if (skb_nfct(skb))
		ipoption_conntrack_verify(skb, state);
	if (unlikely(state->flags & IPOPTION_P_DETACHED)) {
		track_again(skb, state);
		return;
	}

	if (unlikely(state->flags & IPOPTION_P_BRIDGED)) {
		ipoption_bridge_done(skb);
	} else if (unlikely(next < hooks->num_hook_entries)) {
		ipoption_route_forget(skb, state);
		run_hooks(skb, state, skb->dev, hooks, next);
		return;
	}
	if ((state->flags & IPOPTION_P_ROUTED) && (!route || !route->ops->check(route, 0)))
		ipoption_route_forget(skb, state);
	state->okfn(family->net, NULL, skb);
}
