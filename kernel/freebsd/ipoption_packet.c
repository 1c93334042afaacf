/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* One packet: classifying, holding, copying, replacing and resuming. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/mbuf.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>
#include <net/netisr.h>

#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>

#include <machine/in_cksum.h>

#include "ipoption_var.h"

#define	IPOPTION_CSUM_PENDING	(CSUM_DELAY_DATA | CSUM_DELAY_DATA_IPV6)

/* Whether packets from this interface may be held: it is up and not leaving. */
bool
ipoption_link_alive(struct ifnet *ifp)
{
	return ((if_getflags(ifp) & (IFF_UP | IFF_DYING)) == IFF_UP &&
	    if_getvnet(ifp) == curvnet);
}

/*
 * Whether the ingress interface is still there. Its departure normally evicts
 * the packet, but not if it was brought up again while moving to another VNET.
 */
bool
ipoption_packet_has_link(const struct ipoption_packet *packet)
{
	NET_EPOCH_ASSERT();
	return (ifnet_byindexgen(packet->ifindex, packet->ifgen) ==
	    packet->ifp && if_getvnet(packet->ifp) == curvnet);
}

/* For headers that span mbufs. It reads a copy, and leaves the chain alone. */
static __noinline void
ipoption_packet_classify_split(struct ipoption_packet *packet)
{
	uint8_t small[128], *ip;
	u_int size, version;

	version = packet->pcbinfo->family->version;
	size = version == 4 ? MIN(packet->length, sizeof(small)) :
	    packet->length;
	ip = size <= sizeof(small) ? small : malloc(size, M_IPOPTION, M_NOWAIT);
	if (ip == NULL) {
		ip = small;
		size = sizeof(small);
	}
	m_copydata(packet->m, 0, size, (caddr_t)ip);
	ipoption_classify(ip, size, version, &packet->cls);
	if (ip != small)
		free(ip, M_IPOPTION);
}

/*
 * Returns whether the packet has one of the wanted options; if not, its class
 * may be incomplete. If "wanted" is NULL, any packet is wanted.
 */
bool
ipoption_packet_classify(struct ipoption_packet *packet,
    const struct ipoption_bitmap *wanted)
{
	struct ipoption_class *cls = &packet->cls;
	const uint8_t *ip = mtod(packet->m, const uint8_t *);
	u_int size, version;

	version = packet->pcbinfo->family->version;
	size = MIN((u_int)packet->m->m_len, packet->length);
	if (!ipoption_has_options(ip, packet->length, version))
		ipoption_walk_none(cls);
	else if ((version == 4 || size >= 42) &&
	    ipoption_options_end(ip, version) <= size)
		ipoption_walk(ip, ipoption_options_end(ip, version), version,
		    cls);
	else
		goto split;
	if (wanted != NULL && !ipoption_bitmap_meets(&cls->types, wanted))
		return (false);
	if (ipoption_inspect(ip, size, version, cls) <= size ||
	    size == packet->length)
		return (true);
split:
	ipoption_packet_classify_split(packet);
	return (wanted == NULL || ipoption_bitmap_meets(&cls->types, wanted));
}

/*
 * Parses a fragment. If its headers are too long, or memory is too short to
 * copy them, it is marked as fitting no datagram.
 */
void
ipoption_packet_fragment(const struct ipoption_packet *packet,
    struct ipoption_fragment *fragment)
{
	const uint8_t *ip;
	void *copy;
	u_int size;

	size = MIN(MIN(packet->cls.transport_at, packet->length),
	    IPOPTION_HEAD_MAX);
	ip = ipoption_mbuf_view(packet->m, size, &copy);
	if (ip == NULL) {
		ip = mtod(packet->m, const uint8_t *);
		size = packet->m->m_len;
	}
	ipoption_fragment_parse(ip, size, packet->length,
	    packet->pcbinfo->family->version, fragment);
	fragment->key.ifindex = packet->ifindex;
	free(copy, M_IPOPTION);
}

