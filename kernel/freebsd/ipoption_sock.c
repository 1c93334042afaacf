/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * A socket's queue and counters. Packets are never sent on under the socket's
 * lock: they are collected under it, and sent on within the same epoch section.
 */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/event.h>
#include <sys/mbuf.h>
#include <sys/proc.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

static int
ipoption_entry_compare(struct ipoption_entry *a, struct ipoption_entry *b)
{
	return ((a->id > b->id) - (a->id < b->id));
}

RB_GENERATE_STATIC(ipoption_held, ipoption_entry, node, ipoption_entry_compare);

static callout_func_t ipoption_sock_timeout;

struct ipoption_sock *
ipoption_sock_alloc(struct vnet *vnet)
{
	static const struct ipoption_config defaults = IPOPTION_CONFIG_INIT;
	struct ipoption_sock *sock;

	sock = malloc(sizeof(*sock), M_IPOPTION, M_WAITOK | M_ZERO);
	sock->vnet = vnet;
	sock->config = defaults;
	mtx_init(&sock->mtx, "ipoption sock", NULL, MTX_DEF);
	sx_init(&sock->reader_sx, "ipoption reader");
	TAILQ_INIT(&sock->unread);
	TAILQ_INIT(&sock->evicted);
	TAILQ_INIT(&sock->datagrams);
	RB_INIT(&sock->held);
	callout_init(&sock->timer, 1);
	knlist_init_mtx(&sock->select.si_note, &sock->mtx);
	return (sock);
}

void
ipoption_sock_free(struct ipoption_sock *sock)
{
	MPASS(sock->stats.pending == 0 && sock->stats.pending_bytes == 0);
	MPASS(TAILQ_EMPTY(&sock->evicted) && sock->datagram_bytes == 0);
	seldrain(&sock->select);
	knlist_destroy(&sock->select.si_note);
	sx_destroy(&sock->reader_sx);
	mtx_destroy(&sock->mtx);
	free(sock->record, M_IPOPTION);
	free(sock, M_IPOPTION);
}

bool
ipoption_sock_readable(struct ipoption_sock *sock)
{
	mtx_assert(&sock->mtx, MA_OWNED);
	return (!TAILQ_EMPTY(&sock->unread) || (sock->expired &&
	    (sock->config.flags & IPOPTION_F_WAKE_EXPIRED) != 0));
}

static void
ipoption_sock_wakeup(struct ipoption_sock *sock)
{
	mtx_assert(&sock->mtx, MA_OWNED);
	if (sock->sleeping) {
		sock->sleeping = false;
		wakeup(sock);
	}
	selwakeup(&sock->select);
	KNOTE_LOCKED(&sock->select.si_note, 0);
}

/* Sets the timer for the next fallback. Verdicts do not bother to stop it. */
static void
ipoption_sock_schedule(struct ipoption_sock *sock)
{
	sbintime_t when;

	mtx_assert(&sock->mtx, MA_OWNED);
	when = ipoption_reass_oldest(sock);
	if (!RB_EMPTY(&sock->held))
		when = MIN(when, RB_MIN(ipoption_held, &sock->held)->queued_at);
	if (!TAILQ_EMPTY(&sock->evicted))
		when = sbinuptime();
	else if (when != SBT_MAX)
		when += mstosbt(sock->config.hold_ms);
	else
		return;
	callout_reset_sbt(&sock->timer, when, SBT_1MS, ipoption_sock_timeout,
	    sock, C_ABSOLUTE);
}

/* For a packet queued just now: a timer that is already set is soon enough. */
void
ipoption_sock_start_timer(struct ipoption_sock *sock)
{
	if (!callout_pending(&sock->timer))
		ipoption_sock_schedule(sock);
}

