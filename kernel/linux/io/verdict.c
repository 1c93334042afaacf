// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * The program's bytes are copied into a bounce buffer, a chunk at a time, so that it cannot change
 * them between check and use. Each chunk is applied under one hold of the socket's mutex.
 */
#include "../../common/header.h"
#include "../packet/burst.h"
#include "../packet/replace.h"
#include "resume.h"
#include "verdict.h"

/* Sizes of the bounce buffer: what the stack takes without a warning, and the longest entry. */
#define IPOPTION_BOUNCE_STACK	(BITS_PER_LONG * sizeof(struct ipoption_verdict))
#define IPOPTION_BOUNCE_MAX	(sizeof(struct ipoption_batch_send) + \
				 IPOPTION_ALIGN(IPOPTION_PACKET_MAX))

/* Collects the packets to forward and the sends of one chunk, until flush(). */
struct writer {
	struct ipoption_sock *sock;
	struct ipoption_write *write;
	struct ipoption_leaving leaving;
	u32 dropped, late, sends;
	struct net *net;		/* referenced from the first send on */
};

/*
 * Only this socket's own table is searched, so no id can name another socket's
 * packet. Verdicts mostly come in order, so the table is filled only when needed.
 */
static struct ipoption_queued *held_find(struct ipoption_sock *sock, u64 id)
{
	struct ipoption_queued *queued;

	lockdep_assert_held(&sock->io_lock);
	queued = list_first_entry_or_null(&sock->held, typeof(*queued), node);
	if (!queued || queued->id == id)
		return queued;
	list_for_each_entry_reverse(queued, &sock->held, node) {
		if (!hlist_unhashed(&queued->by_id))
			break;
		hlist_add_head(&queued->by_id, &sock->by_id[queued->id % IPOPTION_ID_BUCKETS]);
	}
	hlist_for_each_entry(queued, &sock->by_id[id % IPOPTION_ID_BUCKETS], by_id)
		if (queued->id == id)
			return queued;
	return NULL;
}

/* Fast path: takes in one splice the oldest packets that the verdicts reinject in order. */
static size_t take_in_order(struct ipoption_sock *sock, const struct ipoption_verdict *verdicts,
			    size_t count, struct ipoption_leaving *leaving)
{
	const struct ipoption_verdict *verdict = verdicts;
	struct ipoption_queued *queued;
	unsigned long bytes = 0;

	list_for_each_entry(queued, &sock->held, node) {
		if (verdict == verdicts + count || verdict->id != queued->id ||
		    verdict->verdict != IPOPTION_REINJECT || verdict->length ||
		    !hlist_unhashed(&queued->by_id))
			break;
		bytes += queued->charge;
		verdict++;
	}
	list_cut_before(&leaving->forward, &sock->held, &queued->node);
	leaving->packets = verdict - verdicts;
	leaving->bytes = bytes;
	return leaving->packets;
}

/* Counts verdicts before it forwards, so that whoever receives a packet finds it counted. */
static void flush(struct writer *writer)
{
	struct ipoption_sock *sock = writer->sock;
	u32 sent;

	if (writer->leaving.packets || writer->late) {
		spin_lock_bh(&sock->lock);
		ipoption_leaving_settle(sock, &writer->leaving, &sock->stats.reinjected);
		sock->stats.reinjected -= writer->dropped;
		sock->stats.dropped += writer->dropped;
		sock->stats.late_verdicts += writer->late;
		spin_unlock_bh(&sock->lock);
		ipoption_resume(sock, &writer->leaving);
		writer->write->late += writer->late;
		writer->dropped = 0;
		writer->late = 0;
	}
	if (writer->sends) {
		ipoption_burst_begin(&sock->last_burst);
		sent = ipoption_send_flush(sock->output, &writer->write->sends);
		ipoption_burst_end(&sock->last_burst);
		spin_lock_bh(&sock->lock);
		sock->stats.sent += sent;
		spin_unlock_bh(&sock->lock);
		writer->sends = 0;
	}
}

