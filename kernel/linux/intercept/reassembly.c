// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Fragments wait in a socket, as they came, until their datagram is complete.
 *
 * The kernel's reassembly queues drop what stays incomplete, and a router may
 * well see only some of a datagram's fragments. So those queues get nothing but
 * clones of a complete set. The rules for the rest are in common/fragment.h.
 */
#include <linux/jhash.h>
#include <linux/module.h>
#include <net/ipv6_frag.h>
#include <net/netfilter/ipv6/nf_defrag_ipv6.h>

#include "../../common/fragment.h"
#include "../packet/forward.h"
#include "../socket/budget.h"
#include "reassembly.h"

struct datagram {
	struct list_head node;
	struct list_head fragments;	/* ipoption_queued; none once it is given up */
	struct ipoption_fragment_key key;
	struct ipoption_reassembly progress;
	unsigned long since;		/* jiffies */
	u32 charge, count;
	bool given_up;			/* its further fragments take the fallback at once */
};

/* Looked up when first needed, so that this module does not depend on nf_defrag_ipv6. */
static typeof(&nf_ct_frag6_gather) defrag6;

/* Loading a module calls our notifier, so ipoption_config_lock must not be held. */
int ipoption_reassembly_prepare(const struct ipoption_config *config)
{
	bool whole = (config->flags & (IPOPTION_F_RSVP | IPOPTION_F_RTCP)) &&
		     !(config->flags & IPOPTION_F_COPY);
	bool local = config->flags & (IPOPTION_F_RECVLOCAL | IPOPTION_F_LISTEN);
	typeof(defrag6) found;

	if (config->family != 6 || !(whole || local) || READ_ONCE(defrag6))
		return 0;
	found = try_then_request_module(symbol_get(nf_ct_frag6_gather), "nf_defrag_ipv6");
	if (!found)
		return -ENOPKG;
	if (cmpxchg(&defrag6, NULL, found))
		symbol_put(nf_ct_frag6_gather);
	return 0;
}

void ipoption_reassembly_exit(void)
{
	if (defrag6)
		symbol_put(nf_ct_frag6_gather);
}

/*
 * Gives a fragment to the kernel's reassembly. With NF_ACCEPT, packet->skb has become the whole
 * message and must be classified again. It uses connection tracking's last defrag user number, for
 * which the kernel sends no ICMP error when an IPv4 transit datagram times out.
 */
unsigned int ipoption_reassemble(struct ipoption_packet *packet)
{
	struct ipoption_state *state = &packet->state;
	typeof(defrag6) defrag = READ_ONCE(defrag6);
	struct net *net = state->family->net;
	int err = 0;

	state->flags |= IPOPTION_P_WHOLE;
	state->fragment_protocol = packet->cls.fragment_protocol;
	if (state->family->version == 4) {
		if (ip_defrag(net, packet->skb, __IP_DEFRAG_CONNTRACK_IN_END))
			return NF_STOLEN;
		packet->skb->ignore_df = 1;
	} else if (defrag) {
		err = defrag(net, packet->skb, state->direction == IPOPTION_IN ?
					       IP6_DEFRAG_LOCAL_DELIVER : __IP6_DEFRAG_CONNTRACK_IN);
	}
	if (err == -EINPROGRESS)
		return NF_STOLEN;
	return err ? NF_DROP : NF_ACCEPT;
}

static void fragment_read(const struct ipoption_packet *packet, struct ipoption_fragment *fragment)
{
	u8 version = packet->state.family->version, next = NEXTHDR_FRAGMENT;
	struct sk_buff *skb = packet->skb;

	/* The kernel refuses such a first fragment, and would keep the others until a timeout. */
	if (ipoption_fragment_parse(skb->data, skb_headlen(skb), skb->len, version, fragment) &&
	    version == 6 && ipv6frag_thdr_truncated(skb, fragment->header_size, &next))
		fragment->end = fragment->start;
	fragment->key.protocol = packet->cls.fragment_protocol;
	fragment->key.ifindex = skb->dev->ifindex;
	fragment->key.bridge_port = ipoption_bridge_port(skb);
}