void
ipoption_sock_set(struct ipoption_sock *sock,
    const struct ipoption_config *config)
{
	mtx_lock(&sock->mtx);
	sock->config = *config;
	ipoption_limiter_set(&sock->limiter, config);
	ipoption_sock_schedule(sock);
	if (ipoption_sock_readable(sock))
		ipoption_sock_wakeup(sock);
	mtx_unlock(&sock->mtx);
}

/* Whether the queue has room. If so, charges the bytes to the jail's budget. */
bool
ipoption_sock_reserve(struct ipoption_sock *sock, u_int charge)
{
	struct ipoption_pcbinfo *pcbinfo = sock->pcbinfo;

	mtx_assert(&sock->mtx, MA_OWNED);
	if (sock->stats.pending_bytes + sock->datagram_bytes + charge >
	    sock->config.queue_bytes)
		return (false);
	if (pcbinfo->jailed && atomic_fetchadd_long(&pcbinfo->pinned, charge) +
	    charge > ipoption_jail_bytes) {
		ipoption_sock_refund(sock, charge);
		return (false);
	}
	return (true);
}

void
ipoption_sock_refund(struct ipoption_sock *sock, u_int charge)
{
	if (sock->pcbinfo->jailed)
		atomic_subtract_long(&sock->pcbinfo->pinned, charge);
}

static void
ipoption_sock_insert(struct ipoption_sock *sock, struct ipoption_entry *entry)
{
	sock->stats.pending++;
	sock->stats.pending_bytes += entry->charge;
	entry->id = ++sock->last_id;
	entry->queued_at = sbinuptime();
	entry->unread = true;
	TAILQ_INSERT_TAIL(&sock->unread, entry, link);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0) {
		RB_INSERT(ipoption_held, &sock->held, entry);
		ipoption_sock_start_timer(sock);
	}
	if (TAILQ_FIRST(&sock->unread) == entry)
		ipoption_sock_wakeup(sock);
}

void
ipoption_sock_remove(struct ipoption_sock *sock, struct ipoption_entry *entry)
{
	mtx_assert(&sock->mtx, MA_OWNED);
	if (entry->unread)
		TAILQ_REMOVE(&sock->unread, entry, link);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0)
		RB_REMOVE(ipoption_held, &sock->held, entry);
	sock->stats.pending--;
	sock->stats.pending_bytes -= entry->charge;
	ipoption_sock_refund(sock, entry->charge);
}

/* Counts why an entry left; as evicted and lost if its interface is gone. */
void
ipoption_sock_count(struct ipoption_sock *sock,
    const struct ipoption_entry *entry, uint64_t *cause)
{
	mtx_assert(&sock->mtx, MA_OWNED);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0 &&
	    !ipoption_packet_has_link(&entry->packet)) {
		cause = &sock->stats.evicted;
		sock->stats.lost++;
	}
	(*cause)++;
}

enum ipoption_fate
ipoption_sock_fallback(struct ipoption_sock *sock)
{
	mtx_assert(&sock->mtx, MA_OWNED);
	return ((sock->config.flags & IPOPTION_F_FALLBACK_DROP) != 0 ?
	    IPOPTION_DISCARD : IPOPTION_PASS);
}

/*
 * Unlocks the socket, and applies its fallback to its evicted packets and to
 * "entries", which the caller has already removed from the queue.
 */
void
ipoption_sock_release(struct ipoption_sock *sock,
    struct ipoption_entries *entries)
{
	struct ipoption_entries all = TAILQ_HEAD_INITIALIZER(all);
	struct ipoption_entry *entry, *next;
	enum ipoption_fate fate;

	NET_EPOCH_ASSERT();
	fate = ipoption_sock_fallback(sock);
	TAILQ_CONCAT(&all, &sock->evicted, link);
	TAILQ_CONCAT(&all, entries, link);
	ipoption_sock_schedule(sock);
	mtx_unlock(&sock->mtx);