static int apply_verdict(struct writer *writer, struct ipoption_verdict *verdict)
{
	struct ipoption_queued *queued = held_find(writer->sock, verdict->id);
	bool drop = verdict->verdict == IPOPTION_DROP;
	u8 *bytes = (u8 *)(verdict + 1);
	int err;

	if (verdict->length) {
		if (!ipoption_header_finish(bytes, verdict->length, writer->sock->config.family))
			return -EBADMSG;
		err = queued ? ipoption_replace(queued->skb, &queued->state, bytes, verdict->length) :
			       0;
		if (err)
			return err;
	}
	if (unlikely(!queued)) {
		writer->late++;
		return 0;
	}
	if (!drop && writer->sends)
		flush(writer);
	ipoption_leaving_add(&writer->leaving, queued, !drop);
	writer->dropped += drop;
	return 0;
}

/* sock->net is valid while the socket is not dead, and io_lock keeps it from dying. */
static int output_ready(struct writer *writer)
{
	struct ipoption_sock *sock = writer->sock;
	struct ipoption_output *output;

	if (!writer->net && !sock->dead)
		writer->net = maybe_get_net(sock->net);
	if (!writer->net)
		return -ESHUTDOWN;
	output = sock->output ?: ipoption_output_create(sock->net, sock->config.family);
	if (IS_ERR(output))
		return PTR_ERR(output);
	sock->output = output;
	return 0;
}

static void apply_send(struct writer *writer, struct ipoption_batch_send *request)
{
	struct ipoption_sends *sends = &writer->write->sends;
	int err;

	if (writer->sends == IPOPTION_BURST || !list_empty(&writer->leaving.forward))
		flush(writer);
	err = ipoption_send_blocked(request, sends) ? -EAGAIN : output_ready(writer);
	if (unlikely(err)) {
		ipoption_send_fail(request, err, sends);
		return;
	}
	ipoption_send_prepare(writer->sock->output, request);
	writer->sends++;
}

/* Bytes from this entry to the next, or 0 if it is malformed. */
static size_t entry_size(const struct ipoption_verdict *head, bool may_send)
{
	if (head->length > IPOPTION_PACKET_MAX)
		return 0;
	if (head->verdict == IPOPTION_REINJECT || (head->verdict == IPOPTION_DROP && !head->length))
		return sizeof(*head) + IPOPTION_ALIGN(head->length);
	if (head->verdict == IPOPTION_SEND && may_send && !head->id)
		return sizeof(struct ipoption_batch_send) + IPOPTION_ALIGN(head->length);
	return 0;
}

/*
 * Applies the entries that lie whole in the @size bytes of @bounce, and adds their bytes to
 * write->done. @left is the number of bytes from the start of this chunk to the end of the write.
 */
static int apply_chunk(struct ipoption_sock *sock, void *bounce, size_t size, size_t left,
		       struct ipoption_write *write)
{
	struct writer writer = { .sock = sock, .write = write };
	struct ipoption_batch_send *request;
	struct ipoption_verdict *head;
	size_t at, step;
	int err = 0;

	ipoption_leaving_init(&writer.leaving);
	mutex_lock(&sock->io_lock);
	at = take_in_order(sock, bounce, size / sizeof(*head), &writer.leaving) * sizeof(*head);
	for (; at + sizeof(*head) <= size; at += step) {
		head = bounce + at;
		request = bounce + at;
		step = entry_size(head, write->may_send);
		if (unlikely(!step || step > left - at))
			err = -EINVAL;
		else if (unlikely(step > size - at))
			break;
		else if (head->verdict != IPOPTION_SEND)
			err = apply_verdict(&writer, head);
		else if (unlikely(request->error))
			err = -EINVAL;
		else
			apply_send(&writer, request);
		if (err)
			break;
	}
	flush(&writer);
	mutex_unlock(&sock->io_lock);
	if (writer.net)
		put_net(writer.net);
	write->done += at;
	return err;
}

