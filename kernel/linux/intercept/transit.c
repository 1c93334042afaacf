// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Whether the node would forward a packet. The kernel's own route lookup says, and
 * where it is safe, the route stays on the packet and forwarding uses it. These are
 * the ways from PRE_ROUTING to FORWARD:
 *
 *   both  a route that the packet has already: from br_netfilter after DNAT, or
 *         from an SRv6 endpoint that has taken it out of its tunnel
 *   IPv4  a unicast route, with forwarding on the ingress link
 *         a directed broadcast, with bc_forwarding there
 *         a local route, and a source route that leads on
 *         multicast beyond the link, with a multicast router on the ingress
 *   IPv6  any route that is not local, to link-local addresses too, with
 *         forwarding on, or force_forwarding on the ingress link
 *         a local route, and an SRv6 or RPL routing header with segments left
 *         multicast, as in IPv4
 *
 * What fails on one of them (no route, the TTL, the MTU, IPsec policy) is still transit.
 */
#include <linux/inetdevice.h>
#include <net/addrconf.h>
#include <net/dst_metadata.h>
#include <net/ip6_route.h>
#include <net/lwtunnel.h>

#include "transit.h"

/* Whether a source route names a further hop that is not this node. Replaces the route. */
static bool source_route_has_next_hop(struct ipoption_packet *packet)
{
	const u8 *option = packet->skb->data + packet->cls.route_at;
	unsigned int at;
	__be32 hop;

	if (!packet->cls.route_at || option[1] < 3 || option[2] < 4)
		return false;
	for (at = option[2] - 1; at + sizeof(hop) <= option[1]; at += sizeof(hop)) {
		memcpy(&hop, option + at, sizeof(hop));
		if (!ipoption_route_input(packet->skb, hop) ||
		    skb_rtable(packet->skb)->rt_type != RTN_LOCAL)
			return true;
	}
	return false;
}

/* Leaves a route on the packet. With a source route option, it may not be the destination's. */
static __always_inline bool lookup4(struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;
	struct in_device *in_dev = __in_dev_get_rcu(skb->dev);
	__be32 destination = ip_hdr(skb)->daddr;
	bool multicast = ipv4_is_multicast(destination);
	const struct rtable *route;

	if (!in_dev)
		return false;
	if (multicast ? !IN_DEV_MFORWARD(in_dev) || ipv4_is_local_multicast(destination) :
			skb->pkt_type != PACKET_HOST ||
			!(IN_DEV_FORWARD(in_dev) || IN_DEV_BFORWARD(in_dev)))
		return false;

	packet->state.flags |= IPOPTION_P_ROUTED;
	if (unlikely(!ipoption_route_input(skb, destination))) {
		packet->state.flags |= IPOPTION_P_UNROUTABLE;
		return false;
	}
	route = skb_rtable(skb);
	if (likely(route->rt_type == RTN_UNICAST) || multicast)
		return true;
	if (route->rt_type == RTN_BROADCAST)
		return !(route->rt_flags & RTCF_LOCAL);
	return IN_DEV_FORWARD(in_dev) &&
	       (route->rt_type != RTN_LOCAL || source_route_has_next_hop(packet));
}

/* The type of the first routing header that has segments left, or -1. */
int ipoption_pending_routing_header(const struct sk_buff *skb)
{
	int flags = IP6_FH_F_SKIP_RH;
	const struct ipv6_rt_hdr *header;
	struct ipv6_rt_hdr buffer;
	unsigned int at = 0;

	if (ipv6_find_hdr(skb, &at, NEXTHDR_ROUTING, NULL, &flags) < 0)
		return -1;
	header = skb_header_pointer(skb, at, sizeof(buffer), &buffer);
	return header && header->segments_left ? header->type : -1;
}

static bool route6_forwards(const struct sk_buff *skb, const struct dst_entry *route,
			    const struct ipv6_devconf *all, const struct ipv6_devconf *link)
{
	if (!(container_of(route, struct rt6_info, dst)->rt6i_flags & (RTF_LOCAL | RTF_ANYCAST)))
		return true;
	switch (ipoption_pending_routing_header(skb)) {
	case IPV6_SRCRT_TYPE_4:
		return READ_ONCE(all->seg6_enabled) && READ_ONCE(link->seg6_enabled);
	case IPV6_SRCRT_TYPE_3:
		return READ_ONCE(all->rpl_seg_enabled) && READ_ONCE(link->rpl_seg_enabled);
	default:
		return false;
	}
}

/* IPv6 routes a VRF's packets as if they had come by the VRF's device. */
static struct dst_entry *route6(struct net *net, struct sk_buff *skb)
{
	struct net_device *dev = l3mdev_master_dev_rcu(skb->dev) ?: skb->dev;
	const struct ip_tunnel_info *tunnel = skb_tunnel_info(skb);
	const struct ipv6hdr *ip = ipv6_hdr(skb);
	struct flow_keys keys __uninitialized;
	struct flowi6 flow = {};