/* Sets the flow hash and the time, which only packets for a socket need. */
void
ipoption_packet_stamp(struct ipoption_packet *packet)
{
	struct timespec now;

	packet->hash = ipoption_flow_hash(mtod(packet->m, uint8_t *),
	    packet->pcbinfo->family->version, &packet->cls);
	if (packet->time_ns == 0) {
		nanotime(&now);
		packet->time_ns = now.tv_sec * UINT64_C(1000000000) +
		    now.tv_nsec;
	}
}

/* The pseudo-header sum, which an offloading sender leaves as the checksum. */
static uint32_t
ipoption_pseudo_sum(const struct ipoption_packet *packet, const uint8_t *ip)
{
	const struct ipoption_family *family = packet->pcbinfo->family;
	uint32_t sum;
	u_int i;

	sum = packet->cls.protocol + packet->length - packet->cls.transport_at;
	for (i = 0; i < 2U * family->address_length; i += 2)
		sum += ipoption_get16(ip + family->source_at + i);
	sum = (sum & 0xffff) + (sum >> 16);
	return ((sum + (sum >> 16)) & 0xffff);
}

/*
 * Computes the checksums that were left for an interface to offload, in m: the
 * packet's mbuf or a copy. A loopback marks them valid without computing them.
 */
static void
ipoption_packet_checksum(const struct ipoption_packet *packet, struct mbuf *m)
{
	const struct ipoption_class *cls = &packet->cls;
	uint32_t flags = packet->m->m_pkthdr.csum_flags;
	uint16_t sum;
	u_int at;

	if ((flags & CSUM_IP) != 0 && packet->pcbinfo->family->version == 4) {
		ipoption_header_checksum(mtod(m, uint8_t *));
		m->m_pkthdr.csum_flags &= ~CSUM_IP;
	}

	if ((flags & (IPOPTION_CSUM_PENDING | CSUM_DATA_VALID)) == 0 ||
	    (cls->flags & IPOPTION_C_FRAGMENT) != 0)
		return;
	if (cls->protocol == IPPROTO_TCP)
		at = cls->transport_at + offsetof(struct tcphdr, th_sum);
	else if (cls->protocol == IPPROTO_UDP)
		at = cls->transport_at + offsetof(struct udphdr, uh_sum);
	else
		return;
	if (at + sizeof(sum) > packet->length)
		return;
	m_copydata(m, at, sizeof(sum), (caddr_t)&sum);
	if ((flags & IPOPTION_CSUM_PENDING) == 0 && (m == packet->m ||
	    ntohs(sum) != ipoption_pseudo_sum(packet, mtod(m, uint8_t *))))
		return;
	sum = in_cksum_skip(m, packet->length, cls->transport_at);
	if (sum == 0 && cls->protocol == IPPROTO_UDP)
		sum = 0xffff;
	m_copyback(m, at, sizeof(sum), (caddr_t)&sum);
	m->m_pkthdr.csum_flags &= ~IPOPTION_CSUM_PENDING;
}

/* Prepares a packet to be held. This may replace its mbuf. */
void
ipoption_packet_hold(struct ipoption_packet *packet)
{
	packet->flags &= ~IPOPTION_P_FAILED;
	if (!ipoption_mbuf_own(&packet->m))
		packet->flags |= IPOPTION_P_FAILED;
	ipoption_packet_stamp(packet);
	ipoption_packet_checksum(packet, packet->m);
}

/* Copies the packet as it would be on a wire, without tags or mbuf flags. */
struct mbuf *
ipoption_packet_copy(const struct ipoption_packet *packet)
{
	struct mbuf *m;

	m = ipoption_mbuf_alloc(packet->length, M_NOWAIT);
	if (m == NULL)
		return (NULL);
	ipoption_mbuf_copy(m, 0, packet->m, 0, packet->length);
	packet->pcbinfo->family->externalize(mtod(m, uint8_t *));
	ipoption_packet_checksum(packet, m);
	return (m);
}

/*
 * Whether the input firewall's decision on packet a also holds for b, its
 * replacement. It does not if b adds a source route, which can lead anywhere.
 */
