/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* IPv4: what is transit, what follows the pfil hooks, and sending. */

#include "opt_ipsec.h"

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/mbuf.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>
#include <net/if_private.h>
#include <net/netisr.h>
#include <net/route.h>
#include <net/route/nhop.h>

#include <netinet/in.h>
#include <netinet/in_fib.h>
#include <netinet/in_var.h>
#include <netinet/ip.h>
#include <netinet/ip_var.h>
#include <netinet/ip_mroute.h>
#include <netinet/ip_options.h>

#include <netipsec/ipsec_support.h>

#include "ipoption_var.h"
#include "ipoption_compat.h"

/* The stack exports it, but declares it in no header. */
extern ipproto_input_t *ip_protox[];

/* A tag: the VNET that last routed this multicast packet, and its TTL then. */
struct ipoption_routed {
	struct vnet	*vnet;
	uint8_t		ttl;
};

static bool
ipoption_inet_may_forward(const struct ip *ip)
{
	return (V_ipforwarding != 0 && in_canforward(ip->ip_dst) &&
	    !IN_LINKLOCAL(ntohl(ip->ip_src.s_addr)) &&
	    !IN_LINKLOCAL(ntohl(ip->ip_dst.s_addr)));
}

/*
 * Whether ip_tryforward() forwards the packet before ip_input() asks if it is
 * ours. It takes packets with options only if options are ignored, knows
 * nothing of the RSVP daemon, and looks only at addresses in the packet's FIB.
 */
static bool
ipoption_inet_takes_fast_path(struct mbuf *m)
{
	struct ip *ip = mtod(m, struct ip *);

	if (V_ip_doopts != 0 || !ipoption_inet_may_forward(ip) ||
	    (m->m_flags & (M_BCAST | M_MCAST)) != 0 ||
	    (if_getflags(m->m_pkthdr.rcvif) & IFF_LOOPBACK) != 0)
		return (false);
#if defined(IPSEC) || defined(IPSEC_SUPPORT)
	if (IPSEC_ENABLED(ipv4) && IPSEC_CAPS(ipv4, m, IPSEC_CAP_OPERABLE) != 0)
		return (false);
#endif
	return (!in_localip_fib(ip->ip_dst, M_GETFIB(m)));
}

/* Whether the stack keeps a packet that is not multicast for itself. */
static bool
ipoption_inet_is_ours(struct mbuf *m)
{
	struct ifaddr *ifa;
	struct ip *ip = mtod(m, struct ip *);

	if (ip->ip_dst.s_addr == INADDR_BROADCAST)
		return (true);
	if (in_localip(ip->ip_dst) || (ip->ip_p == IPPROTO_RSVP && V_rsvp_on) ||
	    CK_STAILQ_EMPTY(&V_in_ifaddrhead))
		return (!ipoption_inet_takes_fast_path(m));
	if ((if_getflags(m->m_pkthdr.rcvif) & IFF_BROADCAST) == 0)
		return (false);
	CK_STAILQ_FOREACH(ifa, &m->m_pkthdr.rcvif->if_addrhead, ifa_link)
		if (ifa->ifa_addr->sa_family == AF_INET &&
		    ifatoia(ifa)->ia_broadaddr.sin_addr.s_addr ==
		    ip->ip_dst.s_addr)
			return (true);
	return (false);
}

static bool
ipoption_inet_may_mforward(const struct ip *ip)
{
	return (IPOPTION_MROUTING && !IN_LINKLOCAL(ntohl(ip->ip_src.s_addr)) &&
	    !(ip->ip_p == IPPROTO_RSVP && V_rsvp_on));
}

/*
 * Multicast that the node routes is also looped back, and then looks as if it
 * came from the egress link. Only a persistent tag tells the two apart. Returns
 * true if the tag shows such a looped-back packet, and otherwise sets the tag.
 */
static bool
ipoption_inet_mark_routed(struct mbuf *m)
{
	struct ipoption_routed *routed;
	struct m_tag *tag;
	uint8_t ttl = mtod(m, struct ip *)->ip_ttl;

	tag = m_tag_locate(m, MTAG_IPOPTION, IPOPTION_TAG_ROUTED, NULL);
	if (tag == NULL) {
		tag = m_tag_alloc(MTAG_IPOPTION, IPOPTION_TAG_ROUTED,
		    sizeof(*routed), M_NOWAIT);
		if (tag == NULL)
			return (false);
		m_tag_prepend(m, tag);
	} else {
		routed = (struct ipoption_routed *)(tag + 1);
		if (routed->vnet == curvnet && routed->ttl == ttl + 1)
			return (true);
	}
	*(struct ipoption_routed *)(tag + 1) =
	    (struct ipoption_routed){ curvnet, ttl };
	return (false);
}