static enum ipoption_fit fit_of(const struct datagram *datagram,
				const struct ipoption_fragment *fragment)
{
	enum ipoption_fit fit = ipoption_reassembly_fit(&datagram->progress, fragment);
	const struct ipoption_queued *other;

	list_for_each_entry(other, &datagram->fragments, node) {
		if (fit != IPOPTION_FIT_NEW)
			break;
		fit = ipoption_fragment_fit(fragment, other->start, other->end);
	}
	return fit;
}

/* Picks the member of a group that reassembles a datagram. */
static u32 flow_of(const struct ipoption_fragment_key *key)
{
	return jhash(key, sizeof(*key), 0);
}

static bool charge(struct ipoption_sock *sock, struct datagram *datagram, u32 bytes)
{
	if (!ipoption_queue_has_room(sock, bytes))
		return false;
	sock->stats.pending_bytes += bytes;
	sock->fragment_bytes += bytes;
	datagram->charge += bytes;
	return true;
}

static void refund(struct ipoption_sock *sock, struct datagram *datagram, u32 bytes)
{
	sock->stats.pending_bytes -= bytes;
	sock->fragment_bytes -= bytes;
	datagram->charge -= bytes;
	ipoption_budget_trim(sock);
}

static void count(struct ipoption_sock *sock, u64 *cause)
{
	lockdep_assert_held(&sock->lock);
	sock->stats.seen++;
	++*cause;
}

static void fall_back(const struct ipoption_sock *sock, struct list_head *fragments,
		      struct ipoption_leaving *leaving)
{
	list_splice_tail_init(fragments, ipoption_sock_drops(sock) ? &leaving->discard :
								     &leaving->forward);
}

static void give_up(struct ipoption_sock *sock, struct datagram *datagram, u64 *cause,
		    struct ipoption_leaving *leaving)
{
	if (datagram->given_up)
		return;
	datagram->given_up = true;
	count(sock, cause);
	fall_back(sock, &datagram->fragments, leaving);
	refund(sock, datagram, datagram->charge - sizeof(*datagram));
}

/* Adds @datagram to the socket, which then owns it. Returns false if there is no room. */
static bool enlist(struct ipoption_sock *sock, struct datagram *datagram, u32 bytes)
{
	if (!charge(sock, datagram, bytes))
		return false;
	datagram->since = jiffies;
	list_add_tail(&datagram->node, &sock->datagrams);
	sock->datagram_count++;
	ipoption_queue_start_timer(sock, ipoption_sock_hold_jiffies(sock));
	return true;
}

static void delist(struct ipoption_sock *sock, struct datagram *datagram)
{
	refund(sock, datagram, datagram->charge);
	list_del(&datagram->node);
	sock->datagram_count--;
}

static void forget(struct ipoption_sock *sock, struct datagram *datagram, u64 *cause,
		   struct ipoption_leaving *leaving)
{
	give_up(sock, datagram, cause, leaving);
	delist(sock, datagram);
	kfree(datagram);
}

/* Returns NULL, and counts the fragment as a packet, if there is no memory or room. */
static struct datagram *find_or_start(struct ipoption_sock *sock,
				      const struct ipoption_fragment_key *key)
{
	struct datagram *datagram;

	list_for_each_entry_reverse(datagram, &sock->datagrams, node)
		if (!memcmp(&datagram->key, key, sizeof(*key)))
			return datagram;

	datagram = kzalloc(sizeof(*datagram), GFP_ATOMIC | __GFP_NOWARN);
	if (!datagram) {
		count(sock, &sock->stats.failed);
		return NULL;
	}
	INIT_LIST_HEAD(&datagram->fragments);
	datagram->key = *key;
	if (enlist(sock, datagram, sizeof(*datagram)))
		return datagram;
	count(sock, &sock->stats.queue_full);
	kfree(datagram);
	return NULL;
}

/* Gives up the oldest datagrams, other than @keep, until @bytes more are within the limits. */
static void make_room(struct ipoption_sock *sock, const struct datagram *keep, u32 bytes,
		      struct ipoption_leaving *leaving)
{
	struct datagram *oldest, *next;

