/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * The pfil hooks.
 *
 *   ip_input -> [origin] firewalls [transit] -> options -> ip_forward
 *                                                  |
 *                                     firewalls [local] -> protocols
 *   protocols -> ip_output -> firewalls [output]
 */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/mbuf.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>
#include <net/if_private.h>
#include <net/if_types.h>

#include <netinet/in.h>
#include <netinet/ip_var.h>

#include "ipoption_var.h"

/* A packet that no socket wants costs only this test and the next. */
static inline bool
ipoption_mbuf_has_options(const struct ipoption_pcbinfo *pcbinfo,
    const struct mbuf *m)
{
	return (__predict_false(ipoption_has_options(mtod(m, const uint8_t *),
	    m->m_pkthdr.len, pcbinfo->family->version)));
}

/* Whether a socket may want the packet for its protocol. */
static inline bool
ipoption_mbuf_has_protocol(const struct ipoption_pcbinfo *pcbinfo,
    const struct ipoption_table *table, const struct mbuf *m)
{
	return (__predict_false(IPOPTION_SET_HAS(table->protocols,
	    mtod(m, const uint8_t *)[pcbinfo->family->version == 4 ? 9 : 6])));
}

/* Returns false for an IPv6 packet that is cut short or is a jumbogram. */
static bool
ipoption_packet_init(struct ipoption_packet *packet,
    struct ipoption_pcbinfo *pcbinfo, struct mbuf *m, struct ifnet *ifp,
    uint8_t direction)
{
	const uint8_t *ip = mtod(m, const uint8_t *);

	*packet = (struct ipoption_packet){
		.pcbinfo = pcbinfo,
		.m = m,
		.ifp = ifp,
		.turn = UINT64_MAX,
		.length = pcbinfo->family->version == 4 ?
		    ipoption_get16(ip + 2) : ipoption_get16(ip + 4) + 40,
		.ifindex = if_getindex(ifp),
		.ifgen = if_getidxgen(ifp),
		.direction = direction,
	};
	return (packet->length <= (u_int)m->m_pkthdr.len &&
	    (pcbinfo->family->version == 4 || packet->length > 40 ||
	    ip[6] != IPPROTO_HOPOPTS));
}

static const uint8_t *
ipoption_destination(const struct ipoption_family *family, struct mbuf *m)
{
	return (mtodo(m, family->source_at + family->address_length));
}

/*
 * The stack sends no redirect if a firewall has changed the destination. To do
 * the same after a hold, we note the destination before the firewalls run.
 */
static pfil_return_t
ipoption_hook_origin(struct mbuf **mp, struct ifnet *ifp __unused,
    int flags __unused, void *arg, struct inpcb *inp __unused)
{
	struct ipoption_pcbinfo *pcbinfo = arg;
	const struct ipoption_family *family = pcbinfo->family;
	struct m_tag *tag;

	if (!ipoption_mbuf_has_options(pcbinfo, *mp) ||
	    m_tag_locate(*mp, MTAG_IPOPTION, IPOPTION_TAG_ORIGIN, NULL) != NULL)
		return (PFIL_PASS);
	tag = m_tag_alloc(MTAG_IPOPTION, IPOPTION_TAG_ORIGIN,
	    family->address_length, M_NOWAIT);
	if (tag != NULL) {
		memcpy(tag + 1, ipoption_destination(family, *mp),
		    family->address_length);
		m_tag_prepend(*mp, tag);
	}
	return (PFIL_PASS);
}

static bool
ipoption_was_translated(const struct ipoption_family *family, struct mbuf *m)
{
	struct m_tag *tag;
	bool translated;

	tag = m_tag_locate(m, MTAG_IPOPTION, IPOPTION_TAG_ORIGIN, NULL);
	if (tag == NULL)
		return (false);
	translated = tag->m_tag_len == family->address_length &&
	    memcmp(tag + 1, ipoption_destination(family, m),
	    family->address_length) != 0;
	m_tag_delete(m, tag);
	return (translated);
}

/*
 * if_bridge(4) and enc(4) also run these hooks, on packets that are not being
 * routed. A packet that is routed off a bridge arrives on the bridge itself.
 */
static bool
ipoption_is_routing(struct mbuf *m, struct ifnet *ifp)
{
	return (ifp == m->m_pkthdr.rcvif && ifp->if_bridge == NULL &&
	    if_gettype(ifp) != IFT_ENC);
}