static bool
ipoption_packet_same_flow(const struct ipoption_packet *a,
    const struct ipoption_packet *b)
{
	const uint8_t *ip_a, *ip_b;
	void *copy_a, *copy_b;
	u_int version = a->pcbinfo->family->version;
	bool same;

	if (a->cls.route_at == 0 && b->cls.route_at != 0)
		return (false);
	ip_a = ipoption_mbuf_view(a->m, ipoption_flow_span(a->length, &a->cls),
	    &copy_a);
	ip_b = ipoption_mbuf_view(b->m, ipoption_flow_span(b->length, &b->cls),
	    &copy_b);
	same = ip_a != NULL && ip_b != NULL && ipoption_flow_equal(
	    ipoption_flow_of(ip_a, a->length, version, &a->cls),
	    ipoption_flow_of(ip_b, b->length, version, &b->cls));
	free(copy_a, M_IPOPTION);
	free(copy_b, M_IPOPTION);
	return (same);
}

/* Replaces the packet's bytes with m, which has a valid header. */
void
ipoption_packet_replace(struct ipoption_packet *packet, struct mbuf *m)
{
	const struct ipoption_family *family = packet->pcbinfo->family;
	struct ipoption_packet old = *packet;
	struct m_tag *tag;
	struct mbuf *origin;
	caddr_t data;

	packet->m = m;
	packet->fragments = NULL;
	packet->length = m->m_pkthdr.len;
	ipoption_packet_classify(packet, NULL);
	if ((packet->flags & IPOPTION_P_WHOLE) != 0)
		packet->cls.fragment_protocol = old.cls.fragment_protocol;

	/* pf would fragment it again by offsets that may no longer be right. */
	origin = old.fragments != NULL ? old.fragments : old.m;
	tag = m_tag_find(origin, PACKET_TAG_PF_REASSEMBLED, NULL);
	if (tag != NULL) {
		m_tag_delete(origin, tag);
		if (family->version == 6)
			packet->fragment_size = family->min_mtu;
	}

	if (ipoption_packet_same_flow(&old, packet)) {
		data = m->m_data;
		m_move_pkthdr(m, origin);
		m->m_data = data;
		m->m_flags &= ~M_RDONLY;
		m->m_pkthdr.len = packet->length;
		m->m_pkthdr.csum_flags = 0;
	} else {
		m->m_pkthdr.rcvif = packet->ifp;
		M_SETFIB(m, if_getfib(packet->ifp));
		packet->flags |= IPOPTION_P_REFILTER;
	}
	ipoption_packet_free(&old);
	packet->flags |= IPOPTION_P_CHANGED;
}

/* Feeds a changed packet to the input firewalls again, but not to sockets. */
static void
ipoption_refilter(const struct ipoption_family *family, struct mbuf *m)
{
	struct m_tag *tag;

	tag = m_tag_alloc(MTAG_IPOPTION, IPOPTION_TAG_DECIDED, 0, M_NOWAIT);
	if (tag == NULL) {
		m_freem(m);
		return;
	}
	m_tag_prepend(m, tag);
	netisr_dispatch(family->netisr, m);
}

/*
 * Gives the packet back to the stack. A reassembled one that nobody changed
 * leaves as its original fragments, in their order of arrival.
 */
void
ipoption_packet_resume(struct ipoption_packet *packet)
{
	const struct ipoption_family *family = packet->pcbinfo->family;
	struct mbuf *list, *m;

	if (packet->fragments != NULL) {
		m_freem(packet->m);
		list = packet->fragments;
	} else if (packet->fragment_size != 0 && packet->m != NULL &&
	    packet->length > packet->fragment_size &&
	    (packet->cls.flags & IPOPTION_C_FRAGMENT) == 0)
		list = family->refragment(packet);
	else
		list = packet->m;

	while ((m = list) != NULL) {
		list = m->m_nextpkt;
		m->m_nextpkt = NULL;
		if ((packet->flags & IPOPTION_P_REFILTER) != 0)
			ipoption_refilter(family, m);
		else
			family->resume(m,
			    (packet->flags & IPOPTION_P_TRANSLATED) != 0);
	}
}

void
ipoption_packet_free(struct ipoption_packet *packet)
{
	m_freem(packet->m);
	ipoption_mbuf_free_list(packet->fragments);
}