	list_for_each_entry_safe(oldest, next, &sock->datagrams, node) {
		if (!ipoption_reassembly_crowded(sock->datagram_count, sock->fragment_bytes + bytes,
						 sock->config.queue_bytes))
			break;
		if (oldest != keep)
			forget(sock, oldest, &sock->stats.queue_full, leaving);
	}
}

/* Keeps packet->skb and returns NULL, or returns the counter that says why it cannot. */
static u64 *keep(struct ipoption_sock *sock, struct datagram *datagram, enum ipoption_fit fit,
		 const struct ipoption_packet *packet, u32 bytes)
{
	struct ipoption_queued *queued;

	if (ipoption_reassembly_fails(fit, datagram->count))
		return &sock->stats.failed;
	if (!charge(sock, datagram, bytes))
		return &sock->stats.queue_full;
	queued = ipoption_queue_hold(sock, packet);
	if (!queued)
		return &sock->stats.failed;
	list_add_tail(&queued->node, &datagram->fragments);
	datagram->count++;
	return NULL;
}

/* Returns whether packet->skb was kept. Moves a complete datagram's fragments to @complete. */
static bool add(struct ipoption_sock *sock, const struct ipoption_fragment *fragment,
		const struct ipoption_packet *packet, struct list_head *complete,
		struct ipoption_leaving *leaving)
{
	struct datagram *datagram = find_or_start(sock, &fragment->key);
	u32 bytes = packet->skb->truesize + sizeof(struct ipoption_queued);
	struct ipoption_queued *queued;
	enum ipoption_fit fit;
	u64 *obstacle;
	bool kept;

	if (!datagram)
		return false;
	fit = fit_of(datagram, fragment);
	if (!datagram->given_up) {
		make_room(sock, datagram, bytes, leaving);
		obstacle = keep(sock, datagram, fit, packet, bytes);
		if (obstacle)
			give_up(sock, datagram, obstacle, leaving);
	}
	kept = !datagram->given_up;
	if (kept) {
		/* A repeat is kept only for the fallback. Its empty range makes join() skip it. */
		queued = list_last_entry(&datagram->fragments, typeof(*queued), node);
		queued->start = fit == IPOPTION_FIT_NEW ? fragment->start : 0;
		queued->end = fit == IPOPTION_FIT_NEW ? fragment->end : 0;
	}

	/* A given-up datagram ends here too, so that its identification can be used again. */
	if (fit != IPOPTION_FIT_REPEAT && ipoption_reassembly_add(&datagram->progress, fragment)) {
		list_splice_init(&datagram->fragments, complete);
		delist(sock, datagram);
		kfree(datagram);
	}
	return kept;
}

/* Sets whole->skb, to NULL if the kernel cannot or will not join these fragments. */
static void join(const struct list_head *fragments, struct ipoption_packet *whole)
{
	const struct ipoption_queued *queued;
	unsigned int verdict;

	list_for_each_entry(queued, fragments, node) {
		if (!queued->end)
			continue;
		whole->skb = skb_clone(queued->skb, GFP_ATOMIC | __GFP_NOWARN);
		if (!whole->skb)
			return;
		whole->skb->ignore_df = 0;
		verdict = ipoption_reassemble(whole);
		if (verdict == NF_STOLEN)
			continue;
		/* NF_ACCEPT can also mean a refused fragment. Only a joined one has ignore_df. */
		if (verdict == NF_ACCEPT && whole->skb->ignore_df &&
		    list_is_last(&queued->node, fragments))
			return;
		kfree_skb(whole->skb);
		break;
	}
	whole->skb = NULL;
}

/* Every socket has had its turn at these fragments, so they are forwarded directly. */
static void let_go(struct ipoption_leaving *leaving)
{
	struct ipoption_queued *queued, *next;

	list_for_each_entry_safe(queued, next, &leaving->discard, node) {
		ipoption_queued_discard(queued);
		ipoption_queued_free(queued);
	}
	list_for_each_entry_safe(queued, next, &leaving->forward, node) {
		struct net_device *dev = queued->skb->dev;

		ipoption_forward(queued->skb, &queued->state);
		dev_put(dev);
		ipoption_queued_free(queued);
	}
}

