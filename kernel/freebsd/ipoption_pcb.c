/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * A socket's queue and counters. Packets are never sent on under the PCB's
 * lock: they are collected under it, and released in the same epoch section.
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

static callout_func_t ipoption_pcb_timeout;

struct ipoption_pcb *
ipoption_pcb_alloc(struct vnet *vnet)
{
	static const struct ipoption_config defaults = IPOPTION_CONFIG_INIT;
	struct ipoption_pcb *pcb;

	pcb = malloc(sizeof(*pcb), M_IPOPTION, M_WAITOK | M_ZERO);
	pcb->vnet = vnet;
	pcb->config = defaults;
	mtx_init(&pcb->mtx, "ipoption pcb", NULL, MTX_DEF);
	sx_init(&pcb->reader_sx, "ipoption reader");
	TAILQ_INIT(&pcb->unread);
	TAILQ_INIT(&pcb->evicted);
	TAILQ_INIT(&pcb->datagrams);
	RB_INIT(&pcb->held);
	callout_init(&pcb->timer, 1);
	knlist_init_mtx(&pcb->select.si_note, &pcb->mtx);
	return (pcb);
}

void
ipoption_pcb_free(struct ipoption_pcb *pcb)
{
	MPASS(pcb->stats.pending == 0 && pcb->stats.pending_bytes == 0);
	MPASS(TAILQ_EMPTY(&pcb->evicted) && pcb->datagram_bytes == 0);
	seldrain(&pcb->select);
	knlist_destroy(&pcb->select.si_note);
	sx_destroy(&pcb->reader_sx);
	mtx_destroy(&pcb->mtx);
	free(pcb->record, M_IPOPTION);
	free(pcb, M_IPOPTION);
}

bool
ipoption_pcb_readable(struct ipoption_pcb *pcb)
{
	mtx_assert(&pcb->mtx, MA_OWNED);
	return (!TAILQ_EMPTY(&pcb->unread) || (pcb->expired &&
	    (pcb->config.flags & IPOPTION_F_WAKE_EXPIRED) != 0));
}

static void
ipoption_pcb_wakeup(struct ipoption_pcb *pcb)
{
	mtx_assert(&pcb->mtx, MA_OWNED);
	if (pcb->sleeping) {
		pcb->sleeping = false;
		wakeup(pcb);
	}
	selwakeup(&pcb->select);
	KNOTE_LOCKED(&pcb->select.si_note, 0);
}

/* Sets the timer for the next fallback. A verdict leaves it running. */
static void
ipoption_pcb_schedule(struct ipoption_pcb *pcb)
{
	sbintime_t when;

	mtx_assert(&pcb->mtx, MA_OWNED);
	when = ipoption_reass_oldest(pcb);
	if (!RB_EMPTY(&pcb->held))
		when = MIN(when, RB_MIN(ipoption_held, &pcb->held)->queued_at);
	if (!TAILQ_EMPTY(&pcb->evicted))
		when = sbinuptime();
	else if (when != SBT_MAX)
		when += mstosbt(pcb->config.hold_ms);
	else
		return;
	callout_reset_sbt(&pcb->timer, when, SBT_1MS, ipoption_pcb_timeout, pcb,
	    C_ABSOLUTE);
}

/* For something that begins to wait now, and so is due after all else. */
void
ipoption_pcb_start_timer(struct ipoption_pcb *pcb)
{
	if (!callout_pending(&pcb->timer))
		ipoption_pcb_schedule(pcb);
}

void
ipoption_pcb_set(struct ipoption_pcb *pcb, const struct ipoption_config *config)
{
	mtx_lock(&pcb->mtx);
	pcb->config = *config;
	ipoption_limiter_set(&pcb->limiter, config);
	ipoption_pcb_schedule(pcb);
	if (ipoption_pcb_readable(pcb))
		ipoption_pcb_wakeup(pcb);
	mtx_unlock(&pcb->mtx);
}

/* Whether the queue has room. If so, takes that from the jail's budget. */
bool
ipoption_pcb_reserve(struct ipoption_pcb *pcb, u_int charge)
{
	struct ipoption_pcbinfo *pcbinfo = pcb->pcbinfo;

	mtx_assert(&pcb->mtx, MA_OWNED);
	if (pcb->stats.pending_bytes + pcb->datagram_bytes + charge >
	    pcb->config.queue_bytes)
		return (false);
	if (pcbinfo->jailed && atomic_fetchadd_long(&pcbinfo->pinned, charge) +
	    charge > ipoption_jail_bytes) {
		ipoption_pcb_refund(pcb, charge);
		return (false);
	}
	return (true);
}

void
ipoption_pcb_refund(struct ipoption_pcb *pcb, u_int charge)
{
	if (pcb->pcbinfo->jailed)
		atomic_subtract_long(&pcb->pcbinfo->pinned, charge);
}

