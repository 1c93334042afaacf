/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Packets leave in bursts, under RCU and with bottom halves off. */
#ifndef IPOPTION_BURST_H
#define IPOPTION_BURST_H

/* Packets in a burst: far fewer than a CPU's backlog holds (1000 by default). */
#define IPOPTION_BURST		64

/* Where a socket's last burst ended. All zeros before the first. */
struct ipoption_burst {
	int cpu;
	unsigned int tail;		/* ipoption_backlog_tail() of that CPU, at the time */
};

void ipoption_burst_begin(const struct ipoption_burst *last);
void ipoption_burst_end(struct ipoption_burst *last);

#endif /* IPOPTION_BURST_H */
