/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Reassembly, by the rules of common/fragment.h. The stack's own code is only
 * for local datagrams, by default gives up after 16 fragments, and consumes
 * them. We keep the fragments unchanged, beside a copy of the whole datagram,
 * so that they can still be forwarded or take the fallback.
 *
 * Except for ipoption_reass_add(), the caller has locked the socket, and passes
 * the list of entries that were given up to ipoption_sock_release().
 */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/hash.h>
#include <sys/mbuf.h>

#include "ipoption_var.h"

/* A waiting fragment's range in the datagram, and the offset of its data. */
#define	FRAGMENT_START(m)	((m)->m_pkthdr.PH_loc.sixteen[0])
#define	FRAGMENT_END(m)		((m)->m_pkthdr.PH_loc.sixteen[1])
#define	FRAGMENT_DATA_AT(m)	((m)->m_pkthdr.PH_loc.sixteen[2])

struct ipoption_datagram {
	TAILQ_ENTRY(ipoption_datagram) link;
	/* Has the fragments, in order of arrival. NULL once it is given up. */
	struct ipoption_entry *entry;
	struct mbuf	**tail;
	struct ipoption_fragment head;	/* the first fragment, or any so far */
	struct ipoption_reassembly state;
	sbintime_t	queued_at;
	u_int		count;
	u_int		charge;
};

#define	IPOPTION_DATAGRAM_CHARGE \
	(sizeof(struct ipoption_datagram) + sizeof(struct ipoption_entry))

/* Picks the member of a group in which a datagram waits. */
uint32_t
ipoption_reass_hash(const struct ipoption_fragment_key *key)
{
	return (murmur3_32_hash(key, sizeof(*key), 0));
}

static bool
ipoption_datagram_enlist(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram)
{
	if (!ipoption_sock_reserve(sock, datagram->charge))
		return (false);
	datagram->queued_at = sbinuptime();
	TAILQ_INSERT_TAIL(&sock->datagrams, datagram, link);
	sock->datagram_count++;
	sock->datagram_bytes += datagram->charge;
	ipoption_sock_start_timer(sock);
	return (true);
}

static void
ipoption_datagram_delist(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram)
{
	TAILQ_REMOVE(&sock->datagrams, datagram, link);
	sock->datagram_count--;
	sock->datagram_bytes -= datagram->charge;
	ipoption_sock_refund(sock, datagram->charge);
}

static void
ipoption_datagram_fall_back(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram, uint64_t *cause,
    struct ipoption_entries *entries)
{
	if (datagram->entry == NULL)
		return;
	sock->stats.seen++;
	ipoption_sock_count(sock, datagram->entry, cause);
	TAILQ_INSERT_TAIL(entries, datagram->entry, link);
	datagram->entry = NULL;
}

/* The datagram stays listed, so that later fragments take the fallback too. */
static void
ipoption_datagram_give_up(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram, uint64_t *cause,
    struct ipoption_entries *entries)
{
	u_int freed = datagram->charge - sizeof(*datagram);

	ipoption_datagram_fall_back(sock, datagram, cause, entries);
	datagram->charge -= freed;
	sock->datagram_bytes -= freed;
	ipoption_sock_refund(sock, freed);
}

static void
ipoption_datagram_forget(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram, uint64_t *cause,
    struct ipoption_entries *entries)
{
	ipoption_datagram_delist(sock, datagram);
	ipoption_datagram_fall_back(sock, datagram, cause, entries);
	free(datagram, M_IPOPTION);
}

/* Finds or starts the fragment's datagram. On failure, counts the fragment. */
static struct ipoption_datagram *
ipoption_datagram_find(struct ipoption_sock *sock,
    const struct ipoption_packet *packet,
    const struct ipoption_fragment *fragment)
{
	struct ipoption_datagram *datagram;
	struct ipoption_entry *entry;
	uint64_t *cause;

	TAILQ_FOREACH_REVERSE(datagram, &sock->datagrams, ipoption_datagrams,
	    link)
		if (memcmp(&datagram->head.key, &fragment->key,
		    sizeof(fragment->key)) == 0)
			return (datagram);
	if (!ipoption_link_alive(packet->ifp)) {
		sock->stats.seen++;
		sock->stats.evicted++;
		return (NULL);
	}

	datagram = malloc(sizeof(*datagram), M_IPOPTION, M_NOWAIT);
	entry = malloc(sizeof(*entry), M_IPOPTION, M_NOWAIT);
	cause = &sock->stats.failed;
	if (datagram != NULL && entry != NULL) {
		entry->packet = *packet;
		entry->packet.m = NULL;
		entry->packet.turn = 0;
		entry->packet.fragment_size = 0;
		entry->packet.fragment_id = fragment->key.id;
		*datagram = (struct ipoption_datagram){
			.entry = entry,
			.tail = &entry->packet.fragments,
			.head = *fragment,
			.charge = IPOPTION_DATAGRAM_CHARGE,
		};
		if (ipoption_datagram_enlist(sock, datagram))
			return (datagram);
		cause = &sock->stats.queue_full;
	}
	sock->stats.seen++;
	(*cause)++;
	free(entry, M_IPOPTION);
	free(datagram, M_IPOPTION);
	return (NULL);
}

