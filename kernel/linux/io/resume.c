// SPDX-License-Identifier: MIT OR GPL-2.0
#include <net/addrconf.h>

#include "../intercept/turn.h"
#include "../packet/burst.h"
#include "../packet/forward.h"
#include "resume.h"

/* Packets are evicted before their link changes; this catches those queued during the change. */
static bool link_is_usable(const struct net_device *dev, const struct ipoption_family *family)
{
	return netif_running(dev) && net_eq(dev_net(dev), family->net) &&
	       (family->version == 4 || __in6_dev_get(dev));
}

static void resume_one(struct ipoption_queued *queued)
{
	struct ipoption_state *state = &queued->state;
	struct sk_buff *skb = queued->skb;
	struct net_device *dev = skb->dev;

	ipoption_queued_unlist(queued);
	if (unlikely(!link_is_usable(dev, state->family))) {
		kfree_skb(skb);
	} else if (likely(!(state->flags & (IPOPTION_P_NEW_FLOW | IPOPTION_P_MORE)))) {
		ipoption_forward(skb, state);
	} else {
		/*
		 * The one loop between the layers: only here does a packet that one socket has
		 * released enter another, directly or through PRE_ROUTING and our hook. That socket
		 * only queues it, so the calls do not recurse.
		 */
		if (state->flags & IPOPTION_P_NEW_FLOW)
			ipoption_forward_new_flow(skb, state);
		else
			ipoption_turn_next(skb, state);
	}
	dev_put(dev);
}

static void discard_all(struct ipoption_sock *sock, struct list_head *list)
{
	struct ipoption_queued *queued;
	u32 count = 0;

	local_bh_disable();
	list_for_each_entry(queued, list, node) {
		ipoption_queued_discard(queued);
		if (unlikely(++count % IPOPTION_BURST == 0)) {
			local_bh_enable();
			cond_resched();
			local_bh_disable();
		}
	}
	ipoption_queue_recycle(sock, list, count);
	local_bh_enable();
}

static void forward_all(struct ipoption_sock *sock, struct list_head *list)
{
	struct ipoption_queued *queued;
	u32 count = 0;

	ipoption_burst_begin(&sock->last_burst);
	list_for_each_entry(queued, list, node) {
		if (unlikely(count++ % IPOPTION_BURST == 0 && count > 1)) {
			ipoption_burst_end(&sock->last_burst);
			cond_resched();
			ipoption_burst_begin(&sock->last_burst);
		}
		resume_one(queued);
	}
	ipoption_queue_recycle(sock, list, count);
	ipoption_burst_end(&sock->last_burst);
}

/* Empties the lists of @leaving. */
void ipoption_resume(struct ipoption_sock *sock, struct ipoption_leaving *leaving)
{
	lockdep_assert_held(&sock->io_lock);
	if (!list_empty(&leaving->discard))
		discard_all(sock, &leaving->discard);
	if (!list_empty(&leaving->forward))
		forward_all(sock, &leaving->forward);
}