/* Copies the errors of failed sends from the @size bytes of @bounce back to the program. */
static int report_sends(const void *bounce, size_t size, char __user *to)
{
	const struct ipoption_batch_send *request;
	size_t at;

	for (at = 0; at < size; at += entry_size(&request->head, true)) {
		request = bounce + at;
		if (request->head.verdict == IPOPTION_SEND && request->error &&
		    put_user(request->error, &((struct ipoption_batch_send __user *)(to + at))->error))
			return -EFAULT;
	}
	return 0;
}

static int apply_in_chunks(struct ipoption_sock *sock, void *bounce, size_t room, char __user *from,
			   size_t size, struct ipoption_write *write)
{
	for (;;) {
		size_t before = write->done, left = size - before, got = min(left, room);
		int err;

		if (left < sizeof(struct ipoption_verdict))
			return left ? -EINVAL : 0;
		got -= copy_from_user(bounce, from + before, got);
		err = apply_chunk(sock, bounce, got, left, write);
		if (unlikely(write->sends.failed) &&
		    report_sends(bounce, write->done - before, from + before))
			return -EFAULT;
		/* Also after the last chunk: a task that we woke may answer before the read. */
		cond_resched();
		if (err || write->done == size)
			return err;
		/* No progress: the entry is longer than the buffer, or a fault cut it short. */
		if (write->done == before)
			return got == room ? -ENOMEM : -EFAULT;
	}
}

/* Stops at the first bad verdict. */
int ipoption_verdicts_apply(struct ipoption_sock *sock, char __user *from, size_t size,
			    struct ipoption_write *write)
{
	/* Only what copy_from_user() filled is read. */
	u64 small[IPOPTION_BOUNCE_STACK / sizeof(u64)] __uninitialized;
	size_t room = min_t(size_t, size, IPOPTION_BOUNCE_MAX);
	int err;

	write->sends.limited = true;
	if (size <= sizeof(small))
		return apply_in_chunks(sock, small, sizeof(small), from, size, write);

	if (mutex_lock_killable(&sock->write_lock))
		return -EINTR;
	if (sock->bounce_size < room) {
		kvfree(sock->bounce);
		room = min_t(size_t, roundup_pow_of_two(room), IPOPTION_BOUNCE_MAX);
		sock->bounce = kvmalloc(room, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
		sock->bounce_size = sock->bounce ? room : 0;
	}
	/* If memory is short use the stack, or a packet to be dropped could take the fallback. */
	if (sock->bounce)
		err = apply_in_chunks(sock, sock->bounce, sock->bounce_size, from, size, write);
	else
		err = apply_in_chunks(sock, small, sizeof(small), from, size, write);
	mutex_unlock(&sock->write_lock);
	return err;
}

/* IPOPTION_IOC_SEND: a write of one entry, to which the limit of its lane does not apply. */
int ipoption_send_one(struct ipoption_sock *sock, const struct ipoption_send *request)
{
	struct ipoption_write write = { .may_send = true };
	struct ipoption_batch_send *entry;
	size_t size;
	int err;

	if (memchr_inv(request->reserved, 0, sizeof(request->reserved)))
		return -EINVAL;
	if (request->length > IPOPTION_PACKET_MAX)
		return -EMSGSIZE;
	size = sizeof(*entry) + IPOPTION_ALIGN(request->length);
	entry = kvmalloc(size, GFP_KERNEL | __GFP_NOWARN);
	if (!entry)
		return -ENOMEM;
	*entry = (struct ipoption_batch_send){
		.head = { .verdict = IPOPTION_SEND, .length = request->length },
		.flags = request->flags,
		.ifindex = request->ifindex,
		.mark = request->mark,
	};
	memcpy(entry->next_hop, request->next_hop, sizeof(entry->next_hop));
	if (copy_from_user(entry + 1, u64_to_user_ptr(request->data), request->length))
		err = -EFAULT;
	else
		err = apply_chunk(sock, entry, size, size, &write) ?: -(int)entry->error;
	kvfree(entry);
	return err;
}
