/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Forwards or frees the packets that have left a socket. */
#ifndef IPOPTION_RESUME_H
#define IPOPTION_RESUME_H

#include "../socket/queue.h"

void ipoption_resume(struct ipoption_sock *sock, struct ipoption_leaving *leaving);

#endif /* IPOPTION_RESUME_H */
