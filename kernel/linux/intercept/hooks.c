// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * The hooks, and the part of the work that unwanted packets pay for.
 *
 *   PRE_ROUTING  front       first; only beside nf_conntrack or br_netfilter
 *                membership  last but one
 *                transit     last
 *   LOCAL_IN, LOCAL_OUT      last
 *
 * Each is registered when a socket first needs it. It then stays until the
 * namespace or the module goes, because removing a hook drops the packets that
 * wait in every NFQUEUE of the namespace.
 */
#include <linux/netfilter_ipv4.h>
#include <net/ipv6.h>

#include "../socket/namespace.h"
#include "copy.h"
#include "hooks.h"
#include "turn.h"

static nf_hookfn hook_front;

/*
 * br_netfilter runs PRE_ROUTING inside the bridge, before it is known whether and on which link the
 * frame will reach IP. If it does reach IP, a hook of br_netfilter skips all later hooks, our
 * transit hook too. So our front hook takes such packets, and must run ahead of that hook.
 *
 * The enum says where br_netfilter's hook is, relative to our front hook. We recognise it by
 * NF_IP_PRI_FIRST: apart from chains of nf_tables, no other hook in the kernel has that priority.
 */
enum brnf_position { BRNF_ABSENT, BRNF_AHEAD, BRNF_BEHIND };

static enum brnf_position find_brnf_hook(const struct ipoption_family *family)
{
	const struct nf_hook_entries *hooks = ipoption_family_hooks(family, NF_INET_PRE_ROUTING);
	struct nf_hook_ops *const *ops;
	bool behind = false;
	unsigned int i;

	/* NULL only while our hooks are being removed. */
	if (!hooks)
		return BRNF_ABSENT;
	ops = nf_hook_entries_get_hook_ops(hooks);
	for (i = 0; i < hooks->num_hook_entries && ops[i]->priority == NF_IP_PRI_FIRST; i++) {
		if (ops[i]->hook == hook_front)
			behind = true;
		else if (ops[i]->hook_ops_type == NF_HOOK_OP_UNDEFINED)
			return behind ? BRNF_BEHIND : BRNF_AHEAD;
	}
	return BRNF_ABSENT;
}

/*
 * With br_netfilter or a VRF a packet passes PRE_ROUTING twice, and must meet the sockets only
 * once. We ignore the pass inside the bridge, and the second pass, on the VRF's own device.
 */
static inline bool is_extra_pass(const struct ipoption_family *family, struct sk_buff *skb)
{
	if (unlikely(ipoption_bridge_stage(skb) == IPOPTION_BRIDGE_INSIDE)) {
		/*
		 * Just after br_netfilter is loaded, its hook is ahead of all of ours until
		 * ipoption_hooks_update() has run. Keep it from skipping them meanwhile.
		 */
		if (find_brnf_hook(family) == BRNF_AHEAD)
			ipoption_bridge_done(skb);
		return true;
	}
	/* A packet that IPsec has decrypted has the VRF's device but not the flag, and is new. */
	return unlikely(netif_is_l3_master(skb->dev)) &&
	       (family->version == 4 ? ipv4_l3mdev_skb(IPCB(skb)->flags) :
				       ipv6_l3mdev_skb(IP6CB(skb)->flags));
}

static __always_inline unsigned int intercept(struct ipoption_packet *packet,
					      const struct nf_hook_state *hook, u16 flags)
{
	struct ipoption_state *state = &packet->state;
	struct sk_buff *skb = packet->skb;
	unsigned int verdict;

	if (is_extra_pass(state->family, skb))
		return NF_ACCEPT;
	state->okfn = hook->okfn;
	state->turn = IPOPTION_TURN_FIRST;
	state->ifindex = skb->dev->ifindex;
	state->flags = flags;
	state->direction = IPOPTION_TRANSIT;
	state->fragment_protocol = 0;
	state->arrival = (struct ipoption_arrival){};
	if (READ_ONCE(state->family->front_count) ||
	    IPOPTION_NOTES(skb)->magic == IPOPTION_TURN_MAGIC)
		ipoption_notes_take(skb, state);
	if (likely(in_softirq()))
		return ipoption_turn_arrive(packet);

	/* After an NFQUEUE verdict, hooks may run with bottom halves on. */
	local_bh_disable();
	verdict = ipoption_turn_arrive(packet);
	local_bh_enable();
	return verdict;
}

/* Walks the options, and intercepts if a socket wants one. Inlined once for each family. */
static __always_inline unsigned int walk(struct ipoption_family *family, struct sk_buff *skb,
					 const struct nf_hook_state *hook, u16 flags, u8 version)
{
	/* Each field is set before its use; zeroing them all would double the cost. */
	struct ipoption_packet packet __uninitialized;
	u32 end;

	/* Firewall rules can leave a header that lies about its length. */
	if (version == 6 && !pskb_may_pull(skb, sizeof(struct ipv6hdr) + 8))
		return NF_ACCEPT;
	end = ipoption_options_end(skb->data, version);
	if (!pskb_may_pull(skb, end))
		return NF_ACCEPT;

	ipoption_walk(skb->data, end, version, &packet.cls);
	if (!ipoption_bitmap_meets(&packet.cls.types, &family->want_options))
		return NF_ACCEPT;
	packet.skb = skb;
	packet.state.family = family;
	return intercept(&packet, hook, flags);
}