	TAILQ_FOREACH_SAFE(entry, &all, link, next) {
		if (fate == IPOPTION_PASS &&
		    (entry->packet.flags & IPOPTION_P_COPY) == 0)
			ipoption_continue(&entry->packet);
		else
			ipoption_packet_free(&entry->packet);
		free(entry, M_IPOPTION);
	}
}

/* Queues a packet, or counts why not. A NULL mbuf means that a copy failed. */
enum ipoption_fate
ipoption_sock_offer(struct ipoption_sock *sock,
    const struct ipoption_packet *packet)
{
	struct ipoption_entry *entry;
	enum ipoption_fate fate;
	u_int charge;

	NET_EPOCH_ASSERT();
	charge = sizeof(*entry) + ipoption_mbuf_charge(packet->m) +
	    ipoption_mbuf_charge(packet->fragments);
	entry = packet->m == NULL || (packet->flags & IPOPTION_P_FAILED) != 0 ?
	    NULL : malloc(sizeof(*entry), M_IPOPTION, M_NOWAIT);

	mtx_lock(&sock->mtx);
	fate = ipoption_sock_fallback(sock);
	if (!sock->closed)
		sock->stats.seen++;
	if (sock->closed)
		fate = IPOPTION_CLOSED;
	else if ((packet->flags & IPOPTION_P_COPY) == 0 &&
	    !ipoption_link_alive(packet->ifp))
		sock->stats.evicted++;
	else if (sock->limiter.interval_ns != 0 &&
	    !ipoption_limiter_take(&sock->limiter, sbttons(sbinuptime())))
		sock->stats.rate_limited++;
	else if (entry == NULL)
		sock->stats.failed++;
	else if (!ipoption_sock_reserve(sock, charge))
		sock->stats.queue_full++;
	else {
		entry->packet = *packet;
		entry->charge = charge;
		ipoption_sock_insert(sock, entry);
		fate = IPOPTION_TAKEN;
	}
	mtx_unlock(&sock->mtx);

	if (fate != IPOPTION_TAKEN)
		free(entry, M_IPOPTION);
	return (fate);
}

/*
 * Counts a verdict, and hands its packet to the caller. Fails with ENOENT if it
 * is late, and EBADMSG for a bad replacement. The IP version is checked again
 * because the socket may have been configured since the caller checked it.
 */
int
ipoption_sock_take(struct ipoption_sock *sock,
    const struct ipoption_verdict *verdict, const uint8_t *replacement,
    struct ipoption_packet *packet)
{
	struct ipoption_entry *entry, key;
	int error;

	NET_EPOCH_ASSERT();
	error = 0;
	key.id = verdict->id;
	mtx_lock(&sock->mtx);
	entry = key.id > sock->shown_id ? NULL :
	    RB_FIND(ipoption_held, &sock->held, &key);
	if (entry == NULL) {
		sock->stats.late_verdicts++;
		error = ENOENT;
	} else if (replacement != NULL &&
	    (replacement[0] >> 4 != sock->config.family ||
	    !ipoption_freebsd_accepts(replacement, sock->config.family)))
		error = EBADMSG;
	else {
		ipoption_sock_remove(sock, entry);
		if (verdict->verdict == IPOPTION_REINJECT)
			ipoption_sock_count(sock, entry,
			    &sock->stats.reinjected);
		else
			sock->stats.dropped++;
	}
	mtx_unlock(&sock->mtx);

	if (error == 0) {
		*packet = entry->packet;
		free(entry, M_IPOPTION);
	}
	return (error);
}

