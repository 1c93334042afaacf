/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Fragments of the messages that a socket wants whole. */
#ifndef IPOPTION_REASSEMBLY_H
#define IPOPTION_REASSEMBLY_H

#include "../socket/queue.h"

int ipoption_reassembly_prepare(const struct ipoption_config *config);
void ipoption_reassembly_exit(void);

/* These need RCU, with bottom halves off. */
unsigned int ipoption_reassemble(struct ipoption_packet *packet);
unsigned int ipoption_reassembly_take(struct ipoption_packet *packet, struct ipoption_packet *whole);

/* These need the socket's spinlock. */
unsigned long ipoption_reassembly_expire(struct ipoption_sock *sock, unsigned long hold,
					 struct ipoption_leaving *leaving);
void ipoption_reassembly_evict(struct ipoption_sock *sock, ipoption_depends_fn *depends,
			       const void *arg, struct ipoption_leaving *leaving);
void ipoption_reassembly_give_up_all(struct ipoption_sock *sock, u64 *cause,
				     struct ipoption_leaving *leaving);
void ipoption_reassembly_hand_over(struct ipoption_sock *sock, struct ipoption_leaving *leaving);

#endif /* IPOPTION_REASSEMBLY_H */
