/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * A socket, and a packet that is queued in it.
 *
 * The hooks append to @incoming under the spinlock. All else that touches packets (read, verdict,
 * expiry, eviction, shutdown) holds @io_lock, takes @incoming with one splice, and updates the
 * counters once at the end. So packets leave in the order of their verdicts, and whoever gets
 * @io_lock knows that no other thread is still forwarding this socket's packets.
 *
 * Nothing may fault in user memory under @io_lock: the netdevice notifier takes that lock under
 * RTNL, and a program can make a page fault last for ever.
 */
#ifndef IPOPTION_SOCKET_H
#define IPOPTION_SOCKET_H

#include <linux/wait.h>
#include <linux/workqueue.h>

#include "../packet/burst.h"
#include "../packet/conntrack.h"

/* Ids are consecutive, so their low bits serve as the hash. With 256, a socket fits in a page. */
#define IPOPTION_ID_BUCKETS	256

/* Copies never expire, so they have a list of their own. A read merges the two lists by id. */
enum { IPOPTION_LIST_HELD, IPOPTION_LIST_COPY, IPOPTION_LISTS };

/* A queued packet. Unless it is a copy, it holds references to skb->dev and to its route. */
struct ipoption_queued {
	struct list_head node;
	struct hlist_node by_id;	/* hashed only once verdicts come out of order */
	struct sk_buff *skb;
	struct ipoption_state state;
	struct ipoption_unconfirmed unconfirmed;
	union {
		u64 id;
		struct {
			u32 start, end;	/* of a fragment's payload, in its datagram */
		};
	};
	unsigned long since;		/* jiffies */
	u32 charge;
	u32 flow;
};

/* Whether a held packet depends on the thing @arg. */
typedef bool ipoption_depends_fn(const struct ipoption_queued *queued, const void *arg);

struct ipoption_budget;
struct ipoption_pcb;
struct ipoption_output;

struct ipoption_sock {
	spinlock_t lock;		/* protects the fields from here to @wait */
	bool dead;			/* set under this, @io_lock and ipoption_config_lock */
	bool timer_armed;
	bool expiry_unreported;
	u32 unread;
	u32 free_count;
	struct list_head free;		/* ipoption_queued for reuse, which saves allocations */
	u64 next_id;
	unsigned long credit;		/* bytes drawn from @budget for stats.pending_bytes */
	struct list_head incoming[IPOPTION_LISTS];
	struct ipoption_limiter limiter;
	struct ipoption_stats stats;
	struct ipoption_config config;	/* written under the same three locks */
	struct list_head datagrams;	/* incomplete, oldest first */
	u32 datagram_count;
	unsigned long fragment_bytes;	/* their part of stats.pending_bytes; not reported */
	wait_queue_head_t wait;

	struct mutex io_lock;		/* protects the fields from here to @by_id */
	struct list_head ready[IPOPTION_LISTS];
	struct list_head held;		/* read and awaiting a verdict, oldest first */
	u64 last_held_id;		/* the highest that has been on @held */
	struct ipoption_burst last_burst;
	struct ipoption_output *output;	/* made for the first send */
	struct hlist_head by_id[IPOPTION_ID_BUCKETS];

	struct mutex write_lock;	/* protects the bounce buffer for long writes */
	void *bounce;
	size_t bounce_size;

	struct delayed_work expiry;
	struct net *net;		/* no reference: valid until @dead */
	struct ipoption_budget *budget;
	u64 serial;
	struct pid *owner;
	kuid_t uid;

	/* Under ipoption_config_lock. */
	struct ipoption_pcb *pcb;
	struct list_head node;
	struct hlist_node member;
	struct rcu_head rcu;
};

static inline bool ipoption_sock_drops(const struct ipoption_sock *sock)
{
	return READ_ONCE(sock->config.flags) & IPOPTION_F_FALLBACK_DROP;
}

static inline unsigned long ipoption_sock_hold_jiffies(const struct ipoption_sock *sock)
{
	/* Add one, since part of the jiffy in which the packet arrived had already passed. */
	return msecs_to_jiffies(sock->config.hold_ms) + 1;
}

static inline void ipoption_sock_stats(struct ipoption_sock *sock, struct ipoption_stats *stats)
{
	spin_lock_bh(&sock->lock);
	*stats = sock->stats;
	stats->pending_bytes -= sock->fragment_bytes;
	spin_unlock_bh(&sock->lock);
}

#endif /* IPOPTION_SOCKET_H */