static bool
ipoption_inet_is_looped_back(struct mbuf *m)
{
	struct ip *ip = mtod(m, struct ip *);

	return (IN_MULTICAST(ntohl(ip->ip_dst.s_addr)) &&
	    (in_localip(ip->ip_src) ||
	    (IPOPTION_MROUTING && ipoption_inet_mark_routed(m))));
}

/* Whether a source route has a hop left. ip_dooptions() follows any of them. */
static bool
ipoption_inet_has_hops(const struct ipoption_packet *packet)
{
	const uint8_t *ip = mtod(packet->m, const uint8_t *), *option;
	u_int at, end, length;

	if (packet->cls.route_at == 0 || V_ip_doopts != 1)
		return (false);
	end = ipoption_options_end(ip, 4);
	for (at = packet->cls.route_at; at + IPOPT_OFFSET < end; at += length) {
		option = ip + at;
		length = option[0] == IPOPT_NOP ? 1 : option[IPOPT_OLEN];
		if (option[0] == IPOPT_EOL || length == 0)
			break;
		if ((option[0] == IPOPT_LSRR || option[0] == IPOPT_SSRR) &&
		    option[IPOPT_OFFSET] >= IPOPT_MINOFF &&
		    option[IPOPT_OFFSET] + 3U <= length)
			return (true);
	}
	return (false);
}

/* Follows the decisions that ip_input() makes after the hooks, in its order. */
static bool
ipoption_inet_is_transit(const struct ipoption_packet *packet)
{
	struct mbuf *m = packet->m;
	struct ip *ip = mtod(m, struct ip *);
	bool unicast_frame = (m->m_flags & (M_BCAST | M_MCAST)) == 0;

	if ((packet->cls.flags & IPOPTION_C_MEMBERSHIP) != 0 ||
	    (m->m_flags & M_FASTFWD_OURS) != 0)
		return (false);
	if (ipoption_mbuf_is_steered(m))
		return (true);
	if (IN_MULTICAST(ntohl(ip->ip_dst.s_addr)))
		return (ipoption_inet_may_mforward(ip) &&
		    !IN_LOCAL_GROUP(ntohl(ip->ip_dst.s_addr)));
	/* A source route may lead to a group, and from a link-local address. */
	if (ipoption_inet_has_hops(packet))
		return ((V_ipforwarding != 0 && unicast_frame) ||
		    IPOPTION_MROUTING);
	return (unicast_frame && ipoption_inet_may_forward(ip) &&
	    !ipoption_inet_is_ours(m));
}

static bool
ipoption_inet_is_raw(uint8_t protocol)
{
	return (ip_protox[protocol] == rip_input);
}

static bool
ipoption_inet_ipsec_refuses(const struct mbuf *m __unused)
{
#if defined(IPSEC) || defined(IPSEC_SUPPORT)
	if (IPSEC_ENABLED(ipv4))
		return (IPSEC_CHECK_POLICY(ipv4, __DECONST(struct mbuf *, m),
		    NULL) != 0);
#endif
	return (false);
}

/* The stack passes all multicast up, and lets the protocols choose. */
static bool
ipoption_inet_is_local(const struct ipoption_packet *packet)
{
	struct ip *ip = mtod(packet->m, struct ip *);
	struct sockaddr_in group = {
		.sin_len = sizeof(group),
		.sin_family = AF_INET,
		.sin_addr = ip->ip_dst,
	};

	return (!IN_MULTICAST(ntohl(ip->ip_dst.s_addr)) ||
	    (ip->ip_p == IPPROTO_IGMP && IPOPTION_MROUTING) ||
	    (ip->ip_p == IPPROTO_RSVP && V_rsvp_on) ||
	    if_findmulti(packet->ifp, (struct sockaddr *)&group) != NULL);
}

static bool
ipoption_inet_is_icmp_reply(const struct mbuf *m)
{
	const struct ip *ip = mtod(m, const struct ip *);

	return (ip->ip_p == IPPROTO_ICMP && in_localip(ip->ip_src));
}

static struct mbuf *
ipoption_inet_refragment(const struct ipoption_packet *packet)
{
	struct mbuf *m = packet->m;
	struct ip *ip = mtod(m, struct ip *);

	/* It arrived in fragments, so DF cannot forbid fragmenting it again. */
	ip->ip_off &= ~htons(IP_DF);
	m->m_pkthdr.csum_flags |= CSUM_IP;
	if (ip_fragment(ip, &m, packet->fragment_size, 0) != 0) {
		ipoption_mbuf_free_list(m);
		return (NULL);
	}
	return (m);
}

