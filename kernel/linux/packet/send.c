// SPDX-License-Identifier: MIT OR GPL-2.0
/* Packets that a program has built. They pass OUTPUT, like all that the node sends. */
#include <linux/jhash.h>
#include <net/addrconf.h>
#include <net/inet_common.h>
#include <net/ip6_route.h>
#include <net/xfrm.h>

#include "../../common/header.h"
#include "burst.h"
#include "send.h"

/*
 * The most memory that one lane's packets may take until they have left. It is less than a backlog
 * or a default qdisc holds, so those do not drop. It is more than the kernel queues for a neighbour
 * that does not answer, so a lane to such a neighbour never fills.
 */
#define IPOPTION_LANE_BYTES	SZ_512K

#define IPOPTION_NEXT_HOPS	16

/* All that a route lookup depends on. It is compared word by word, so it must have no padding. */
struct route_key {
	union nf_inet_addr toward;
	u32 ifindex, mark;
	u32 header;			/* TOS and protocol, or IPv6's flow information */
};

struct route {
	struct route_key key;
	struct dst_entry *dst;
	u32 cookie;			/* IPv6 */
	__be32 source;			/* IPv4 */
};

struct ipoption_output {
	struct net *net;
	u8 version;
	u32 count;
	struct {
		struct sk_buff *skb;	/* or an ERR_PTR */
		struct ipoption_batch_send *request;
	} burst[IPOPTION_BURST];
	/*
	 * A cache of routes to next hops that the caller named, since the kernel allocates such a
	 * route at each lookup. Each is used until the kernel marks it obsolete.
	 */
	struct route next_hops[IPOPTION_NEXT_HOPS];
	/*
	 * For each lane that has been used, a socket that receives nothing. It owns the
	 * lane's packets until they have left, so the kernel counts their memory there.
	 */
	struct sock *lanes[IPOPTION_LANES];
};

struct ipoption_output *ipoption_output_create(struct net *net, u8 version)
{
	struct ipoption_output *output = kzalloc(sizeof(*output), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);

	if (!output)
		return ERR_PTR(-ENOMEM);
	output->net = net;
	output->version = version;
	return output;
}

/* Must be called before the namespace goes: @output holds no reference to it. */
void ipoption_output_destroy(struct ipoption_output *output)
{
	int i;

	if (!output)
		return;
	for (i = 0; i < ARRAY_SIZE(output->next_hops); i++)
		dst_release(output->next_hops[i].dst);
	for (i = 0; i < ARRAY_SIZE(output->lanes); i++)
		inet_ctl_sock_destroy(output->lanes[i]);
	kfree(output);
}

static void flow_init(struct flowi *flow, struct net *net, const struct route_key *key, u8 version)
{
	memset(flow, 0, sizeof(*flow));
	if (version == 4) {
		flowi4_init_output(&flow->u.ip4, key->ifindex, key->mark, key->header >> 8,
				   RT_SCOPE_UNIVERSE, key->header & 0xff, FLOWI_FLAG_KNOWN_NH,
				   key->toward.ip, 0, 0, 0, sock_net_uid(net, NULL));
		return;
	}
	flow->flowi_oif = key->ifindex;
	flow->flowi_mark = key->mark;
	flow->flowi_flags = FLOWI_FLAG_KNOWN_NH;
	flow->flowi_uid = sock_net_uid(net, NULL);
	flow->u.ip6.flowlabel = htonl(key->header);
	flow->u.ip6.daddr = key->toward.in6;
}

/* Fills @route from its key, with a reference to .dst. */
static int look_up(struct net *net, struct route *route, u8 version)
{
	u32 ifindex = route->key.ifindex;
	struct flowi flow;
	struct rtable *rt;
	bool exists;
	int err;

	rcu_read_lock();
	exists = !ifindex || dev_get_by_index_rcu(net, ifindex);
	rcu_read_unlock();
	if (!exists)
		return -ENODEV;

	flow_init(&flow, net, &route->key, version);
	if (version == 4) {
		rt = __ip_route_output_key(net, &flow.u.ip4);
		if (IS_ERR(rt))
			return PTR_ERR(rt);
		route->dst = &rt->dst;
		route->source = flow.u.ip4.saddr;
		return 0;
	}
	route->dst = ip6_route_output_flags(net, NULL, &flow.u.ip6,
					    ifindex ? RT6_LOOKUP_F_IFACE : 0);
	err = route->dst->error;
	if (err)
		dst_release(route->dst);
	else
		route->cookie = rt6_get_cookie(container_of(route->dst, struct rt6_info, dst));
	return err;
}

