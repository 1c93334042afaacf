// SPDX-License-Identifier: MIT OR GPL-2.0
#include "../intercept/reassembly.h"
#include "../socket/namespace.h"
#include "fallback.h"
#include "resume.h"

/* The oldest packet that waits for a verdict, read or not. */
static struct ipoption_queued *oldest_undecided(struct ipoption_sock *sock)
{
	struct list_head *list = &sock->held;

	lockdep_assert_held(&sock->io_lock);
	if (list_empty(list))
		list = &sock->ready[IPOPTION_LIST_HELD];
	return list_first_entry_or_null(list, struct ipoption_queued, node);
}

static void collect(struct ipoption_sock *sock)
{
	spin_lock_bh(&sock->lock);
	ipoption_queue_collect(sock);
	spin_unlock_bh(&sock->lock);
}

/* Makes the held packets give up their conntrack entries. They stay held. */
void ipoption_sock_detach_conntrack(struct ipoption_sock *sock)
{
	struct list_head *lists[] = { &sock->held, &sock->ready[IPOPTION_LIST_HELD] };
	struct ipoption_queued *queued;
	int i;

	mutex_lock(&sock->io_lock);
	collect(sock);
	for (i = 0; i < ARRAY_SIZE(lists); i++) {
		list_for_each_entry(queued, lists[i], node) {
			local_bh_disable();
			ipoption_queued_unlist(queued);
			ipoption_conntrack_detach(queued->skb, &queued->state, true);
			local_bh_enable();
		}
	}
	mutex_unlock(&sock->io_lock);
}

/* The timer's work function. It runs only while packets wait, so an idle socket costs nothing. */
void ipoption_fallback_expired(struct work_struct *work)
{
	struct ipoption_sock *sock = container_of(to_delayed_work(work), typeof(*sock), expiry);
	struct ipoption_queued *queued;
	struct ipoption_leaving leaving;
	unsigned long hold, delay;
	u64 last_id = 0;
	bool wake;

	if (ipoption_conntrack_unloading())
		ipoption_sock_detach_conntrack(sock);
	ipoption_leaving_init(&leaving);
	mutex_lock(&sock->io_lock);
	hold = ipoption_sock_hold_jiffies(sock);
	collect(sock);
	while ((queued = oldest_undecided(sock)) && time_after_eq(jiffies, queued->since + hold)) {
		last_id = queued->id;
		ipoption_leaving_fall_back(&leaving, sock, queued);
	}
	wake = leaving.packets && (sock->config.flags & IPOPTION_F_WAKE_EXPIRED);

	spin_lock_bh(&sock->lock);
	if (leaving.packets) {
		sock->stats.expired_id = last_id;
		WRITE_ONCE(sock->expiry_unreported, true);
	}
	ipoption_leaving_settle(sock, &leaving, &sock->stats.expired);
	ipoption_queue_collect(sock);
	delay = ipoption_reassembly_expire(sock, hold, &leaving);
	queued = oldest_undecided(sock);
	if (queued)
		delay = clamp_t(long, queued->since + hold - jiffies, 0, delay);
	sock->timer_armed = false;
	if (queued || sock->datagram_count)
		ipoption_queue_start_timer(sock, delay);
	else
		ipoption_queue_shrink(sock);
	spin_unlock_bh(&sock->lock);

	ipoption_resume(sock, &leaving);
	mutex_unlock(&sock->io_lock);
	if (wake)
		wake_up_interruptible_poll(&sock->wait, EPOLLIN | EPOLLRDNORM);
}

/* Evicts the undecided packets that depend on something that is going away. */
void ipoption_fallback_evict(struct ipoption_sock *sock, ipoption_depends_fn *depends,
			     const void *arg)
{
	struct list_head *lists[] = { &sock->held, &sock->ready[IPOPTION_LIST_HELD] };
	struct ipoption_queued *queued, *next;
	struct ipoption_leaving leaving;
	int i;

	ipoption_leaving_init(&leaving);
	mutex_lock(&sock->io_lock);
	collect(sock);
	for (i = 0; i < ARRAY_SIZE(lists); i++)
		list_for_each_entry_safe(queued, next, lists[i], node)
			if (depends(queued, arg))
				ipoption_leaving_fall_back(&leaving, sock, queued);

	spin_lock_bh(&sock->lock);
	ipoption_leaving_settle(sock, &leaving, &sock->stats.evicted);
	ipoption_reassembly_evict(sock, depends, arg, &leaving);
	spin_unlock_bh(&sock->lock);
	ipoption_resume(sock, &leaving);
	mutex_unlock(&sock->io_lock);
}

