/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* How packets enter a socket's queue, and how they are accounted for when they leave. */
#ifndef IPOPTION_QUEUE_H
#define IPOPTION_QUEUE_H

#include "pcb.h"

/* Packets taken off a socket's lists, and what is still to be subtracted from its counters. */
struct ipoption_leaving {
	struct list_head forward, discard;
	u32 packets, unread;
	unsigned long bytes;
};

int ipoption_queue_init(void);
void ipoption_queue_exit(void);

/* Need RCU, with bottom halves off. */
unsigned int ipoption_queue_offer(struct ipoption_pcb *pcb, struct ipoption_packet *packet);
void ipoption_queue_recycle(struct ipoption_sock *sock, struct list_head *list, u32 count);
void ipoption_queued_free(struct ipoption_queued *queued);

/* Need the socket's spinlock. */
bool ipoption_queue_inherit(struct ipoption_sock *sock, struct ipoption_queued *queued);
bool ipoption_queue_has_room(struct ipoption_sock *sock, u32 charge);
struct ipoption_queued *ipoption_queue_hold(struct ipoption_sock *sock,
					    const struct ipoption_packet *packet);
void ipoption_queue_start_timer(struct ipoption_sock *sock, unsigned long delay);
void ipoption_queue_collect(struct ipoption_sock *sock);
void ipoption_queue_shrink(struct ipoption_sock *sock);
void ipoption_leaving_settle(struct ipoption_sock *sock, struct ipoption_leaving *leaving,
			     u64 *counter);

/* Takes the packet off conntrack.c's list, if it is on it. Needs bottom halves off. */
static inline void ipoption_queued_unlist(struct ipoption_queued *queued)
{
	if (unlikely(queued->unconfirmed.entry))
		ipoption_conntrack_unlist(&queued->unconfirmed);
}

static inline void ipoption_queued_discard(struct ipoption_queued *queued)
{
	ipoption_queued_unlist(queued);
	dev_put(queued->skb->dev);
	consume_skb(queued->skb);
}

static inline void ipoption_leaving_init(struct ipoption_leaving *leaving)
{
	INIT_LIST_HEAD(&leaving->forward);
	INIT_LIST_HEAD(&leaving->discard);
	leaving->packets = 0;
	leaving->unread = 0;
	leaving->bytes = 0;
}

static inline void ipoption_leaving_add(struct ipoption_leaving *leaving,
					struct ipoption_queued *queued, bool forward)
{
	hlist_del_init(&queued->by_id);
	list_move_tail(&queued->node, forward ? &leaving->forward : &leaving->discard);
	leaving->packets++;
	leaving->bytes += queued->charge;
}

/* Adds a packet that takes the fallback. A copy is always discarded. */
static inline void ipoption_leaving_fall_back(struct ipoption_leaving *leaving,
					      const struct ipoption_sock *sock,
					      struct ipoption_queued *queued)
{
	bool copy = queued->state.flags & IPOPTION_P_COPY;

	leaving->unread += copy || queued->id > sock->last_held_id;
	ipoption_leaving_add(leaving, queued, !copy && !ipoption_sock_drops(sock));
}

#endif /* IPOPTION_QUEUE_H */