/*
 * pfil cannot resume in the middle of its chain, and a packet that is queued
 * for ip_input() would pass every firewall again. So this takes the steps of
 * ip_input() that follow the hooks, each through the stack's own function.
 */
static void
ipoption_inet_resume(struct mbuf *m, bool translated)
{
	struct ip *ip = mtod(m, struct ip *);

	if (ipoption_mbuf_is_steered(m)) {
		ip_forward(m, 1);
		return;
	}
	if (ip->ip_hl > sizeof(*ip) >> 2 && ip_dooptions(m, 0) != 0)
		return;

	if (IN_MULTICAST(ntohl(ip->ip_dst.s_addr))) {
		if (ipoption_inet_may_mforward(ip) && ip_mforward != NULL) {
			ipoption_inet_mark_routed(m);
			if (ip_mforward(ip, m->m_pkthdr.rcvif, m, NULL) != 0)
				goto drop;
			KMOD_IPSTAT_INC(ips_forward);
		}
	} else if (!ipoption_inet_is_ours(m)) {
		if (!ipoption_inet_may_forward(ip))
			goto drop;
		ip_forward(m, translated);
		return;
	}
	/* With this flag ip_input() goes straight to local delivery. */
	m->m_flags |= M_FASTFWD_OURS;
	netisr_dispatch(NETISR_IP, m);
	return;
drop:
	KMOD_IPSTAT_INC(ips_cantforward);
	m_freem(m);
}

static int
ipoption_inet_send(struct mbuf *m, const struct ipoption_send *send,
    struct ifnet *ifp)
{
	struct ip_moptions options = { .imo_multicast_vif = -1 };
	struct route ro = { 0 };
	struct sockaddr_in *toward = satosin(&ro.ro_dst);
	struct ip *ip = mtod(m, struct ip *);
	int error;
	bool multicast;

	multicast = IN_MULTICAST(ntohl(ip->ip_dst.s_addr));
	toward->sin_len = sizeof(*toward);
	toward->sin_family = AF_INET;
	toward->sin_addr = ip->ip_dst;
	if ((send->flags & IPOPTION_S_NEXT_HOP) != 0)
		memcpy(&toward->sin_addr, send->next_hop, sizeof(ip->ip_dst));
	if (!multicast || ifp == NULL) {
		/* A lookup cannot be limited to one interface. */
		ro.ro_nh = fib4_lookup(M_GETFIB(m), toward->sin_addr, 0,
		    NHR_REF, 0);
		if (ro.ro_nh == NULL ||
		    (ifp != NULL && ro.ro_nh->nh_aifp != ifp)) {
			RO_NHFREE(&ro);
			m_freem(m);
			return (ENETUNREACH);
		}
		ifp = ro.ro_nh->nh_ifp;
	}
	if (ip->ip_id == 0)
		ip->ip_id = 1 + arc4random_uniform(UINT16_MAX);

	if (multicast) {
		options.imo_multicast_ifp = ifp;
		options.imo_multicast_ttl = ip->ip_ttl;
		STAILQ_INIT(&options.imo_head);
		error = ip_output(m, NULL, NULL, IP_RAWOUTPUT, &options, NULL);
	} else {
		/*
		 * ip_output() sends toward the destination of a route that is
		 * filled in, not toward the packet's, as after "ipfw fwd".
		 */
		error = ip_output(m, NULL, &ro,
		    IP_RAWOUTPUT | IP_ALLOWBROADCAST, NULL, NULL);
	}
	RO_NHFREE(&ro);
	return (error);
}

const struct ipoption_family ipoption_inet = {
	.head = PFIL_INET_NAME,
	.local_head = PFIL_INET_LOCAL_NAME,
	.version = 4,
	.source_at = offsetof(struct ip, ip_src),
	.address_length = sizeof(struct in_addr),
	.netisr = NETISR_IP,
	.min_mtu = IP_MSS,
	.is_transit = ipoption_inet_is_transit,
	.is_looped_back = ipoption_inet_is_looped_back,
	.is_raw = ipoption_inet_is_raw,
	.ipsec_refuses = ipoption_inet_ipsec_refuses,
	.is_local = ipoption_inet_is_local,
	.is_icmp_reply = ipoption_inet_is_icmp_reply,
	.externalize = ipoption_header_checksum,
	.refragment = ipoption_inet_refragment,
	.resume = ipoption_inet_resume,
	.send = ipoption_inet_send,
};
