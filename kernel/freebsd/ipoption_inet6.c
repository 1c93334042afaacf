/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * IPv6: what is transit, what follows the pfil hooks, and sending.
 *
 * The transit hook runs before the stack writes the zone into a link-local
 * address, and the local hook after.
 */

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
#include <netinet/in_var.h>
#include <netinet/ip6.h>
#include <netinet6/in6_fib.h>
#include <netinet6/ip6_var.h>
#include <netinet6/ip6_mroute.h>
#include <netinet6/scope6_var.h>

#include <netipsec/ipsec_support.h>

#include "ipoption_var.h"
#include "ipoption_compat.h"

/* The stack exports it, but declares it in no header. */
extern ip6proto_input_t *ip6_protox[];

/* Where the hop-by-hop header ends. Its length may be in a later mbuf. */
static u_int
ipoption_inet6_options_end(const struct mbuf *m)
{
	uint8_t units;

	m_copydata(m, 41, 1, (caddr_t)&units);
	return (48 + units * 8);
}

/* Whether the destination is one of the node's unicast addresses. */
static bool
ipoption_inet6_is_ours(struct mbuf *m)
{
	struct in6_addr destination = mtod(m, struct ip6_hdr *)->ip6_dst;

	if (IN6_IS_ADDR_LINKLOCAL(&destination))
		in6_setscope(&destination, m->m_pkthdr.rcvif, NULL);
	return (in6_localip(&destination));
}

/*
 * A router keeps any packet with MLD's router alert value for itself. If there
 * are several alerts, the stack goes by the last but our class has the first.
 */
static bool
ipoption_inet6_has_mld_alert(const struct ipoption_packet *packet)
{
	uint8_t option[4];
	u_int at, end, value;

	if ((packet->cls.flags & IPOPTION_C_ALERT_VALUE) == 0 ||
	    packet->cls.alert != IP6OPT_RTALERT_MLD)
		return (false);
	end = ipoption_inet6_options_end(packet->m);
	value = IP6OPT_RTALERT_MLD;
	for (at = packet->cls.alert_at; at + sizeof(option) <= end;
	    at += option[0] == IP6OPT_PAD1 ? 1 : 2 + option[1]) {
		m_copydata(packet->m, at, sizeof(option), (caddr_t)option);
		if (option[0] == IP6OPT_ROUTER_ALERT)
			value = ipoption_get16(option + 2);
	}
	return (value == IP6OPT_RTALERT_MLD);
}

/* Follows the decisions of ip6_input() after the hooks, in its order. */
static bool
ipoption_inet6_is_transit(const struct ipoption_packet *packet)
{
	struct mbuf *m = packet->m;
	struct ip6_hdr *ip6 = mtod(m, struct ip6_hdr *);

	if ((packet->cls.flags & IPOPTION_C_MEMBERSHIP) != 0 ||
	    (m->m_flags & M_FASTFWD_OURS) != 0 ||
	    ipoption_inet6_options_end(m) > packet->length)
		return (false);
	if (ipoption_mbuf_is_steered(m))
		return (true);
	if (!ipoption_freebsd_addresses6_acceptable((uint8_t *)ip6) ||
	    (ipoption_has_loopback6((uint8_t *)ip6) &&
	    (if_getflags(packet->ifp) & IFF_LOOPBACK) == 0))
		return (false);
	if (IN6_IS_ADDR_MULTICAST(&ip6->ip6_dst))
		return (IPOPTION_MROUTING6 &&
		    IPV6_ADDR_MC_SCOPE(&ip6->ip6_dst) >
		    IPV6_ADDR_SCOPE_LINKLOCAL);
	return (V_ip6_forwarding != 0 && !ipoption_inet6_is_ours(m) &&
	    !ipoption_inet6_has_mld_alert(packet) &&
	    (m->m_flags & (M_BCAST | M_MCAST)) == 0 &&
	    !IN6_IS_ADDR_UNSPECIFIED(&ip6->ip6_src));
}

static bool
ipoption_inet6_is_looped_back(struct mbuf *m)
{
	return ((m->m_flags & M_LOOP) != 0 &&
	    IN6_IS_ADDR_MULTICAST(&mtod(m, struct ip6_hdr *)->ip6_dst));
}

static bool
ipoption_inet6_is_raw(uint8_t protocol)
{
	return (ip6_protox[protocol] == rip6_input);
}