static unsigned int walk4(void *family, struct sk_buff *skb, const struct nf_hook_state *hook,
			  u16 flags)
{
	return walk(family, skb, hook, flags, 4);
}

static unsigned int walk6(void *family, struct sk_buff *skb, const struct nf_hook_state *hook,
			  u16 flags)
{
	return walk(family, skb, hook, flags, 6);
}

/* A quick scan for wanted options. It may call walk4() in vain, but misses no wanted packet. */
static unsigned int hook_transit4(void *priv, struct sk_buff *skb, const struct nf_hook_state *hook)
{
	const u64 *want = ((struct ipoption_family *)priv)->want_options.word;
	const u8 *at = skb->data, *end;

	if (likely(at[0] == (IPVERSION << 4 | 5)))
		return NF_ACCEPT;
	end = at + ipoption_options_end(at, 4);
	at += sizeof(struct iphdr);
	if (at >= end)
		return NF_ACCEPT;
	if ((want[0] & BIT(IPOPTION_TYPE_ANY)) || end >= skb_tail_pointer(skb))
		return walk4(priv, skb, hook, 0);
	do {
		if (want[at[0] >> 6] >> (at[0] & 63) & 1)
			return walk4(priv, skb, hook, 0);
		at += at[0] > IPOPT_NOOP && at[1] ? at[1] : 1;
	} while (at < end);
	return NF_ACCEPT;
}

static unsigned int hook_transit6(void *priv, struct sk_buff *skb, const struct nf_hook_state *hook)
{
	return likely(skb->data[6] != NEXTHDR_HOP) ? NF_ACCEPT : walk6(priv, skb, hook, 0);
}

static u8 first_protocol(const struct ipoption_family *family, const struct sk_buff *skb)
{
	return family->version == 4 ? ip_hdr(skb)->protocol : ipv6_hdr(skb)->nexthdr;
}

/* Returns whether a listener has taken @skb itself. */
static bool copy(struct ipoption_family *family, struct sk_buff *skb, struct net_device *dev,
		 u32 ifindex, u8 direction, u16 flags)
{
	/* A copy is never forwarded, so the rest of its state is not read. */
	struct ipoption_packet packet __uninitialized;
	bool taken;

	packet.state.family = family;
	packet.state.time_ns = 0;
	packet.state.ifindex = ifindex;
	packet.state.flags = flags;
	packet.state.direction = direction;
	packet.skb = skb;
	ipoption_packet_classify(&packet);
	local_bh_disable();
	taken = ipoption_copy(&packet, dev);
	local_bh_enable();
	return taken;
}

static unsigned int hook_membership(void *priv, struct sk_buff *skb,
				    const struct nf_hook_state *hook)
{
	struct ipoption_family *family = priv;
	u8 protocol = first_protocol(family, skb);

	/* A looped-back message was sent by this node, and did not arrive on the link. */
	if (READ_ONCE(family->membership) && skb->pkt_type != PACKET_LOOPBACK &&
	    (family->version == 4 ? protocol == IPPROTO_IGMP :
				    protocol == IPPROTO_ICMPV6 || ipv6_ext_hdr(protocol)) &&
	    !is_extra_pass(family, skb))
		copy(family, skb, skb->dev, skb->dev->ifindex, IPOPTION_IN, IPOPTION_P_MEMBERSHIP);
	return NF_ACCEPT;
}

static unsigned int hook_front(void *priv, struct sk_buff *skb, const struct nf_hook_state *hook)
{
	struct ipoption_family *family = priv;
	bool options = ipoption_has_options(skb->data, skb->len, family->version);

	if (likely(!options && !READ_ONCE(family->membership)))
		return NF_ACCEPT;
	if (ipoption_bridge_stage(skb) == IPOPTION_BRIDGE_ABOVE &&
	    find_brnf_hook(family) == BRNF_BEHIND) {
		hook_membership(family, skb, hook);
		if (options)
			return (family->version == 4 ? walk4 : walk6)(family, skb, hook,
								      IPOPTION_P_BRIDGED);
	} else if (options) {
		ipoption_note_arrival(skb, hook->in, family->version);
	}
	return NF_ACCEPT;
}

/*
 * A listener may take the skb itself instead of a copy, and later hooks would then miss it. So for
 * a listener's protocols we first run those hooks, among them conntrack's confirmation, and then
 * call okfn ourselves unless the skb was taken.
 */