static void
ipoption_pcb_insert(struct ipoption_pcb *pcb, struct ipoption_entry *entry)
{
	pcb->stats.pending++;
	pcb->stats.pending_bytes += entry->charge;
	entry->id = ++pcb->last_id;
	entry->queued_at = sbinuptime();
	entry->unread = true;
	TAILQ_INSERT_TAIL(&pcb->unread, entry, link);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0) {
		RB_INSERT(ipoption_held, &pcb->held, entry);
		ipoption_pcb_start_timer(pcb);
	}
	if (TAILQ_FIRST(&pcb->unread) == entry)
		ipoption_pcb_wakeup(pcb);
}

void
ipoption_pcb_remove(struct ipoption_pcb *pcb, struct ipoption_entry *entry)
{
	mtx_assert(&pcb->mtx, MA_OWNED);
	if (entry->unread)
		TAILQ_REMOVE(&pcb->unread, entry, link);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0)
		RB_REMOVE(ipoption_held, &pcb->held, entry);
	pcb->stats.pending--;
	pcb->stats.pending_bytes -= entry->charge;
	ipoption_pcb_refund(pcb, entry->charge);
}

/* Counts why an entry goes on, unless it cannot, for want of its interface. */
void
ipoption_pcb_count(struct ipoption_pcb *pcb, const struct ipoption_entry *entry,
    uint64_t *cause)
{
	mtx_assert(&pcb->mtx, MA_OWNED);
	if ((entry->packet.flags & IPOPTION_P_COPY) == 0 &&
	    !ipoption_packet_has_link(&entry->packet)) {
		cause = &pcb->stats.evicted;
		pcb->stats.lost++;
	}
	(*cause)++;
}

enum ipoption_fate
ipoption_pcb_fallback(struct ipoption_pcb *pcb)
{
	mtx_assert(&pcb->mtx, MA_OWNED);
	return ((pcb->config.flags & IPOPTION_F_FALLBACK_DROP) != 0 ?
	    IPOPTION_DISCARD : IPOPTION_PASS);
}

/*
 * Unlocks the PCB, and gives its fallback to the entries, which are out of its
 * queue, and to those that were evicted.
 */
void
ipoption_pcb_release(struct ipoption_pcb *pcb, struct ipoption_entries *entries)
{
	struct ipoption_entries all = TAILQ_HEAD_INITIALIZER(all);
	struct ipoption_entry *entry, *next;
	enum ipoption_fate fate;

	NET_EPOCH_ASSERT();
	fate = ipoption_pcb_fallback(pcb);
	TAILQ_CONCAT(&all, &pcb->evicted, link);
	TAILQ_CONCAT(&all, entries, link);
	ipoption_pcb_schedule(pcb);
	mtx_unlock(&pcb->mtx);

	TAILQ_FOREACH_SAFE(entry, &all, link, next) {
		if (fate == IPOPTION_PASS &&
		    (entry->packet.flags & IPOPTION_P_COPY) == 0)
			ipoption_continue(&entry->packet);
		else
			ipoption_packet_free(&entry->packet);
		free(entry, M_IPOPTION);
	}
}

/* A copy that could not be made comes without an mbuf, to be counted. */
enum ipoption_fate
ipoption_pcb_offer(struct ipoption_pcb *pcb,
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

	mtx_lock(&pcb->mtx);
	fate = ipoption_pcb_fallback(pcb);
	if (!pcb->closed)
		pcb->stats.seen++;
	if (pcb->closed)
		fate = IPOPTION_CLOSED;
	else if ((packet->flags & IPOPTION_P_COPY) == 0 &&
	    !ipoption_link_alive(packet->ifp))
		pcb->stats.evicted++;
	else if (pcb->limiter.interval_ns != 0 &&
	    !ipoption_limiter_take(&pcb->limiter, sbttons(sbinuptime())))
		pcb->stats.rate_limited++;
	else if (entry == NULL)
		pcb->stats.failed++;
	else if (!ipoption_pcb_reserve(pcb, charge))
		pcb->stats.queue_full++;
	else {
		entry->packet = *packet;
		entry->charge = charge;
		ipoption_pcb_insert(pcb, entry);
		fate = IPOPTION_TAKEN;
	}
	mtx_unlock(&pcb->mtx);

	if (fate != IPOPTION_TAKEN)
		free(entry, M_IPOPTION);
	return (fate);
}

/*
 * Counts a verdict, and hands its packet to the caller. Fails with ENOENT if it
 * is late, and with EBADMSG if its link could not have brought the replacement.
 */
int
ipoption_pcb_take(struct ipoption_pcb *pcb,
    const struct ipoption_verdict *verdict, const struct mbuf *replacement,
    struct ipoption_packet *packet)
{
	struct ipoption_entry *entry, key;
	int error;

