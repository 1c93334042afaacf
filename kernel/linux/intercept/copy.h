/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Copies: for sockets in copy mode, of local packets, and of membership messages. */
#ifndef IPOPTION_COPY_H
#define IPOPTION_COPY_H

#include "../packet/packet.h"

/* Needs RCU, with bottom halves off. */
bool ipoption_copy(struct ipoption_packet *packet, struct net_device *dev);

#endif /* IPOPTION_COPY_H */