static bool
ipoption_inet6_ipsec_refuses(const struct mbuf *m __unused)
{
#if defined(IPSEC) || defined(IPSEC_SUPPORT)
	if (IPSEC_ENABLED(ipv6))
		return (IPSEC_CHECK_POLICY(ipv6, __DECONST(struct mbuf *, m),
		    NULL) != 0);
#endif
	return (false);
}

/* The stack passes all multicast up, and lets the protocols choose. */
static bool
ipoption_inet6_is_local(const struct ipoption_packet *packet)
{
	struct sockaddr_in6 group = {
		.sin6_len = sizeof(group),
		.sin6_family = AF_INET6,
		.sin6_addr = mtod(packet->m, struct ip6_hdr *)->ip6_dst,
	};

	return (!IN6_IS_ADDR_MULTICAST(&group.sin6_addr) ||
	    ((packet->cls.flags & IPOPTION_C_MEMBERSHIP) != 0 &&
	    V_ip6_forwarding != 0) ||
	    if_findmulti(packet->ifp, (struct sockaddr *)&group) != NULL);
}

static void
ipoption_inet6_externalize(uint8_t *header)
{
	in6_clearscope(&((struct ip6_hdr *)header)->ip6_src);
	in6_clearscope(&((struct ip6_hdr *)header)->ip6_dst);
}

/* Unlike ip6_fragment(), this keeps each fragment's headers in one mbuf. */
static struct mbuf *
ipoption_inet6_refragment(const struct ipoption_packet *packet)
{
	struct ipoption_chain chain, repeated;
	struct mbuf *list, *m, **tail;
	const uint8_t *ip = mtod(packet->m, const uint8_t *);
	uint32_t id;
	u_int at, data_at, length, size, step;

	size = MIN(packet->m->m_len, IPOPTION_HEAD_MAX);
	chain = ipoption_chain_walk(ip, size, &repeated);
	data_at = repeated.at + IPOPTION_FRAGMENT_HEADER;
	if (ip[chain.next_at] == IPPROTO_FRAGMENT || data_at > size ||
	    data_at + 8 > packet->fragment_size)
		return (packet->m);
	id = packet->fragment_id != 0 ? packet->fragment_id : ip6_randomid();
	step = rounddown2(packet->fragment_size - data_at, 8);

	list = NULL;
	tail = &list;
	for (at = repeated.at; at < packet->length; at += length) {
		length = MIN(step, packet->length - at);
		size = data_at + length;
		m = *tail = ipoption_mbuf_alloc(size, M_NOWAIT);
		if (m == NULL || m_dup_pkthdr(m, packet->m, M_NOWAIT) == 0) {
			IP6STAT_INC(ip6s_odropped);
			ipoption_mbuf_free_list(list);
			list = NULL;
			break;
		}
		tail = &m->m_nextpkt;
		m->m_pkthdr.len = size;
		ipoption_mbuf_copy(m, 0, packet->m, 0, repeated.at);
		ipoption_mbuf_copy(m, data_at, packet->m, at, length);
		ipoption_fragment_header_put(mtod(m, uint8_t *), repeated, id,
		    at - repeated.at, at + length == packet->length);
		ipoption_header_finish(mtod(m, uint8_t *), size, 6);
	}
	m_freem(packet->m);
	return (list);
}

/* Returns NULL if the options have consumed the packet. */
static struct mbuf *
ipoption_inet6_do_options(struct mbuf *m, uint32_t *alert)
{
	uint32_t jumbo_length = 0;
	int end = ipoption_inet6_options_end(m);

	if (m->m_len < end && (m = m_pullup(m, end)) == NULL) {
		IP6STAT_INC(ip6s_exthdrtoolong);
		return (NULL);
	}
	return (ip6_process_hopopts(m, mtodo(m, 42), end - 42, alert,
	    &jumbo_length) < 0 ? NULL : m);
}