/*
 * Passes a packet of the closing @sock to the member that now has its flow. Sockets die one at a
 * time, under ipoption_config_lock, so that member is alive, and no other thread can take these two
 * spinlocks in the opposite order.
 */
static void hand_over(struct ipoption_sock *sock, struct ipoption_queued *queued,
		      struct list_head *refused)
{
	struct ipoption_sock *heir = ipoption_pcb_member(sock->pcb, queued->flow, sock);

	list_del(&queued->node);
	spin_lock_nested(&heir->lock, SINGLE_DEPTH_NESTING);
	if (!ipoption_queue_inherit(heir, queued))
		list_add_tail(&queued->node, refused);
	spin_unlock(&heir->lock);
}

static void hand_over_all(struct ipoption_sock *sock, struct ipoption_leaving *leaving)
{
	struct ipoption_queued *queued, *next;
	LIST_HEAD(forward);
	LIST_HEAD(discard);

	list_splice_init(&leaving->forward, &forward);
	list_splice_init(&leaving->discard, &discard);
	list_for_each_entry_safe(queued, next, &forward, node)
		hand_over(sock, queued, &leaving->forward);
	list_for_each_entry_safe(queued, next, &discard, node)
		hand_over(sock, queued, &leaving->discard);
}

static void take_all(struct ipoption_sock *sock, struct ipoption_leaving *leaving)
{
	struct ipoption_queued *queued, *next;

	while ((queued = oldest_undecided(sock)))
		ipoption_leaving_fall_back(leaving, sock, queued);
	list_for_each_entry_safe(queued, next, &sock->ready[IPOPTION_LIST_COPY], node)
		ipoption_leaving_fall_back(leaving, sock, queued);
}

/*
 * Once the socket is dead, new packets pass it and would overtake those still being released. So it
 * stays alive and queues them for a few rounds, and dies with few packets left, or none.
 */
static void drain(struct ipoption_sock *sock, u64 *counter)
{
	struct ipoption_leaving leaving;
	int round;

	for (round = 0; round < 4 && READ_ONCE(sock->stats.pending); round++) {
		ipoption_leaving_init(&leaving);
		collect(sock);
		take_all(sock, &leaving);
		spin_lock_bh(&sock->lock);
		ipoption_leaving_settle(sock, &leaving, counter);
		spin_unlock_bh(&sock->lock);
		ipoption_resume(sock, &leaving);
	}
}

/*
 * Empties the socket and marks it dead. A group's member does both without releasing its spinlock.
 * New packets of its flows wait for that lock, and so reach the heirs after the old ones.
 */
void ipoption_fallback_all(struct ipoption_sock *sock)
{
	bool namespace_lives = check_net(sock->net);
	u64 *counter = namespace_lives ? &sock->stats.closed : &sock->stats.evicted;
	struct ipoption_leaving leaving;
	bool heirs;

	lockdep_assert_held(&ipoption_config_lock);
	rcu_read_lock();
	heirs = namespace_lives && sock->pcb && ipoption_pcb_member(sock->pcb, 0, sock);
	rcu_read_unlock();

	ipoption_leaving_init(&leaving);
	mutex_lock(&sock->io_lock);
	if (!heirs)
		drain(sock, counter);
	take_all(sock, &leaving);

	rcu_read_lock();
	spin_lock_bh(&sock->lock);
	ipoption_queue_collect(sock);
	take_all(sock, &leaving);
	ipoption_leaving_settle(sock, &leaving, heirs ? &sock->stats.handed_over : counter);
	if (heirs) {
		hand_over_all(sock, &leaving);
		ipoption_reassembly_hand_over(sock, &leaving);
	} else {
		ipoption_reassembly_give_up_all(sock, counter, &leaving);
	}
	WRITE_ONCE(sock->dead, true);
	ipoption_queue_shrink(sock);
	spin_unlock_bh(&sock->lock);
	rcu_read_unlock();

	ipoption_resume(sock, &leaving);
	mutex_unlock(&sock->io_lock);
}