/* Gives up the oldest datagrams until a new fragment is within the limits. */
static void
ipoption_reass_make_room(struct ipoption_sock *sock,
    const struct ipoption_datagram *keep, u_int charge,
    struct ipoption_entries *entries)
{
	struct ipoption_datagram *next, *oldest;

	TAILQ_FOREACH_SAFE(oldest, &sock->datagrams, link, next) {
		if (!ipoption_reassembly_crowded(sock->datagram_count,
		    sock->datagram_bytes + charge, sock->config.queue_bytes))
			break;
		if (oldest != keep)
			ipoption_datagram_forget(sock, oldest,
			    &sock->stats.queue_full, entries);
	}
}

static enum ipoption_fit
ipoption_datagram_fit(const struct ipoption_datagram *datagram,
    const struct ipoption_fragment *fragment)
{
	const struct mbuf *m;
	enum ipoption_fit fit;

	fit = ipoption_reassembly_fit(&datagram->state, fragment);
	for (m = datagram->entry->packet.fragments;
	    m != NULL && fit == IPOPTION_FIT_NEW; m = m->m_nextpkt)
		fit = ipoption_fragment_fit(fragment, FRAGMENT_START(m),
		    FRAGMENT_END(m));
	return (fit);
}

/* Stores the fragment. Returns NULL, or the counter for why it could not. */
static uint64_t *
ipoption_datagram_keep(struct ipoption_sock *sock,
    struct ipoption_datagram *datagram, const struct ipoption_packet *packet,
    const struct ipoption_fragment *fragment, enum ipoption_fit fit,
    struct ipoption_entries *entries)
{
	struct ipoption_packet *kept = &datagram->entry->packet;
	struct mbuf *m = packet->m;
	u_int charge = ipoption_mbuf_charge(m);

	ipoption_reass_make_room(sock, datagram, charge, entries);
	if (ipoption_reassembly_fails(fit, datagram->count) ||
	    (packet->flags & IPOPTION_P_FAILED) != 0)
		return (&sock->stats.failed);
	if (!ipoption_sock_reserve(sock, charge))
		return (&sock->stats.queue_full);
	datagram->charge += charge;
	sock->datagram_bytes += charge;

	/* A repeat is kept only for the fallback, so its range is empty. */
	FRAGMENT_START(m) = fit == IPOPTION_FIT_NEW ? fragment->start : 0;
	FRAGMENT_END(m) = fit == IPOPTION_FIT_NEW ? fragment->end : 0;
	FRAGMENT_DATA_AT(m) = fragment->data_at;
	*datagram->tail = m;
	datagram->tail = &m->m_nextpkt;
	datagram->count++;
	kept->flags |= packet->flags;
	kept->fragment_size = MAX(kept->fragment_size, packet->length);
	if (fit == IPOPTION_FIT_NEW && fragment->start == 0)
		datagram->head = *fragment;
	return (NULL);
}

/* Joins the fragments into a copy. Fails if too long, or short of memory. */
static bool
ipoption_datagram_join(const struct ipoption_datagram *datagram,
    struct ipoption_packet *whole)
{
	struct ipoption_packet *packet = &datagram->entry->packet;
	const struct ipoption_family *family = packet->pcbinfo->family;
	struct mbuf *joined, *m, **next;
	u_int header = datagram->head.header_size;

	joined = ipoption_mbuf_alloc(header + datagram->state.length, M_NOWAIT);
	if (joined == NULL)
		return (false);
	for (m = packet->fragments; m != NULL; m = m->m_nextpkt) {
		if (FRAGMENT_START(m) == 0 && FRAGMENT_END(m) != 0)
			ipoption_mbuf_copy(joined, 0, m, 0, header);
		ipoption_mbuf_copy(joined, header + FRAGMENT_START(m), m,
		    FRAGMENT_DATA_AT(m), FRAGMENT_END(m) - FRAGMENT_START(m));
	}
	if (!ipoption_reassembly_finish(mtod(joined, uint8_t *),
	    joined->m_pkthdr.len, family->version, &datagram->head)) {
		m_freem(joined);
		return (false);
	}

