// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * A virtual link such as veth puts the packets that we send into a CPU's backlog queue, which drops
 * when it is full. Enabling bottom halves at the end of a burst normally drains this CPU's backlog.
 * It does not when the kernel has deferred that work to ksoftirqd, which may run only if we sleep,
 * or when RPS has chosen another CPU. So a burst first waits for long backlogs to shrink. If the
 * thread has changed CPU, it also waits until its last burst has left the old CPU's backlog, since
 * the new packets would overtake those.
 */
#include <linux/delay.h>
#include <linux/netdevice.h>

#include "../compat.h"
#include "burst.h"

#define IPOPTION_BACKLOG_TIMEOUT	HZ

/* A CPU's count of processed packets at our last timeout. We wait again only once that moves. */
static DEFINE_PER_CPU(unsigned int, stalled_at) = UINT_MAX;

static unsigned int backlog_processed(int cpu)
{
	return READ_ONCE(per_cpu(softnet_data, cpu).processed);
}

static bool backlog_is_long(int cpu)
{
	return skb_queue_len_lockless(&per_cpu(softnet_data, cpu).input_pkt_queue) >
	       4 * IPOPTION_BURST;
}

/*
 * Whether to go on waiting. Once the CPU has processed more than two bursts since @processed, what
 * keeps its backlog long is other traffic, and waiting would not help.
 */
static bool backlog_stays_long(int cpu, unsigned int processed)
{
	return backlog_is_long(cpu) && backlog_processed(cpu) - processed <= 2 * IPOPTION_BURST;
}

/* Whether the packet that raised the tail count to @tail is still queued. The counts wrap. */
static bool backlog_holds(int cpu, unsigned int tail)
{
	unsigned int head = ipoption_backlog_head(cpu);

	return tail - 1 - head < ipoption_backlog_tail(cpu) - head;
}

static void backlog_wait(int cpu, bool (*busy)(int cpu, unsigned int count), unsigned int count)
{
	unsigned long deadline = jiffies + IPOPTION_BACKLOG_TIMEOUT;
	unsigned int before = backlog_processed(cpu);

	if (before == READ_ONCE(per_cpu(stalled_at, cpu)))
		return;
	do {
		usleep_range(100, 200);
		if (!busy(cpu, count))
			return;
	} while (time_before(jiffies, deadline));
	WRITE_ONCE(per_cpu(stalled_at, cpu), before);
}

static void wait_for_room(int cpu)
{
	if (unlikely(backlog_is_long(cpu)))
		backlog_wait(cpu, backlog_stays_long, backlog_processed(cpu));
}

void ipoption_burst_begin(const struct ipoption_burst *last) __acquires(RCU)
{
	int cpu;

	if (ipoption_rps_in_use()) {
		for_each_online_cpu(cpu)
			wait_for_room(cpu);
	} else {
		wait_for_room(raw_smp_processor_id());
	}
	/* This pins the thread to its CPU. Once the last burst has drained, any CPU keeps order. */
	local_bh_disable();
	if (unlikely(smp_processor_id() != last->cpu) && backlog_holds(last->cpu, last->tail)) {
		local_bh_enable();
		backlog_wait(last->cpu, backlog_holds, last->tail);
		local_bh_disable();
	}
	rcu_read_lock();
}

void ipoption_burst_end(struct ipoption_burst *last) __releases(RCU)
{
	last->cpu = smp_processor_id();
	last->tail = ipoption_backlog_tail(last->cpu);
	rcu_read_unlock();
	local_bh_enable();
}
