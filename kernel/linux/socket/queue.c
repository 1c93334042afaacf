// SPDX-License-Identifier: MIT OR GPL-2.0
#include "../packet/burst.h"
#include "budget.h"
#include "queue.h"

#define IPOPTION_FREE_MAX	(2 * IPOPTION_BURST)

/* The longest delay of the timer, which also has to notice that nf_conntrack is being unloaded. */
#define IPOPTION_TIMER_MAX	(HZ / 2UL)

static struct kmem_cache *cache __read_mostly;

int ipoption_queue_init(void)
{
	cache = KMEM_CACHE(ipoption_queued, 0);
	return cache ? 0 : -ENOMEM;
}

void ipoption_queue_exit(void)
{
	kmem_cache_destroy(cache);
}

void ipoption_queued_free(struct ipoption_queued *queued)
{
	kmem_cache_free(cache, queued);
}

static void free_all(struct list_head *list)
{
	struct ipoption_queued *queued, *next;

	list_for_each_entry_safe(queued, next, list, node)
		ipoption_queued_free(queued);
	INIT_LIST_HEAD(list);
}

void ipoption_queue_shrink(struct ipoption_sock *sock)
{
	lockdep_assert_held(&sock->lock);
	free_all(&sock->free);
	sock->free_count = 0;
}

/*
 * Frees @list's entries, or keeps them for reuse. They are kept only while the timer runs, because
 * it is the timer that frees them when the socket falls idle.
 */
void ipoption_queue_recycle(struct ipoption_sock *sock, struct list_head *list, u32 count)
{
	spin_lock(&sock->lock);
	if (sock->timer_armed && !sock->dead && sock->free_count + count <= IPOPTION_FREE_MAX) {
		list_splice_init(list, &sock->free);
		sock->free_count += count;
	}
	spin_unlock(&sock->lock);
	free_all(list);
}

/* Whether @charge more bytes may be pending. */
bool ipoption_queue_has_room(struct ipoption_sock *sock, u32 charge)
{
	u64 bytes = sock->stats.pending_bytes + charge;

	return likely(bytes <= sock->config.queue_bytes) &&
	       (bytes <= sock->credit || !sock->budget || ipoption_budget_cover(sock, bytes));
}

void ipoption_queue_start_timer(struct ipoption_sock *sock, unsigned long delay)
{
	lockdep_assert_held(&sock->lock);
	if (sock->timer_armed)
		return;
	sock->timer_armed = true;
	queue_delayed_work(ipoption_workqueue, &sock->expiry, min(delay, IPOPTION_TIMER_MAX));
}

/* Takes over packet->skb. The caller puts the result on a list and charges it to the socket. */
inline struct ipoption_queued *ipoption_queue_hold(struct ipoption_sock *sock,
						   const struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;
	struct ipoption_queued *queued;

	if (likely(sock->free_count)) {
		queued = list_first_entry(&sock->free, typeof(*queued), node);
		__list_del(&sock->free, queued->node.next);
		sock->free_count--;
	} else {
		queued = kmem_cache_alloc(cache, GFP_ATOMIC | __GFP_NOWARN);
		if (!queued)
			return NULL;
	}
	INIT_HLIST_NODE(&queued->by_id);
	queued->skb = skb;
	queued->state = packet->state;
	queued->unconfirmed.entry = NULL;

	/* A copy has no route, link or entry. A dying route is dropped here, and looked up anew. */
	skb_dst_force(skb);
	dev_hold(skb->dev);
	if (skb_nfct(skb))
		ipoption_conntrack_hold(skb, &queued->state, &queued->unconfirmed);
	return queued;
}