	/* Drop repeats: they could carry bytes that no socket has seen. */
	for (next = &packet->fragments; (m = *next) != NULL;) {
		if (FRAGMENT_END(m) != 0) {
			next = &m->m_nextpkt;
			continue;
		}
		*next = m->m_nextpkt;
		m->m_nextpkt = NULL;
		m_freem(m);
	}
	*whole = *packet;
	whole->m = joined;
	whole->length = joined->m_pkthdr.len;
	whole->fragment_size = MAX(whole->fragment_size, family->min_mtu);
	whole->flags |= IPOPTION_P_WHOLE;
	whole->turn = UINT64_MAX;
	ipoption_packet_classify(whole, NULL);
	/* Filters must see the protocol by which they chose the fragments. */
	whole->cls.fragment_protocol = datagram->head.protocol;
	return (true);
}

/*
 * Offers a fragment to a socket. If that completes a datagram, it is put into
 * "whole"; otherwise whole->m is NULL.
 */
enum ipoption_fate
ipoption_reass_add(struct ipoption_sock *sock,
    const struct ipoption_packet *packet,
    const struct ipoption_fragment *fragment, struct ipoption_packet *whole)
{
	struct ipoption_entries entries = TAILQ_HEAD_INITIALIZER(entries);
	struct ipoption_datagram *datagram;
	enum ipoption_fate fate;
	enum ipoption_fit fit;
	uint64_t *cause;

	NET_EPOCH_ASSERT();
	whole->m = NULL;
	mtx_lock(&sock->mtx);
	fate = sock->closed ? IPOPTION_CLOSED : ipoption_sock_fallback(sock);
	datagram = sock->closed ? NULL :
	    ipoption_datagram_find(sock, packet, fragment);
	fit = IPOPTION_FIT_NEW;
	if (datagram != NULL && datagram->entry != NULL) {
		fit = ipoption_datagram_fit(datagram, fragment);
		cause = ipoption_datagram_keep(sock, datagram, packet, fragment,
		    fit, &entries);
		if (cause != NULL)
			ipoption_datagram_give_up(sock, datagram, cause,
			    &entries);
		else
			fate = IPOPTION_TAKEN;
	}

	/* Forget a given-up datagram too, as its id may be used again. */
	if (datagram != NULL && fit != IPOPTION_FIT_REPEAT &&
	    ipoption_reassembly_add(&datagram->state, fragment)) {
		if (datagram->entry != NULL &&
		    ipoption_datagram_join(datagram, whole)) {
			free(datagram->entry, M_IPOPTION);
			datagram->entry = NULL;
		}
		ipoption_datagram_forget(sock, datagram, &sock->stats.failed,
		    &entries);
	}
	if (TAILQ_EMPTY(&entries))
		mtx_unlock(&sock->mtx);
	else
		ipoption_sock_release(sock, &entries);
	return (fate);
}

/* When the oldest datagram began to wait; SBT_MAX if there is none. */
sbintime_t
ipoption_reass_oldest(struct ipoption_sock *sock)
{
	return (TAILQ_EMPTY(&sock->datagrams) ? SBT_MAX :
	    TAILQ_FIRST(&sock->datagrams)->queued_at);
}

void
ipoption_reass_expire(struct ipoption_sock *sock, sbintime_t due,
    struct ipoption_entries *entries)
{
	while (ipoption_reass_oldest(sock) <= due)
		ipoption_datagram_forget(sock, TAILQ_FIRST(&sock->datagrams),
		    &sock->stats.expired, entries);
}

/* Gives up the datagrams from one interface, or from any. */
void
ipoption_reass_evict(struct ipoption_sock *sock, struct ifnet *ifp,
    struct ipoption_entries *entries)
{
	struct ipoption_datagram *datagram;

	TAILQ_FOREACH(datagram, &sock->datagrams, link)
		if (datagram->entry != NULL &&
		    (ifp == NULL || datagram->entry->packet.ifp == ifp))
			ipoption_datagram_give_up(sock, datagram,
			    &sock->stats.evicted, entries);
}

/* Hands the datagrams to heirs. ipoption_sock_inherit() has the locking. */
void
ipoption_reass_close(struct ipoption_sock *sock,
    const struct ipoption_slot *slot, struct ipoption_entries *entries)
{
	struct ipoption_datagram *datagram;
	struct ipoption_sock *heir;
	bool taken;

	while ((datagram = TAILQ_FIRST(&sock->datagrams)) != NULL) {
		ipoption_datagram_delist(sock, datagram);
		heir = slot == NULL ? NULL : ipoption_slot_pick(slot,
		    ipoption_reass_hash(&datagram->head.key), sock);
		if (heir != NULL) {
			mtx_lock_flags(&heir->mtx, MTX_DUPOK);
			taken = ipoption_datagram_enlist(heir, datagram);
			mtx_unlock(&heir->mtx);
			if (taken)
				continue;
		}
		ipoption_datagram_fall_back(sock, datagram, &sock->stats.closed,
		    entries);
		free(datagram, M_IPOPTION);
	}
}
