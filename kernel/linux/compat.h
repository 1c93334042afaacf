/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Every test of the kernel's version and configuration. Kbuild defines IPOPTION_HAVE_*. */
#ifndef IPOPTION_COMPAT_H
#define IPOPTION_COMPAT_H

#include <linux/version.h>
#include <net/ip.h>
#include <net/route.h>

#if KERNEL_VERSION(6, 1, 0) > LINUX_VERSION_CODE
#error "ipoption needs Linux 6.1 or later"
#endif
#if !IS_ENABLED(CONFIG_NETFILTER) || !IS_ENABLED(CONFIG_IPV6)
#error "ipoption needs CONFIG_NETFILTER and CONFIG_IPV6"
#endif

#ifdef IPOPTION_HAVE_GSO_H
#include <net/gso.h>
#endif
#ifdef IPOPTION_HAVE_RPS_H
#include <net/rps.h>
#endif

#ifndef __uninitialized
#if __has_attribute(__uninitialized__)
#define __uninitialized __attribute__((__uninitialized__))
#else
#define __uninitialized
#endif
#endif

#ifdef IPOPTION_HAVE_DFL_WQ
#define ipoption_workqueue system_dfl_wq
#else
#define ipoption_workqueue system_unbound_wq
#endif

/*
 * Returns whether the lookup succeeded. Stable kernels changed its TOS argument to a dscp_t at no
 * fixed version. Both types are one byte, and both accept a value with the ECN bits cleared.
 */
static inline bool ipoption_route_input(struct sk_buff *skb, __be32 destination)
{
	const struct iphdr *ip = ip_hdr(skb);

	return !ip_route_input_noref(skb, destination, ip->saddr, inet_dsfield_to_dscp(ip->tos),
				     skb->dev);
}

#ifdef IPOPTION_HAVE_FORCE_FORWARDING
#define ipoption_force_forwarding6(conf) READ_ONCE((conf)->force_forwarding)
#else
#define ipoption_force_forwarding6(conf) ((void)(conf), 0)
#endif

#if IS_ENABLED(CONFIG_IPV6_MROUTE)
#define ipoption_mc_forwarding6(conf) atomic_read(&(conf)->mc_forwarding)
#else
#define ipoption_mc_forwarding6(conf) ((void)(conf), 0)
#endif

/* Where the kernel keeps its hash function private, any protocol may have a raw socket. */
#ifdef IPOPTION_HAVE_RAW_HASH
#define ipoption_may_have_raw_socket(table, net, protocol) \
	(!hlist_empty(&(table)->ht[raw_hashfunc(net, protocol)]))
#else
#define ipoption_may_have_raw_socket(table, net, protocol) \
	((void)(table), (void)(net), (void)(protocol), true)
#endif

/* How many packets have left (head) and entered (tail) a CPU's backlog. Only RPS counts them. */
#ifdef CONFIG_RPS
#define ipoption_backlog_head(cpu) READ_ONCE(per_cpu(softnet_data, cpu).input_queue_head)
#define ipoption_backlog_tail(cpu) READ_ONCE(per_cpu(softnet_data, cpu).input_queue_tail)
#define ipoption_rps_in_use() static_key_enabled(&rps_needed)
#else
#define ipoption_backlog_head(cpu) ((void)(cpu), 0U)
#define ipoption_backlog_tail(cpu) ((void)(cpu), 0U)
#define ipoption_rps_in_use() false
#endif

/* Where a frame stands with br_netfilter, which runs PRE_ROUTING inside the bridge. */
enum ipoption_bridge_stage {
	IPOPTION_BRIDGE_NONE,		/* not bridged, or br_netfilter will skip no hook */
	IPOPTION_BRIDGE_INSIDE,
	IPOPTION_BRIDGE_ABOVE,		/* passed up to IP, where br_netfilter skips the hooks */
};

#if IS_ENABLED(CONFIG_BRIDGE_NETFILTER)
#include <linux/netfilter_bridge.h>

#ifdef IPOPTION_HAVE_BRIDGE_DONE
#define ipoption_bridge_is_done(info) ((info)->sabotage_in_done)
#define ipoption_bridge_set_done(skb, info) ((void)(skb), (info)->sabotage_in_done = 1)
#else
#define ipoption_bridge_is_done(info) ((void)(info), false)
#define ipoption_bridge_set_done(skb, info) \
	((info)->in_prerouting ? (void)0 : skb_ext_del(skb, SKB_EXT_BRIDGE_NF))
#endif

static inline enum ipoption_bridge_stage ipoption_bridge_stage(const struct sk_buff *skb)
{
	const struct nf_bridge_info *info = nf_bridge_info_get(skb);

	if (likely(!info))
		return IPOPTION_BRIDGE_NONE;
	if (info->in_prerouting)
		return IPOPTION_BRIDGE_INSIDE;
	if (ipoption_bridge_is_done(info) || netif_is_l3_master(skb->dev) ||
	    netif_is_l3_slave(skb->dev))
		return IPOPTION_BRIDGE_NONE;
	return IPOPTION_BRIDGE_ABOVE;
}

/* Marks the frame so that br_netfilter no longer skips the PRE_ROUTING hooks for it. */
static inline void ipoption_bridge_done(struct sk_buff *skb)
{
	struct nf_bridge_info *info = nf_bridge_info_get(skb);

	if (info)
		ipoption_bridge_set_done(skb, info);
}

#define ipoption_bridge_port(skb) nf_bridge_get_physinif(skb)
#else
#define ipoption_bridge_stage(skb) ((void)(skb), IPOPTION_BRIDGE_NONE)
#define ipoption_bridge_done(skb) ((void)(skb))
#define ipoption_bridge_port(skb) ((void)(skb), 0)
#endif

/* Newer kernels have this bit only with SCTP. */
#if IS_ENABLED(CONFIG_IP_SCTP)
#define ipoption_csum_is_sctp(skb) ((skb)->csum_not_inet)
#define ipoption_csum_clear_sctp(skb) ((skb)->csum_not_inet = 0)
#else
#define ipoption_csum_is_sctp(skb) ((void)(skb), false)
#define ipoption_csum_clear_sctp(skb) ((void)(skb))
#endif

#endif /* IPOPTION_COMPAT_H */
