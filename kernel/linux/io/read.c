// SPDX-License-Identifier: MIT OR GPL-2.0
#include <linux/pagemap.h>
#include <linux/uio.h>

#include "read.h"
#include "resume.h"

/* How often the memory for one record is faulted in before the read fails with EFAULT. */
#define IPOPTION_FAULT_TRIES	16

struct reader {
	char __user *to;
	size_t room;
	u32 records;
	u32 faulted;		/* size of the record that could not be written */
};

static u32 record_size(const struct ipoption_queued *queued)
{
	return sizeof(struct ipoption_record) + IPOPTION_ALIGN(queued->skb->len);
}

static int put_scattered(const struct sk_buff *skb, char __user *to)
{
	struct iovec vector = { .iov_base = to, .iov_len = skb->len };
	struct iov_iter iter;

	iov_iter_init(&iter, READ, &vector, 1, skb->len);
	return skb_copy_datagram_iter(skb, 0, &iter, skb->len) ? -EFAULT : 0;
}

/*
 * A packet from a virtual link may have its transport checksum left to offload. The reader gets a
 * copy with the checksum filled in, and the packet itself stays as it came.
 */
static int put_with_checksum(const struct sk_buff *skb, char __user *to)
{
	int start = skb_checksum_start_offset(skb);
	struct sk_buff *copy;
	int err;

	if (start < 0 || start + skb->csum_offset + (ipoption_csum_is_sctp(skb) ? 4 : 2) > skb->len)
		return put_scattered(skb, to);
	pagefault_enable();
	copy = skb_copy(skb, GFP_KERNEL | __GFP_NOWARN);
	pagefault_disable();
	if (!copy)
		return -ENOMEM;
	err = skb_csum_hwoffload_help(copy, 0) ? -ENOMEM : put_scattered(copy, to);
	consume_skb(copy);
	return err;
}

/* Page faults are off, and the caller has checked the range. */
static int put_record(const struct ipoption_queued *queued, char __user *to, u32 size, u16 flags)
{
	struct ipoption_record __user *record = (void __user *)to;
	const struct ipoption_state *state = &queued->state;
	const struct sk_buff *skb = queued->skb;
	u32 length = skb->len;
	u8 version = state->family->version;

	if (!user_write_access_begin(record, sizeof(*record)))
		return -EFAULT;
	unsafe_put_user(queued->id, &record->id, fault);
	unsafe_put_user(state->time_ns, &record->time_ns, fault);
	unsafe_put_user(size, &record->size, fault);
	unsafe_put_user(length, &record->length, fault);
	unsafe_put_user(state->ifindex, &record->ifindex, fault);
	unsafe_put_user(version, &record->family, fault);
	unsafe_put_user(state->direction, &record->direction, fault);
	unsafe_put_user(flags, &record->flags, fault);
	user_write_access_end();
	to += sizeof(*record);

	if (unlikely(skb->ip_summed == CHECKSUM_PARTIAL))
		return put_with_checksum(skb, to);
	if (unlikely(skb_is_nonlinear(skb)))
		return put_scattered(skb, to);
	/* Skips the costly hardened-usercopy check, since the length is the skb's own. */
	return raw_copy_to_user(to, skb->data, length) ? -EFAULT : 0;

fault:
	user_write_access_end();
	return -EFAULT;
}

/* Writes records for @list's packets with ids below @before, and moves those packets to @taken. */
static int put_run(struct list_head *list, u64 before, u16 flags, struct reader *reader,
		   struct list_head *taken)
{
	struct ipoption_queued *queued;
	char __user *to = reader->to;
	u32 records = reader->records;
	size_t room = reader->room;
	int err = 0;

	pagefault_disable();
	list_for_each_entry(queued, list, node) {
		u32 size = record_size(queued);

		if (!records || queued->id > before)
			break;
		err = unlikely(size > room) ? -EMSGSIZE : put_record(queued, to, size, flags);
		if (unlikely(err)) {
			reader->faulted = size;
			break;
		}
		to += size;
		room -= size;
		records--;
	}
	pagefault_enable();
	list_cut_before(taken, list, &queued->node);
	reader->to = to;
	reader->room = room;
	reader->records = records;
	return err;
}

static u64 first_id(const struct list_head *list)
{
	return list_empty(list) ? U64_MAX : list_first_entry(list, struct ipoption_queued, node)->id;
}

/* Returns 0 when the queue is empty or enough records are read, else -EMSGSIZE or -EFAULT. */
static int read_some(struct ipoption_sock *sock, struct reader *reader)
{
	struct list_head *held = &sock->ready[IPOPTION_LIST_HELD];
	struct list_head *copies = &sock->ready[IPOPTION_LIST_COPY];
	struct ipoption_leaving copied, failed;
	struct ipoption_queued *queued, *next;
	u32 records = reader->records;
	int err = 0;

	ipoption_leaving_init(&copied);
	ipoption_leaving_init(&failed);
	mutex_lock(&sock->io_lock);
	spin_lock_bh(&sock->lock);
	ipoption_queue_collect(sock);
	spin_unlock_bh(&sock->lock);

	while (!err && reader->records && !(list_empty(held) && list_empty(copies))) {
		struct list_head *list = first_id(held) < first_id(copies) ? held : copies;
		struct list_head taken;

		if (list == copies) {
			err = put_run(copies, first_id(held), 0, reader, &taken);
			list_for_each_entry_safe(queued, next, &taken, node)
				ipoption_leaving_add(&copied, queued, false);
		} else {
			err = put_run(held, first_id(copies), IPOPTION_R_HELD, reader, &taken);
			if (!list_empty(&taken))
				sock->last_held_id = list_last_entry(&taken, typeof(*queued), node)->id;
			list_splice_tail(&taken, &sock->held);
		}
		if (unlikely(err == -ENOMEM)) {
			ipoption_leaving_fall_back(&failed, sock,
						   list_first_entry(list, typeof(*queued), node));
			err = 0;
		}
	}

	spin_lock_bh(&sock->lock);
	WRITE_ONCE(sock->unread, sock->unread - (records - reader->records));
	if (copied.packets || failed.packets) {
		ipoption_leaving_settle(sock, &copied, &sock->stats.copied);
		ipoption_leaving_settle(sock, &failed, &sock->stats.failed);
		list_splice(&copied.discard, &failed.discard);
	}
	spin_unlock_bh(&sock->lock);
	ipoption_resume(sock, &failed);
	mutex_unlock(&sock->io_lock);
	return err;
}

/* Never waits for a packet: returns 0 if there is none. */
ssize_t ipoption_read(struct ipoption_sock *sock, char __user *to, size_t room, u32 max_records)
{
	struct reader reader = { .to = to, .room = room, .records = max_records ?: U32_MAX };
	unsigned int tries = 0;
	int err;

	if (!READ_ONCE(sock->unread))
		return 0;
	if (!access_ok(to, room))
		return -EFAULT;
	for (;;) {
		size_t before = reader.room;

		err = read_some(sock, &reader);
		if (err != -EFAULT)
			break;
		tries = reader.room == before ? tries + 1 : 0;
		if (tries == IPOPTION_FAULT_TRIES || fault_in_writeable(reader.to, reader.faulted))
			break;
	}
	return reader.room < room ? room - reader.room : err;
}