	flow.saddr = ip->saddr;
	flow.daddr = ip->daddr;
	flow.flowi6_proto = ip->nexthdr;
	flow.flowlabel = ip6_flowinfo(ip);
	flow.flowi6_mark = skb->mark;
	flow.flowi6_iif = dev->ifindex;
	if (tunnel && !(tunnel->mode & IP_TUNNEL_INFO_TX))
		flow.flowi6_tun_key.tun_id = tunnel->key.tun_id;
	fib6_rules_early_flow_dissect(net, skb, &flow, &keys);
	return ip6_route_input_lookup(net, dev, &flow, skb, RT6_LOOKUP_F_HAS_SADDR);
}

static bool test6(const struct ipoption_packet *packet)
{
	struct net *net = packet->state.family->net;
	const struct ipv6_devconf *all = net->ipv6.devconf_all;
	struct sk_buff *skb = packet->skb;
	const struct inet6_dev *in_dev = __in6_dev_get(skb->dev);
	int type = ipv6_addr_type(&ipv6_hdr(skb)->daddr);
	struct dst_entry *route;
	bool transit;

	if (!in_dev)
		return false;
	if (type & IPV6_ADDR_MULTICAST)
		return !(type & (IPV6_ADDR_LINKLOCAL | IPV6_ADDR_LOOPBACK)) &&
		       skb->pkt_type != PACKET_LOOPBACK && ipoption_mc_forwarding6(all) &&
		       ipoption_mc_forwarding6(&in_dev->cnf);
	if (skb->pkt_type != PACKET_HOST ||
	    !(READ_ONCE(all->forwarding) || ipoption_force_forwarding6(&in_dev->cnf)))
		return false;
	if (skb_valid_dst(skb))
		return !(skb->dev->flags & IFF_LOOPBACK) &&
		       (skb_dst(skb)->ops->family != AF_INET6 ||
			route6_forwards(skb, skb_dst(skb), all, &in_dev->cnf));

	route = route6(net, skb);
	transit = route6_forwards(skb, route, all, &in_dev->cnf);
	dst_release(route);
	return transit;
}

/* Tests, then restores the skb's route and flags: the kernel's own lookup may differ from ours. */
static bool test4_and_restore(struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;
	unsigned long before = skb->_skb_refdst;
	u16 flags = IPCB(skb)->flags;
	bool transit;

	/* The lookup drops a tunnel's metadata dst, which the kernel's own lookup will need. */
	if (before && !skb_dst_is_noref(skb))
		dst_hold(skb_dst(skb));
	transit = lookup4(packet);

	/* Drops the new route, or our extra reference if the lookup left the old dst in place. */
	skb_dst_drop(skb);
	skb->_skb_refdst = before;
	IPCB(skb)->flags = flags;
	packet->state.flags &= ~IPOPTION_P_ROUTED;
	return transit;
}

static bool test4_with_route(struct ipoption_packet *packet)
{
	const struct dst_entry *dst = skb_dst(packet->skb);
	const struct rtable *route = container_of(dst, struct rtable, dst);

	if (dst->ops->family != AF_INET)
		return dst->lwtstate && test4_and_restore(packet);
	/* A packet that has an output route here is one that the node sent to itself. */
	if (!rt_is_input_route(route))
		return false;
	if (route->rt_type == RTN_LOCAL)
		return packet->cls.route_at && test4_and_restore(packet);
	return route->rt_type == RTN_UNICAST ? packet->skb->pkt_type == PACKET_HOST :
					       test4_and_restore(packet);
}

static bool test_slow(struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;
	bool transit;

	if (packet->state.family->version == 6)
		transit = test6(packet);
	else
		transit = skb_valid_dst(skb) ? test4_with_route(packet) : test4_and_restore(packet);

	/*
	 * br_netfilter's route may be deleted while the packet is held, and would then discard it,
	 * so have it checked. A route that a tunnel has set must stay: a lookup would not find it.
	 */
	if (transit && skb_valid_dst(skb) && (packet->state.flags & IPOPTION_P_BRIDGED))
		packet->state.flags |= IPOPTION_P_ROUTED;
	return transit;
}

bool ipoption_transit_test(struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;

	/* Neither a membership message nor a packet with a socket (TPROXY) is transit. */
	if (unlikely((packet->cls.flags & IPOPTION_C_MEMBERSHIP) || skb->sk))
		return false;
	if (unlikely(skb->_skb_refdst || packet->state.family->version != 4 ||
		     packet->cls.route_at ||
		     (skb->dev->priv_flags &
		      (IFF_L3MDEV_MASTER | IFF_L3MDEV_SLAVE | IFF_L3MDEV_RX_HANDLER))))
		return test_slow(packet);
	if (likely(lookup4(packet)))
		return true;
	ipoption_route_forget(skb, &packet->state);
	return false;
}