static pfil_return_t
ipoption_hook_transit(struct mbuf **mp, struct ifnet *ifp, int flags __unused,
    void *arg, struct inpcb *inp __unused)
{
	struct ipoption_packet packet;
	struct ipoption_pcbinfo *pcbinfo = arg;
	const struct ipoption_family *family = pcbinfo->family;
	struct ipoption_table *table = ipoption_table_get(pcbinfo);
	struct m_tag *decided;
	enum ipoption_fate fate;
	bool by_protocol, options, translated;

	options = ipoption_mbuf_has_options(pcbinfo, *mp);
	by_protocol = ipoption_mbuf_has_protocol(pcbinfo, table, *mp);
	if (!options && !by_protocol)
		return (PFIL_PASS);
	translated = ipoption_was_translated(family, *mp);
	decided = m_tag_locate(*mp, MTAG_IPOPTION, IPOPTION_TAG_DECIDED, NULL);
	if (decided != NULL)
		m_tag_delete(*mp, decided);

	if (!ipoption_is_routing(*mp, ifp) ||
	    !ipoption_packet_init(&packet, pcbinfo, *mp, ifp,
	    IPOPTION_TRANSIT) ||
	    !ipoption_packet_classify(&packet,
	    by_protocol ? NULL : &table->transit))
		return (PFIL_PASS);
	if ((packet.cls.flags & IPOPTION_C_MEMBERSHIP) != 0) {
		packet.direction = IPOPTION_IN;
		if (by_protocol && (if_getflags(ifp) & IFF_LOOPBACK) == 0 &&
		    !family->is_looped_back(*mp) && decided == NULL)
			ipoption_copy(table, &packet, IPOPTION_WANT_MEMBERSHIP);
		return (PFIL_PASS);
	}
	if (!options || !family->is_transit(&packet) ||
	    family->is_looped_back(*mp) || decided != NULL)
		return (PFIL_PASS);
	if (translated)
		packet.flags |= IPOPTION_P_TRANSLATED;

	ipoption_copy(table, &packet, IPOPTION_WANT_COPY);
	fate = ipoption_intercept(table, &packet);
	*mp = fate == IPOPTION_PASS ? packet.m : NULL;
	if (fate != IPOPTION_DISCARD)
		return (fate == IPOPTION_PASS ? PFIL_PASS : PFIL_CONSUMED);
	m_freem(packet.m);
	return (PFIL_DROPPED);
}

/* The stack checks IPsec policy after our hook, too late to stop a copy. */
static bool
ipoption_ipsec_refuses(const struct ipoption_packet *packet)
{
	const struct ipoption_class *cls = &packet->cls;

	return ((cls->flags & IPOPTION_C_LATER) == 0 &&
	    cls->protocol != IPPROTO_ESP && cls->protocol != IPPROTO_AH &&
	    cls->protocol != IPPROTO_IPCOMP &&
	    packet->pcbinfo->family->ipsec_refuses(packet->m));
}

/* For packets to the node, before reassembly. pfil runs it as lo0 output. */
static pfil_return_t
ipoption_hook_local(struct mbuf **mp, struct ifnet *ifp __unused,
    int flags __unused, void *arg, struct inpcb *inp __unused)
{
	struct ipoption_packet packet;
	struct ipoption_pcbinfo *pcbinfo = arg;
	const struct ipoption_family *family = pcbinfo->family;
	struct ipoption_table *table = ipoption_table_get(pcbinfo);
	struct mbuf *m = *mp;
	bool fragment4, by_protocol;

	/* An IPv4 fragment may lack the options of its datagram. */
	fragment4 = family->version == 4 &&
	    (ipoption_get16(mtod(m, uint8_t *) + 6) & 0x3fff) != 0 &&
	    ipoption_bitmap_meets(&table->local, &table->local);
	if ((!fragment4 && !ipoption_mbuf_has_options(pcbinfo, m) &&
	    !ipoption_mbuf_has_protocol(pcbinfo, table, m)) ||
	    !ipoption_packet_init(&packet, pcbinfo, m, m->m_pkthdr.rcvif,
	    IPOPTION_IN))
		return (PFIL_PASS);
	ipoption_packet_classify(&packet, NULL);
	by_protocol = IPOPTION_SET_HAS(table->protocols, packet.cls.protocol);
	if ((!fragment4 && !by_protocol &&
	    !ipoption_bitmap_meets(&packet.cls.types, &table->local)) ||
	    !family->is_local(&packet) ||
	    (by_protocol && ipoption_ipsec_refuses(&packet)))
		return (PFIL_PASS);

	/*
	 * The stack would answer a listener's protocol as unreachable, but
	 * never answers a broadcast. Raw sockets ignore the flag.
	 */
	if (by_protocol && family->is_raw(packet.cls.protocol) &&
	    ipoption_table_next(table, &packet, IPOPTION_WANT_LISTEN,
	    UINT64_MAX) != NULL)
		m->m_flags |= M_BCAST;
	if ((packet.cls.flags & IPOPTION_C_FRAGMENT) != 0)
		ipoption_copy_fragment(&packet);
	else
		ipoption_copy(table, &packet, IPOPTION_WANT_COPY);
	return (PFIL_PASS);
}

