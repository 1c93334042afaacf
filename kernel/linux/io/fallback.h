/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The fallback: forwards or drops the packets that got no verdict. */
#ifndef IPOPTION_FALLBACK_H
#define IPOPTION_FALLBACK_H

#include "../socket/socket.h"

void ipoption_fallback_expired(struct work_struct *work);
void ipoption_fallback_evict(struct ipoption_sock *sock, ipoption_depends_fn *depends,
			     const void *arg);
void ipoption_fallback_all(struct ipoption_sock *sock);
void ipoption_sock_detach_conntrack(struct ipoption_sock *sock);

#endif /* IPOPTION_FALLBACK_H */
