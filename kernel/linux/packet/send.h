/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* New packets with the caller's own header. One thread at a time may use an ipoption_output. */
#ifndef IPOPTION_SEND_H
#define IPOPTION_SEND_H

#include <linux/bitmap.h>

#include "../../include/ipoption.h"

struct ipoption_output;
struct net;

/* The state that the sends of one system call share. */
struct ipoption_sends {
	bool limited;			/* a lane that is full answers EAGAIN */
	bool failed;			/* an ipoption_batch_send.error has been set */
	/* The lanes in which a send has found no room. Later ones must not overtake it. */
	DECLARE_BITMAP(blocked, IPOPTION_LANES);
};

struct ipoption_output *ipoption_output_create(struct net *net, u8 version);
void ipoption_output_destroy(struct ipoption_output *output);
void ipoption_send_prepare(struct ipoption_output *output, struct ipoption_batch_send *request);
u32 ipoption_send_flush(struct ipoption_output *output, struct ipoption_sends *sends);

static inline bool ipoption_send_blocked(const struct ipoption_batch_send *request,
					 const struct ipoption_sends *sends)
{
	return unlikely(sends->failed) && test_bit(IPOPTION_LANE_OF(request->flags), sends->blocked);
}

static inline void ipoption_send_fail(struct ipoption_batch_send *request, int err,
				      struct ipoption_sends *sends)
{
	request->error = ipoption_send_blocked(request, sends) ? EAGAIN : -err;
	if (err == -EAGAIN || err == -ENOBUFS)
		__set_bit(IPOPTION_LANE_OF(request->flags), sends->blocked);
	sends->failed = true;
}

#endif /* IPOPTION_SEND_H */