static int look_up_next_hop(struct ipoption_output *output, struct route *route)
{
	const u32 *key = (const u32 *)&route->key;
	u32 words = sizeof(route->key) / sizeof(*key), sum = 0, differences = 0, i;
	struct route *cached;
	int err;

	for (i = 0; i < words; i++)
		sum += key[i];
	cached = &output->next_hops[hash_32(sum, ilog2(IPOPTION_NEXT_HOPS))];
	for (i = 0; i < words; i++)
		differences |= key[i] ^ ((const u32 *)&cached->key)[i];

	if (differences || !cached->dst || !cached->dst->ops->check(cached->dst, cached->cookie)) {
		err = look_up(output->net, route, output->version);
		if (err)
			return err;
		dst_release(cached->dst);
		*cached = *route;
	}
	*route = *cached;
	dst_hold(route->dst);
	return 0;
}

static int route_find(struct ipoption_output *output, const struct ipoption_batch_send *request,
		      struct route *route)
{
	bool named = request->flags & IPOPTION_S_NEXT_HOP;
	const struct ipv6hdr *ip6 = (const void *)(request + 1);
	const struct iphdr *ip4 = (const void *)(request + 1);

	*route = (struct route){ .key = { .ifindex = request->ifindex, .mark = request->mark } };
	if (output->version == 4) {
		memcpy(&route->key.toward, named ? (const void *)request->next_hop : &ip4->daddr, 4);
		route->key.header = (ip4->tos & INET_DSCP_MASK) << 8 | ip4->protocol;
	} else {
		memcpy(&route->key.toward, named ? (const void *)request->next_hop : &ip6->daddr, 16);
		route->key.header = ntohl(ip6_flowinfo(ip6));
	}
	return named ? look_up_next_hop(output, route) :
		       look_up(output->net, route, output->version);
}

/*
 * The route leads to the next hop, but IPsec policy goes by the packet itself,
 * so that naming a next hop is no way round a tunnel. Consumes the route.
 */
static int route_attach(struct net *net, struct sk_buff *skb, const struct route *route, u8 version)
{
	struct ipoption_class cls = {};
	struct dst_entry *dst;
	struct flowi flow;

	ipoption_inspect(skb->data, skb->len, version, &cls);
	skb_set_transport_header(skb, min(cls.transport_at, skb->len));
	flow_init(&flow, net, &route->key, version);
	flow.flowi_proto = cls.protocol;
	if (version == 4) {
		flow.flowi_oif = route->dst->dev->ifindex;
		flow.u.ip4.saddr = ip_hdr(skb)->saddr;
		flow.u.ip4.daddr = ip_hdr(skb)->daddr;
		flow.u.ip4.fl4_sport = htons(cls.ports >> 16);
		flow.u.ip4.fl4_dport = htons(cls.ports & 0xffff);
	} else {
		flow.u.ip6.saddr = ipv6_hdr(skb)->saddr;
		flow.u.ip6.daddr = ipv6_hdr(skb)->daddr;
		flow.u.ip6.fl6_sport = htons(cls.ports >> 16);
		flow.u.ip6.fl6_dport = htons(cls.ports & 0xffff);
	}
	dst = xfrm_lookup_route(net, route->dst, &flow, NULL, 0);
	if (IS_ERR(dst))
		return PTR_ERR(dst);
	skb_dst_set(skb, dst);
	return 0;
}

static void complete4(struct net *net, struct sk_buff *skb, __be32 source)
{
	struct iphdr *ip = ip_hdr(skb);

	ip->saddr = ip->saddr ?: source;
	if (!ip->id && !ip_is_fragment(ip))
		ip_select_ident(net, skb, NULL);
	/* Fragmentation needs this to keep options without the copy flag out of later fragments. */
	IPCB(skb)->opt.optlen = ip_hdrlen(skb) - sizeof(*ip);
	skb->priority = rt_tos2priority(ip->tos);
	skb->protocol = htons(ETH_P_IP);
}

