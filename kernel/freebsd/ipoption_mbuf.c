/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Allocating and copying mbufs, and making them safe to hold. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/mbuf.h>
#include <sys/uio.h>

#include <netinet/in.h>

#include "ipoption_var.h"

_Static_assert(MJUMPAGESIZE >= IPOPTION_HEAD_MAX,
    "the first mbuf of a long chain must hold all the headers");

/* Allocates a packet of that length, with undefined content. */
struct mbuf *
ipoption_mbuf_alloc(u_int length, int how)
{
	struct mbuf *head, *m;

	if (max_linkhdr + length <= MCLBYTES) {
		/* With room in front, the link's header needs no other mbuf. */
		m = m_get2(max_linkhdr + length, how, MT_DATA, M_PKTHDR);
		if (m != NULL) {
			m->m_data += max_linkhdr;
			m->m_len = m->m_pkthdr.len = length;
		}
		return (m);
	}
	head = m_getm2(NULL, length, how, MT_DATA, M_PKTHDR);
	if (head == NULL)
		return (NULL);
	head->m_pkthdr.len = length;
	for (m = head; m != NULL; m = m->m_next) {
		m->m_len = MIN(length, (u_int)M_TRAILINGSPACE(m));
		length -= m->m_len;
	}
	MPASS(head->m_len >= MIN(head->m_pkthdr.len, IPOPTION_HEAD_MAX));
	return (head);
}

/* Reads a program's packet, checks it, and sets its length and checksum. */
int
ipoption_mbuf_get(struct uio *uio, u_int length, u_int version,
    struct mbuf **mp)
{
	struct mbuf *m;
	uint8_t *ip;
	int error;

	error = 0;
	*mp = ipoption_mbuf_alloc(length, M_WAITOK);
	ip = mtod(*mp, uint8_t *);
	for (m = *mp; m != NULL && error == 0; m = m->m_next)
		error = uiomove(mtod(m, void *), m->m_len, uio);
	if (error == 0 && (!ipoption_header_finish(ip, length, version) ||
	    !ipoption_options_well_formed(ip, version)))
		error = EBADMSG;
	if (error != 0)
		m_freem(*mp);
	return (error);
}

void
ipoption_mbuf_copy(struct mbuf *to, u_int to_at, const struct mbuf *from,
    u_int from_at, u_int length)
{
	u_int part;

	for (; length > 0; to = to->m_next) {
		if (to_at >= (u_int)to->m_len) {
			to_at -= to->m_len;
			continue;
		}
		part = MIN(length, to->m_len - to_at);
		m_copydata(from, from_at, part, mtod(to, caddr_t) + to_at);
		to_at = 0;
		from_at += part;
		length -= part;
	}
}

/*
 * The first "size" bytes of a packet in one piece, or NULL if memory is short.
 * The caller frees *copy, which is NULL unless the bytes span mbufs.
 */
const uint8_t *
ipoption_mbuf_view(const struct mbuf *m, u_int size, void **copy)
{
	*copy = NULL;
	if (size <= (u_int)m->m_len)
		return (mtod(m, const uint8_t *));
	*copy = malloc(size, M_IPOPTION, M_NOWAIT);
	if (*copy != NULL)
		m_copydata(m, 0, size, *copy);
	return (*copy);
}

/* Whether a firewall has chosen the next hop. IPv6 uses the same flag. */
bool
ipoption_mbuf_is_steered(struct mbuf *m)
{
	return ((m->m_flags & M_IP_NEXTHOP) != 0 &&
	    m_tag_find(m, PACKET_TAG_IPFORWARD, NULL) != NULL);
}

static bool
ipoption_mbuf_is_lent(const struct mbuf *m)
{
	if ((m->m_flags & M_EXT) == 0)
		return ((m->m_flags & M_EXTPG) != 0);
	switch (m->m_ext.ext_type) {
	case EXT_CLUSTER:
	case EXT_JUMBOP:
	case EXT_JUMBO9:
	case EXT_JUMBO16:
	case EXT_PACKET:
		return (false);
	default:
		return (true);
	}
}

/*
 * Makes a packet independent of all that may go away while it waits. Beside
 * rcvif, whose departure evicts it, an incoming mbuf can point at:
 *
 * - leaf_rcvif, the port below a lagg(4) or a VLAN;
 * - a buffer that a driver or netmap has lent, and the code that takes it back;
 * - tags that a module frees itself, as pf does, into a zone of its own.
 *
 * The contents of the firewalls' tags are safe: they are numbers, not pointers.
 * Returns false, with the packet still usable, if memory is short.
 */
bool
ipoption_mbuf_own(struct mbuf **mp)
{
	struct m_tag *copy, *next, *tag;
	struct mbuf *m;

	(*mp)->m_pkthdr.leaf_rcvif = NULL;
	for (m = *mp; m != NULL && !ipoption_mbuf_is_lent(m); m = m->m_next)
		continue;
	if (m != NULL) {
		m = m_dup(*mp, M_NOWAIT);
		if (m == NULL)
			return (false);
		m_freem(*mp);
		*mp = m;
	}

	SLIST_FOREACH_SAFE(tag, &(*mp)->m_pkthdr.tags, m_tag_link, next) {
		if (tag->m_tag_free == m_tag_free_default)
			continue;
		copy = m_tag_copy(tag, M_NOWAIT);
		if (copy == NULL)
			return (false);
		SLIST_INSERT_AFTER(tag, copy, m_tag_link);
		m_tag_delete(*mp, tag);
	}
	return (true);
}

/* The memory that a list of packets takes. */
u_int
ipoption_mbuf_charge(const struct mbuf *list)
{
	const struct mbuf *m;
	u_int bytes;

	for (bytes = 0; list != NULL; list = list->m_nextpkt)
		for (m = list; m != NULL; m = m->m_next)
			bytes += MSIZE + ((m->m_flags & M_EXT) != 0 ?
			    m->m_ext.ext_size : 0);
	return (bytes);
}

void
ipoption_mbuf_free_list(struct mbuf *list)
{
	struct mbuf *m;

	while ((m = list) != NULL) {
		list = m->m_nextpkt;
		m->m_nextpkt = NULL;
		m_freem(m);
	}
}

void
ipoption_uio_skip(struct uio *uio, size_t size)
{
	enum uio_seg segment = uio->uio_segflg;

	if (size == 0)
		return;
	uio->uio_segflg = UIO_NOCOPY;
	uiomove(uio, size, uio);
	uio->uio_segflg = segment;
}