/* The steps of ip6_input() after the hooks; see ipoption_inet_resume(). */
static void
ipoption_inet6_resume(struct mbuf *m, bool translated)
{
	struct ifnet *ifp = m->m_pkthdr.rcvif;
	struct ip6_hdr *ip6 = mtod(m, struct ip6_hdr *);
	uint32_t alert = ~0U;
	int excess;

	if (ipoption_mbuf_is_steered(m)) {
		ip6_forward(m, 1);
		return;
	}
	if (IN6_IS_ADDR_MULTICAST(&ip6->ip6_dst) || ipoption_inet6_is_ours(m))
		goto ours;
	if (V_ip6_forwarding == 0 ||
	    in6_setscope(&ip6->ip6_src, ifp, NULL) != 0 ||
	    in6_setscope(&ip6->ip6_dst, ifp, NULL) != 0) {
		IP6STAT_INC(ip6s_cantforward);
		m_freem(m);
		return;
	}
	if (ip6->ip6_nxt == IPPROTO_HOPOPTS) {
		m = ipoption_inet6_do_options(m, &alert);
		if (m == NULL)
			return;
		ip6 = mtod(m, struct ip6_hdr *);
	}
	if (alert == IP6OPT_RTALERT_MLD) {
		ipoption_inet6_externalize((uint8_t *)ip6);
		goto ours;
	}
	excess = m->m_pkthdr.len - sizeof(*ip6) - ntohs(ip6->ip6_plen);
	if (excess > 0)
		m_adj(m, -excess);
	ip6_forward(m, translated);
	return;
ours:
	/* ip6_input() then skips the hooks, but still routes multicast. */
	m->m_flags |= M_FASTFWD_OURS;
	netisr_dispatch(NETISR_IPV6, m);
}

static void
ipoption_control_add(struct mbuf *control, int type, const void *data,
    u_int size)
{
	struct cmsghdr *header = mtodo(control, control->m_len);

	header->cmsg_len = CMSG_LEN(size);
	header->cmsg_level = IPPROTO_IPV6;
	header->cmsg_type = type;
	memcpy(CMSG_DATA(header), data, size);
	control->m_len += CMSG_SPACE(size);
}

/* Where a new packet leaves. */
struct ipoption_egress {
	struct sockaddr_in6 hop;	/* if .sin6_len is set */
	struct ifnet	*ifp;
	u_int		mtu;
	bool		chosen;		/* ip6_output() must be told of it */
};

/* Finds the neighbour that leads to an address, and its interface. */
static int
ipoption_inet6_route(struct ipoption_egress *egress, struct in6_addr toward,
    u_int fibnum)
{
	struct in6_addr address;
	struct nhop_object *nh;
	uint32_t zone;

	if (IN6_IS_SCOPE_LINKLOCAL(&toward) &&
	    (egress->ifp == NULL ||
	    in6_setscope(&toward, egress->ifp, NULL) != 0))
		return (EINVAL);
	in6_splitscope(&toward, &address, &zone);
	/* A lookup cannot be limited to one interface. */
	nh = fib6_lookup(fibnum, &address, zone, NHR_NONE, 0);
	if (nh == NULL || (egress->ifp != NULL && nh->nh_aifp != egress->ifp))
		return (ENETUNREACH);
	egress->ifp = nh->nh_aifp;
	egress->mtu = nh->nh_mtu;
	egress->hop.sin6_family = AF_INET6;
	egress->hop.sin6_addr = (nh->nh_flags & NHF_GATEWAY) != 0 ?
	    nh->gw6_sa.sin6_addr : toward;
	return (sa6_recoverscope(&egress->hop));
}

/* Completes the egress, and writes its zone into the packet's addresses. */
static int
ipoption_inet6_egress(struct ipoption_egress *egress, struct mbuf *m,
    const struct ipoption_send *send)
{
	struct ip6_hdr *ip6 = mtod(m, struct ip6_hdr *);
	struct in6_addr toward = ip6->ip6_dst;
	int error;
	bool multicast = IN6_IS_ADDR_MULTICAST(&ip6->ip6_dst);

	if (IN6_IS_ADDR_MULTICAST(&ip6->ip6_src))
		return (EBADMSG);
	if ((send->flags & IPOPTION_S_NEXT_HOP) != 0) {
		memcpy(&toward, send->next_hop, sizeof(toward));
		egress->hop.sin6_len = multicast ? 0 : sizeof(egress->hop);
	}
	egress->chosen = multicast || egress->ifp != NULL ||
	    egress->hop.sin6_len != 0;
	if (multicast && egress->ifp != NULL)
		egress->mtu = if_getmtu(egress->ifp);
	else if ((error = ipoption_inet6_route(egress, toward,
	    M_GETFIB(m))) != 0)
		return (error);
	if ((IN6_IS_SCOPE_LINKLOCAL(&ip6->ip6_src) &&
	    in6_setscope(&ip6->ip6_src, egress->ifp, NULL) != 0) ||
	    ((multicast || IN6_IS_SCOPE_LINKLOCAL(&ip6->ip6_dst)) &&
	    in6_setscope(&ip6->ip6_dst, egress->ifp, NULL) != 0))
		return (EINVAL);
	return (0);
}