	NET_EPOCH_ASSERT();
	error = 0;
	key.id = verdict->id;
	mtx_lock(&pcb->mtx);
	entry = key.id > pcb->shown_id ? NULL :
	    RB_FIND(ipoption_held, &pcb->held, &key);
	if (entry == NULL) {
		pcb->stats.late_verdicts++;
		error = ENOENT;
	} else if (replacement != NULL &&
	    !ipoption_packet_accepts(&entry->packet, replacement))
		error = EBADMSG;
	else {
		ipoption_pcb_remove(pcb, entry);
		if (verdict->verdict == IPOPTION_REINJECT)
			ipoption_pcb_count(pcb, entry, &pcb->stats.reinjected);
		else
			pcb->stats.dropped++;
	}
	mtx_unlock(&pcb->mtx);

	if (error == 0) {
		*packet = entry->packet;
		free(entry, M_IPOPTION);
	}
	return (error);
}

static void
ipoption_pcb_timeout(void *arg)
{
	struct ipoption_entries entries = TAILQ_HEAD_INITIALIZER(entries);
	struct epoch_tracker et;
	struct ipoption_entry *entry;
	struct ipoption_pcb *pcb = arg;
	sbintime_t due;

	CURVNET_SET(pcb->vnet);
	NET_EPOCH_ENTER(et);
	mtx_lock(&pcb->mtx);
	due = sbinuptime() - mstosbt(pcb->config.hold_ms);
	while ((entry = RB_MIN(ipoption_held, &pcb->held)) != NULL &&
	    entry->queued_at <= due) {
		ipoption_pcb_remove(pcb, entry);
		TAILQ_INSERT_TAIL(&entries, entry, link);
		ipoption_pcb_count(pcb, entry, &pcb->stats.expired);
		pcb->stats.expired_id = entry->id;
		pcb->expired = true;
	}
	if (!TAILQ_EMPTY(&entries) &&
	    (pcb->config.flags & IPOPTION_F_WAKE_EXPIRED) != 0)
		ipoption_pcb_wakeup(pcb);
	ipoption_reass_expire(pcb, due, &entries);
	ipoption_pcb_release(pcb, &entries);
	NET_EPOCH_EXIT(et);
	CURVNET_RESTORE();
}

/* Lets go of what came in on an interface, or on any: now, or by the timer. */
void
ipoption_pcb_evict(struct ipoption_pcb *pcb, struct ifnet *ifp, bool now)
{
	struct ipoption_entries none = TAILQ_HEAD_INITIALIZER(none);
	struct ipoption_entry *entry, *next;

	mtx_lock(&pcb->mtx);
	RB_FOREACH_SAFE(entry, ipoption_held, &pcb->held, next) {
		if (ifp != NULL && entry->packet.ifp != ifp)
			continue;
		ipoption_pcb_remove(pcb, entry);
		TAILQ_INSERT_TAIL(&pcb->evicted, entry, link);
		ipoption_pcb_count(pcb, entry, &pcb->stats.evicted);
	}
	ipoption_reass_evict(pcb, ifp, &pcb->evicted);
	if (now)
		ipoption_pcb_release(pcb, &none);
	else {
		ipoption_pcb_schedule(pcb);
		mtx_unlock(&pcb->mtx);
	}
}

/* Closing is serialised, so the heir is open and holds no other PCB's lock. */
static bool
ipoption_pcb_inherit(struct ipoption_pcb *heir, struct ipoption_entry *entry)
{
	bool taken;

	mtx_lock_flags(&heir->mtx, MTX_DUPOK);
	taken = ipoption_pcb_reserve(heir, entry->charge);
	if (taken) {
		heir->stats.seen++;
		ipoption_pcb_insert(heir, entry);
	}
	mtx_unlock(&heir->mtx);
	return (taken);
}

/*
 * Empties the queue for good, into the rest of the group where it has room.
 * Packets that arrive meanwhile wait for our lock, and so stay in order.
 */
void
ipoption_pcb_close(struct ipoption_pcb *pcb, const struct ipoption_slot *slot)
{
	struct ipoption_entries entries = TAILQ_HEAD_INITIALIZER(entries);
	struct epoch_tracker et;
	struct ipoption_entry *entry;
	struct ipoption_pcb *heir;

	NET_EPOCH_ENTER(et);
	mtx_lock(&pcb->mtx);
	while ((entry = RB_MIN(ipoption_held, &pcb->held)) != NULL ||
	    (entry = TAILQ_FIRST(&pcb->unread)) != NULL) {
		ipoption_pcb_remove(pcb, entry);
		heir = ipoption_slot_pick(slot, entry->packet.hash, pcb);
		if (heir != NULL && ipoption_pcb_inherit(heir, entry))
			pcb->stats.handed_over++;
		else {
			TAILQ_INSERT_TAIL(&entries, entry, link);
			ipoption_pcb_count(pcb, entry, &pcb->stats.closed);
		}
	}
	ipoption_reass_close(pcb, slot, &entries);
	/* Only now: whoever sees this without the lock goes to an heir. */
	atomic_store_bool(&pcb->closed, true);
	ipoption_pcb_wakeup(pcb);
	ipoption_pcb_release(pcb, &entries);
	NET_EPOCH_EXIT(et);
}