/*
 * Whether the packet is the node's own. Not every version sets PFIL_FWD, and a
 * bridge never does, so we also go by rcvif. Of the node's own packets only
 * ICMP replies have one, because they reuse the mbuf of the request.
 */
static bool
ipoption_is_sending(struct ipoption_packet *packet, int flags)
{
	const struct ipoption_family *family = packet->pcbinfo->family;
	const struct mbuf *m = packet->m;

	if ((flags & PFIL_FWD) != 0 || packet->ifp->if_bridge != NULL ||
	    if_gettype(packet->ifp) == IFT_ENC)
		return (false);
	return (m->m_pkthdr.rcvif == NULL ||
	    (family->is_icmp_reply != NULL && family->is_icmp_reply(m)));
}

static pfil_return_t
ipoption_hook_output(struct mbuf **mp, struct ifnet *ifp, int flags, void *arg,
    struct inpcb *inp __unused)
{
	struct ipoption_packet packet;
	struct ipoption_pcbinfo *pcbinfo = arg;
	struct ipoption_table *table = ipoption_table_get(pcbinfo);
	struct m_tag *tag;
	bool by_protocol;

	by_protocol = ipoption_mbuf_has_protocol(pcbinfo, table, *mp);
	if (!by_protocol && !ipoption_mbuf_has_options(pcbinfo, *mp))
		return (PFIL_PASS);
	if (!ipoption_packet_init(&packet, pcbinfo, *mp, ifp, IPOPTION_OUT) ||
	    !ipoption_is_sending(&packet, flags) ||
	    !ipoption_packet_classify(&packet,
	    by_protocol ? NULL : &table->local) ||
	    ipoption_table_next(table, &packet, IPOPTION_WANT_COPY,
	    UINT64_MAX) == NULL)
		return (PFIL_PASS);

	/* A packet that a firewall reroutes comes here twice. Copy it once. */
	if (((*mp)->m_flags & (M_IP_NEXTHOP | M_FASTFWD_OURS)) ==
	    M_IP_NEXTHOP ||
	    m_tag_locate(*mp, MTAG_IPOPTION, IPOPTION_TAG_COPIED, NULL) != NULL)
		return (PFIL_PASS);
	tag = m_tag_alloc(MTAG_IPOPTION, IPOPTION_TAG_COPIED, 0, M_NOWAIT);
	if (tag != NULL)
		m_tag_prepend(*mp, tag);
	ipoption_copy(table, &packet, IPOPTION_WANT_COPY);
	return (PFIL_PASS);
}

/*
 * PFIL_APPEND means "behind the others" for input and "ahead" for output. The
 * firewalls never use it, so the transit hook stays last when they come later.
 */
static const struct {
	pfil_mbuf_chk_t	check;
	const char	*names[2];
	int		flags;
	bool		local;
} ipoption_hooks[IPOPTION_HOOKS] = {
	{ ipoption_hook_transit, { "transit", "transit6" },
	    PFIL_IN | PFIL_APPEND, false },
	{ ipoption_hook_origin, { "origin", "origin6" }, PFIL_IN, false },
	{ ipoption_hook_local, { "local", "local6" }, PFIL_OUT, true },
	{ ipoption_hook_output, { "output", "output6" }, PFIL_OUT, false },
};

int
ipoption_hooks_add(struct ipoption_pcbinfo *pcbinfo)
{
	const struct ipoption_family *family = pcbinfo->family;
	bool inet6 = family->version == 6;
	int error, i;

	for (error = i = 0; error == 0 && i < IPOPTION_HOOKS; i++) {
		pcbinfo->hooks[i] = pfil_add_hook(&(struct pfil_hook_args){
			.pa_version = PFIL_VERSION,
			.pa_flags = PFIL_DIR(ipoption_hooks[i].flags),
			.pa_type = inet6 ? PFIL_TYPE_IP6 : PFIL_TYPE_IP4,
			.pa_mbuf_chk = ipoption_hooks[i].check,
			.pa_ruleset = pcbinfo,
			.pa_modname = "ipoption",
			.pa_rulname = ipoption_hooks[i].names[inet6],
		});
		error = pfil_link(&(struct pfil_link_args){
			.pa_version = PFIL_VERSION,
			.pa_flags = ipoption_hooks[i].flags | PFIL_HOOKPTR,
			.pa_headname = ipoption_hooks[i].local ?
			    family->local_head : family->head,
			.pa_hook = pcbinfo->hooks[i],
		});
	}
	return (error);
}

void
ipoption_hooks_remove(struct ipoption_pcbinfo *pcbinfo)
{
	int i;

	for (i = IPOPTION_HOOKS - 1; i >= 0; i--)
		if (pcbinfo->hooks[i] != NULL)
			pfil_remove_hook(pcbinfo->hooks[i]);
}