static inline void append(struct ipoption_sock *sock, struct ipoption_queued *queued)
{
	bool copy = queued->state.flags & IPOPTION_P_COPY;
	struct list_head *list = &sock->incoming[copy ? IPOPTION_LIST_COPY : IPOPTION_LIST_HELD];
	bool first = list_empty(list);

	lockdep_assert_held(&sock->lock);
	queued->id = ++sock->next_id;
	queued->since = jiffies;
	list_add_tail(&queued->node, list);
	sock->stats.pending_bytes += queued->charge;
	sock->stats.pending++;
	WRITE_ONCE(sock->unread, sock->unread + 1);

	/* If the list was not empty, an earlier packet has started the timer and woken readers. */
	if (!first)
		return;
	if (!sock->timer_armed)
		ipoption_queue_start_timer(sock, ipoption_sock_hold_jiffies(sock));
	if (wq_has_sleeper(&sock->wait))
		wake_up_interruptible_poll(&sock->wait, EPOLLIN | EPOLLRDNORM);
}

/* Takes over another socket's packet, or counts it as queue_full. */
bool ipoption_queue_inherit(struct ipoption_sock *sock, struct ipoption_queued *queued)
{
	sock->stats.seen++;
	if (!ipoption_queue_has_room(sock, queued->charge)) {
		sock->stats.queue_full++;
		return false;
	}
	append(sock, queued);
	return true;
}

/* Queues the packet, or counts why not. */
static bool admit(struct ipoption_sock *sock, const struct ipoption_packet *packet, u32 flow)
{
	struct sk_buff *skb = packet->skb;
	struct ipoption_queued *queued;
	u32 charge;

	sock->stats.seen++;
	if (unlikely(sock->limiter.interval_ns) &&
	    !ipoption_limiter_take(&sock->limiter, ktime_get_ns())) {
		sock->stats.rate_limited++;
		return false;
	}
	if (unlikely(!skb || skb->len > IPOPTION_PACKET_MAX || skb_is_gso(skb)))
		goto failed;
	charge = skb->truesize + sizeof(*queued);
	if (skb_nfct(skb))
		charge += ipoption_conntrack_bytes(skb);
	if (!ipoption_queue_has_room(sock, charge)) {
		sock->stats.queue_full++;
		return false;
	}
	queued = ipoption_queue_hold(sock, packet);
	if (unlikely(!queued))
		goto failed;
	queued->charge = charge;
	queued->flow = flow;
	append(sock, queued);
	return true;

failed:
	sock->stats.failed++;
	return false;
}

/*
 * Returns NF_STOLEN if packet->skb is queued, and otherwise the fallback as a verdict. packet->skb
 * is NULL for a copy that could not be allocated, which is then counted as failed.
 */
unsigned int ipoption_queue_offer(struct ipoption_pcb *pcb, struct ipoption_packet *packet)
{
	unsigned int verdict = NF_STOLEN;
	struct ipoption_sock *sock;
	u32 flow = 0;

	if (unlikely(!pcb->solo) && packet->skb)
		flow = ipoption_flow_hash(packet->skb->data, packet->state.family->version,
					  &packet->cls);
	if (unlikely(!ipoption_pcb_lock(pcb, flow, &sock)))
		return NF_ACCEPT;
	if (unlikely(!admit(sock, packet, flow)))
		verdict = ipoption_sock_drops(sock) ? NF_DROP : NF_ACCEPT;
	spin_unlock(&sock->lock);
	return verdict;
}

/* Moves the packets from @incoming, under the spinlock, to @ready, under the mutex. */
void ipoption_queue_collect(struct ipoption_sock *sock)
{
	int i;

	lockdep_assert_held(&sock->io_lock);
	lockdep_assert_held(&sock->lock);
	for (i = 0; i < IPOPTION_LISTS; i++)
		list_splice_tail_init(&sock->incoming[i], &sock->ready[i]);
}

/* Counts the packets added to @leaving since the last call: out of "pending", into @counter. */
void ipoption_leaving_settle(struct ipoption_sock *sock, struct ipoption_leaving *leaving,
			     u64 *counter)
{
	lockdep_assert_held(&sock->lock);
	*counter += leaving->packets;
	sock->stats.pending -= leaving->packets;
	sock->stats.pending_bytes -= leaving->bytes;
	WRITE_ONCE(sock->unread, sock->unread - leaving->unread);
	ipoption_budget_trim(sock);
	leaving->packets = 0;
	leaving->unread = 0;
	leaving->bytes = 0;
}
