/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Applies what a program writes: verdicts, replacements and new packets, in their order. */
#ifndef IPOPTION_VERDICT_H
#define IPOPTION_VERDICT_H

#include "../packet/send.h"
#include "../socket/socket.h"

/* The state of one write() or exchange. The caller zeroes all but .may_send. */
struct ipoption_write {
	bool may_send;
	size_t done;			/* bytes before the first bad verdict */
	u32 late;
	struct ipoption_sends sends;
};

int ipoption_verdicts_apply(struct ipoption_sock *sock, char __user *from, size_t size,
			    struct ipoption_write *write);
int ipoption_send_one(struct ipoption_sock *sock, const struct ipoption_send *request);

#endif /* IPOPTION_VERDICT_H */