/*
 * Returns the verdict for a fragment that has had its turns. If it completes a
 * datagram, that is put into @whole; otherwise whole->skb is NULL.
 */
unsigned int ipoption_reassembly_take(struct ipoption_packet *packet, struct ipoption_packet *whole)
{
	unsigned int verdict = NF_STOLEN;
	struct ipoption_sock *sock;
	struct ipoption_fragment fragment;
	struct ipoption_leaving leaving;
	struct ipoption_pcb *pcb;
	LIST_HEAD(complete);

	whole->skb = NULL;
	fragment_read(packet, &fragment);
	do {
		pcb = ipoption_pcb_reassembler(packet);
		if (!pcb)
			return NF_ACCEPT;
	} while (!ipoption_pcb_lock(pcb, flow_of(&fragment.key), &sock));

	/* A fragment has a conntrack entry only if a tc action gave it one. */
	ipoption_conntrack_detach(packet->skb, &packet->state, true);
	ipoption_route_forget(packet->skb, &packet->state);
	packet->state.flags &= ~IPOPTION_P_MORE;
	whole->state = packet->state;
	whole->cls = packet->cls;
	ipoption_leaving_init(&leaving);
	if (!add(sock, &fragment, packet, &complete, &leaving))
		verdict = ipoption_sock_drops(sock) ? NF_DROP : NF_ACCEPT;
	spin_unlock(&sock->lock);

	join(&complete, whole);
	if (whole->skb) {
		list_splice(&complete, &leaving.discard);
	} else if (!list_empty(&complete)) {
		spin_lock(&sock->lock);
		count(sock, &sock->stats.failed);
		fall_back(sock, &complete, &leaving);
		spin_unlock(&sock->lock);
	}
	let_go(&leaving);
	return verdict;
}

/* Gives up what has waited for @hold jiffies. Returns how long the next has left, or @hold. */
unsigned long ipoption_reassembly_expire(struct ipoption_sock *sock, unsigned long hold,
					 struct ipoption_leaving *leaving)
{
	struct datagram *datagram, *next;
	unsigned long now = jiffies;

	list_for_each_entry_safe(datagram, next, &sock->datagrams, node) {
		if (time_before(now, datagram->since + hold))
			return datagram->since + hold - now;
		forget(sock, datagram, &sock->stats.expired, leaving);
	}
	return hold;
}

/* All fragments of a datagram came by the same link, so testing the first is enough. */
void ipoption_reassembly_evict(struct ipoption_sock *sock, ipoption_depends_fn *depends,
			       const void *arg, struct ipoption_leaving *leaving)
{
	struct datagram *datagram;

	list_for_each_entry(datagram, &sock->datagrams, node)
		if (!datagram->given_up &&
		    depends(list_first_entry(&datagram->fragments, struct ipoption_queued, node),
			    arg))
			give_up(sock, datagram, &sock->stats.evicted, leaving);
}

void ipoption_reassembly_give_up_all(struct ipoption_sock *sock, u64 *cause,
				     struct ipoption_leaving *leaving)
{
	struct datagram *datagram, *next;

	list_for_each_entry_safe(datagram, next, &sock->datagrams, node)
		forget(sock, datagram, cause, leaving);
}

/* Moves the datagrams of a member that leaves to its heirs. The locks nest as in fallback.c. */
void ipoption_reassembly_hand_over(struct ipoption_sock *sock, struct ipoption_leaving *leaving)
{
	struct datagram *datagram, *next;

	list_for_each_entry_safe(datagram, next, &sock->datagrams, node) {
		struct ipoption_sock *heir = ipoption_pcb_member(sock->pcb, flow_of(&datagram->key),
								 sock);
		u32 bytes = datagram->charge;

		delist(sock, datagram);
		spin_lock_nested(&heir->lock, SINGLE_DEPTH_NESTING);
		if (!enlist(heir, datagram, bytes)) {
			if (!datagram->given_up)
				count(heir, &heir->stats.queue_full);
			fall_back(sock, &datagram->fragments, leaving);
			kfree(datagram);
		}
		spin_unlock(&heir->lock);
	}
}