static struct sk_buff *build(struct ipoption_output *output, struct ipoption_batch_send *request)
{
	struct sock **lane = &output->lanes[IPOPTION_LANE_OF(request->flags)];
	struct net *net = output->net;
	u32 length = request->head.length;
	u8 *bytes = (u8 *)(request + 1);
	u8 version = output->version;
	struct sk_buff *skb;
	struct route route;
	int err;

	if ((request->flags & ~IPOPTION_S_ALL) || request->ifindex > INT_MAX)
		return ERR_PTR(-EINVAL);
	if (!ipoption_header_finish(bytes, length, version))
		return ERR_PTR(-EBADMSG);
	if (unlikely(!*lane)) {
		err = inet_ctl_sock_create(lane, version == 4 ? PF_INET : PF_INET6, SOCK_RAW,
					   IPPROTO_RAW, net);
		if (err)
			return ERR_PTR(err);
	}
	skb = alloc_skb(NET_SKB_PAD + length, GFP_KERNEL | __GFP_NOWARN);
	if (!skb)
		return ERR_PTR(-ENOMEM);
	err = route_find(output, request, &route);
	if (err)
		goto err_free;

	skb_reserve(skb, NET_SKB_PAD);
	skb_reset_network_header(skb);
	__skb_put_data(skb, bytes, length);
	skb->mark = request->mark;
	if (version == 4) {
		complete4(net, skb, route.source);
	} else {
		skb->ignore_df = 1;
		skb->protocol = htons(ETH_P_IPV6);
	}
	rcu_read_lock();
	err = route_attach(net, skb, &route, version);
	rcu_read_unlock();
	if (err)
		goto err_free;
	err = -EMSGSIZE;
	if (version == 4 && (ip_hdr(skb)->frag_off & htons(IP_DF)) && length > dst_mtu(skb_dst(skb)))
		goto err_free;
	return skb;

err_free:
	consume_skb(skb);
	return ERR_PTR(err);
}

/* Call at most IPOPTION_BURST times between flushes. @request must stay valid until the flush. */
void ipoption_send_prepare(struct ipoption_output *output, struct ipoption_batch_send *request)
{
	output->burst[output->count].skb = build(output, request);
	output->burst[output->count++].request = request;
}

static bool packets_wait(const struct ipoption_output *output)
{
	int i;

	for (i = 0; i < ARRAY_SIZE(output->lanes); i++)
		if (output->lanes[i] && sk_wmem_alloc_get(output->lanes[i]))
			return true;
	return false;
}

static int transmit(struct ipoption_output *output, struct sk_buff *skb,
		    const struct ipoption_batch_send *request, const struct ipoption_sends *sends)
{
	struct sock *lane = output->lanes[IPOPTION_LANE_OF(request->flags)];
	bool whole = skb->len <= dst_mtu(skb_dst(skb));
	struct net *net = output->net;
	int err;

	if (ipoption_send_blocked(request, sends) ||
	    (sends->limited && sk_wmem_alloc_get(lane) >= IPOPTION_LANE_BYTES)) {
		consume_skb(skb);
		return -EAGAIN;
	}
	skb_set_owner_w(skb, lane);
	err = output->version == 4 ? ip_local_out(net, NULL, skb) : ip6_local_out(net, NULL, skb);
	err = err > 0 ? net_xmit_errno(err) : err;
	/*
	 * ENOBUFS means that the link's queue dropped the packet. If our own packets fill that
	 * queue it will drain, so the caller may retry, unless some fragments may have left.
	 */
	return err == -ENOBUFS && sends->limited && whole && packets_wait(output) ? -EAGAIN : err;
}

/* Sends what is prepared, within a burst, and returns how many packets left. */
u32 ipoption_send_flush(struct ipoption_output *output, struct ipoption_sends *sends)
{
	u32 sent = 0, i;

	for (i = 0; i < output->count; i++) {
		struct ipoption_batch_send *request = output->burst[i].request;
		struct sk_buff *skb = output->burst[i].skb;
		int err = IS_ERR(skb) ? PTR_ERR(skb) : transmit(output, skb, request, sends);

		if (unlikely(err))
			ipoption_send_fail(request, err, sends);
		sent += !err;
	}
	output->count = 0;
	return sent;
}