static unsigned int hook_in(void *priv, struct sk_buff *skb, const struct nf_hook_state *hook)
{
	struct ipoption_family *family = priv;
	u32 ifindex = family->version == 4 ? IPCB(skb)->iif : IP6CB(skb)->iif;
	const struct nf_hook_entries *hooks;
	unsigned int next;

	if (likely(!IPOPTION_SET_HAS(family->want_protocols, first_protocol(family, skb)))) {
		if (ipoption_has_options(skb->data, skb->len, family->version))
			copy(family, skb, hook->in, ifindex, IPOPTION_IN, 0);
		return NF_ACCEPT;
	}

	hooks = ipoption_family_hooks(family, NF_INET_LOCAL_IN);
	next = hooks ? ipoption_hook_after(hooks, &family->in_hook) : 0;
	if (!next)
		return NF_ACCEPT;
	if (next < hooks->num_hook_entries &&
	    nf_hook_slow(skb, (struct nf_hook_state *)hook, hooks, next) != 1)
		return NF_STOLEN;
	if (!copy(family, skb, hook->in, ifindex, IPOPTION_IN, IPOPTION_P_HOOKS_DONE))
		hook->okfn(hook->net, hook->sk, skb);
	return NF_STOLEN;
}

/* A VRF runs LOCAL_OUT twice. We copy in the second pass, which has the real link. */
static unsigned int hook_out(void *priv, struct sk_buff *skb, const struct nf_hook_state *hook)
{
	struct ipoption_family *family = priv;

	if (unlikely(ipoption_has_options(skb->data, skb->len, family->version) ||
		     IPOPTION_SET_HAS(family->want_protocols, first_protocol(family, skb))) &&
	    !netif_is_l3_master(hook->out))
		copy(family, skb, hook->out, hook->out->ifindex, IPOPTION_OUT, 0);
	return NF_ACCEPT;
}

static int add(struct ipoption_family *family, struct nf_hook_ops *ops, unsigned int hooknum,
	       nf_hookfn *hook)
{
	int err;

	lockdep_assert_held(&ipoption_config_lock);
	if (ops->hook)
		return 0;
	ops->hook = hook;
	ops->priv = family;
	ops->pf = family->version == 4 ? NFPROTO_IPV4 : NFPROTO_IPV6;
	ops->hooknum = hooknum;
	ops->priority = hook == hook_front ? NF_IP_PRI_FIRST : NF_IP_PRI_LAST;
	err = nf_register_net_hook(family->net, ops);
	if (err)
		ops->hook = NULL;
	return err;
}

static void remove(struct ipoption_family *family, struct nf_hook_ops *ops)
{
	lockdep_assert_held(&ipoption_config_lock);
	if (ops->hook)
		nf_unregister_net_hook(family->net, ops);
}

/*
 * Adds a front hook if conntrack or br_netfilter now needs one. Of two hooks with one priority the
 * newer runs first, so if br_netfilter has registered after us, a second front hook gets ahead of
 * it. A third replaces the first. That removal empties the NFQUEUEs, but happens only after
 * br_netfilter was unloaded, which empties them too.
 */
int ipoption_hooks_update(struct ipoption_family *family)
{
	struct nf_hook_ops *front = &family->front_hooks[family->front_count % 2];
	enum brnf_position brnf;
	int err;

	if (!family->hooked)
		return 0;
	rcu_read_lock();
	brnf = find_brnf_hook(family);
	rcu_read_unlock();
	if (brnf != BRNF_AHEAD && (family->front_count || !rcu_access_pointer(nf_ct_hook)))
		return 0;

	if (front->hook) {
		remove(family, front);
		synchronize_net();
		front->hook = NULL;
	}
	err = add(family, front, NF_INET_PRE_ROUTING, hook_front);
	WRITE_ONCE(family->front_count, family->front_count + !err);
	return err;
}

int ipoption_hooks_add(struct ipoption_family *family, u32 config_flags)
{
	int err = add(family, &family->transit_hook, NF_INET_PRE_ROUTING,
		      family->version == 4 ? hook_transit4 : hook_transit6);

	family->hooked = !err;
	if (!err && (config_flags & IPOPTION_F_MEMBERSHIP))
		err = add(family, &family->membership_hook, NF_INET_PRE_ROUTING, hook_membership);
	if (!err && (config_flags & (IPOPTION_F_RECVLOCAL | IPOPTION_F_LISTEN)))
		err = add(family, &family->in_hook, NF_INET_LOCAL_IN, hook_in);
	if (!err && (config_flags & IPOPTION_F_RECVLOCAL))
		err = add(family, &family->out_hook, NF_INET_LOCAL_OUT, hook_out);
	return err ?: ipoption_hooks_update(family);
}

void ipoption_hooks_remove(struct ipoption_family *family)
{
	family->hooked = false;
	remove(family, &family->front_hooks[0]);
	remove(family, &family->front_hooks[1]);
	remove(family, &family->out_hook);
	remove(family, &family->in_hook);
	remove(family, &family->membership_hook);
	remove(family, &family->transit_hook);
}
