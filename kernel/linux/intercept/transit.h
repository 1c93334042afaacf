/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Would the node try to forward this packet? Both need RCU. */
#ifndef IPOPTION_TRANSIT_H
#define IPOPTION_TRANSIT_H

#include "../packet/packet.h"

bool ipoption_transit_test(struct ipoption_packet *packet);
int ipoption_pending_routing_header(const struct sk_buff *skb);

#endif /* IPOPTION_TRANSIT_H */