/* ip6_pktopts differs between versions, so fill it from control messages. */
static int
ipoption_inet6_options(struct ip6_pktopts *options,
    const struct ipoption_egress *egress)
{
	struct in6_pktinfo info = { .ipi6_ifindex = if_getindex(egress->ifp) };
	struct mbuf *control;
	int error;

	control = m_get(M_NOWAIT, MT_CONTROL);
	if (control == NULL)
		return (ENOBUFS);
	ipoption_control_add(control, IPV6_PKTINFO, &info, sizeof(info));
	if (egress->hop.sin6_len != 0)
		ipoption_control_add(control, IPV6_NEXTHOP, &egress->hop,
		    sizeof(egress->hop));
	error = ip6_setpktopts(control, options, NULL, NULL, IPPROTO_RAW);
	m_freem(control);
	return (error);
}

/* Consumes a list of packets, and stops at the first that fails. */
static int
ipoption_inet6_output(struct mbuf *list, const struct ipoption_egress *egress)
{
	struct ip6_moptions multicast = { .im6o_multicast_ifp = egress->ifp };
	struct ip6_pktopts options;
	struct route_in6 ro = { 0 };
	struct mbuf *m;
	int error;

	STAILQ_INIT(&multicast.im6o_head);
	ip6_initpktopts(&options);
	multicast.im6o_multicast_hlim = mtod(list, struct ip6_hdr *)->ip6_hlim;
	error = egress->chosen ? ipoption_inet6_options(&options, egress) : 0;
	options.ip6po_flags |= IP6PO_DONTFRAG;
	while (error == 0 && (m = list) != NULL) {
		list = m->m_nextpkt;
		m->m_nextpkt = NULL;
		error = ip6_output(m, &options, &ro, IPV6_UNSPECSRC, &multicast,
		    NULL, NULL);
	}
	ipoption_mbuf_free_list(list);
	ip6_clearpktopts(&options, -1);
	RO_NHFREE(&ro);
	return (error);
}

/*
 * We fragment the packet ourselves. ip6_output() repeats the hop-by-hop header
 * in each fragment only if it is given as an option, and in that case it writes
 * to the header's mbuf after a firewall may have freed it.
 */
static int
ipoption_inet6_send(struct mbuf *m, const struct ipoption_send *send,
    struct ifnet *ifp)
{
	struct ipoption_packet packet = { .m = m, .length = send->length };
	struct ipoption_egress egress = { .ifp = ifp };
	int error;

	error = ipoption_inet6_egress(&egress, m, send);
	if (error != 0) {
		m_freem(m);
		return (error);
	}
	packet.fragment_size = MAX(egress.mtu, IPV6_MMTU);
	if (packet.length > packet.fragment_size)
		m = ipoption_inet6_refragment(&packet);
	return (m != NULL ? ipoption_inet6_output(m, &egress) : ENOBUFS);
}

const struct ipoption_family ipoption_inet6 = {
	.head = PFIL_INET6_NAME,
	.local_head = PFIL_INET6_LOCAL_NAME,
	.version = 6,
	.source_at = offsetof(struct ip6_hdr, ip6_src),
	.address_length = sizeof(struct in6_addr),
	.netisr = NETISR_IPV6,
	.min_mtu = IPV6_MMTU,
	.is_transit = ipoption_inet6_is_transit,
	.is_looped_back = ipoption_inet6_is_looped_back,
	.is_raw = ipoption_inet6_is_raw,
	.ipsec_refuses = ipoption_inet6_ipsec_refuses,
	.is_local = ipoption_inet6_is_local,
	.externalize = ipoption_inet6_externalize,
	.refragment = ipoption_inet6_refragment,
	.resume = ipoption_inet6_resume,
	.send = ipoption_inet6_send,
};