static void
ipoption_sock_timeout(void *arg)
{
	struct ipoption_entries entries = TAILQ_HEAD_INITIALIZER(entries);
	struct epoch_tracker et;
	struct ipoption_entry *entry;
	struct ipoption_sock *sock = arg;
	sbintime_t due;

	CURVNET_SET(sock->vnet);
	NET_EPOCH_ENTER(et);
	mtx_lock(&sock->mtx);
	due = sbinuptime() - mstosbt(sock->config.hold_ms);
	while ((entry = RB_MIN(ipoption_held, &sock->held)) != NULL &&
	    entry->queued_at <= due) {
		ipoption_sock_remove(sock, entry);
		TAILQ_INSERT_TAIL(&entries, entry, link);
		ipoption_sock_count(sock, entry, &sock->stats.expired);
		sock->stats.expired_id = entry->id;
		sock->expired = true;
	}
	if (!TAILQ_EMPTY(&entries) &&
	    (sock->config.flags & IPOPTION_F_WAKE_EXPIRED) != 0)
		ipoption_sock_wakeup(sock);
	ipoption_reass_expire(sock, due, &entries);
	ipoption_sock_release(sock, &entries);
	NET_EPOCH_EXIT(et);
	CURVNET_RESTORE();
}

/*
 * Evicts the packets from one interface, or from all if ifp is NULL. They take
 * the fallback here if "now" is set, and otherwise from the timer.
 */
void
ipoption_sock_evict(struct ipoption_sock *sock, struct ifnet *ifp, bool now)
{
	struct ipoption_entries none = TAILQ_HEAD_INITIALIZER(none);
	struct ipoption_entry *entry, *next;

	mtx_lock(&sock->mtx);
	RB_FOREACH_SAFE(entry, ipoption_held, &sock->held, next) {
		if (ifp != NULL && entry->packet.ifp != ifp)
			continue;
		ipoption_sock_remove(sock, entry);
		TAILQ_INSERT_TAIL(&sock->evicted, entry, link);
		ipoption_sock_count(sock, entry, &sock->stats.evicted);
	}
	ipoption_reass_evict(sock, ifp, &sock->evicted);
	if (now)
		ipoption_sock_release(sock, &none);
	else {
		ipoption_sock_schedule(sock);
		mtx_unlock(&sock->mtx);
	}
}

/*
 * The config lock serializes closing, so the heir is open and cannot deadlock
 * with us by handing packets over itself.
 */
static bool
ipoption_sock_inherit(struct ipoption_sock *heir, struct ipoption_entry *entry)
{
	bool taken;

	mtx_lock_flags(&heir->mtx, MTX_DUPOK);
	taken = ipoption_sock_reserve(heir, entry->charge);
	if (taken) {
		heir->stats.seen++;
		ipoption_sock_insert(heir, entry);
	}
	mtx_unlock(&heir->mtx);
	return (taken);
}

/*
 * Closes the socket. Its packets go to the other members of its group, or take
 * the fallback. New packets wait for our lock meanwhile, and so stay in order.
 */
void
ipoption_sock_close(struct ipoption_sock *sock,
    const struct ipoption_slot *slot)
{
	struct ipoption_entries entries = TAILQ_HEAD_INITIALIZER(entries);
	struct epoch_tracker et;
	struct ipoption_entry *entry;
	struct ipoption_sock *heir;

	NET_EPOCH_ENTER(et);
	mtx_lock(&sock->mtx);
	while ((entry = RB_MIN(ipoption_held, &sock->held)) != NULL ||
	    (entry = TAILQ_FIRST(&sock->unread)) != NULL) {
		ipoption_sock_remove(sock, entry);
		heir = ipoption_slot_pick(slot, entry->packet.hash, sock);
		if (heir != NULL && ipoption_sock_inherit(heir, entry))
			sock->stats.handed_over++;
		else {
			TAILQ_INSERT_TAIL(&entries, entry, link);
			ipoption_sock_count(sock, entry, &sock->stats.closed);
		}
	}
	ipoption_reass_close(sock, slot, &entries);
	/* Set last: packets that see it skip our lock and go to an heir. */
	atomic_store_bool(&sock->closed, true);
	ipoption_sock_wakeup(sock);
	ipoption_sock_release(sock, &entries);
	NET_EPOCH_EXIT(et);
}
