/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Gives a packet back to the kernel. All need RCU, with bottom halves off, and consume @skb. */
#ifndef IPOPTION_FORWARD_H
#define IPOPTION_FORWARD_H

#include "packet.h"

void ipoption_forward(struct sk_buff *skb, struct ipoption_state *state);
void ipoption_forward_new_flow(struct sk_buff *skb, struct ipoption_state *state);

/* Carries out a netfilter @verdict, for a caller that is not a hook and cannot return it. */
static inline void ipoption_forward_as(struct sk_buff *skb, struct ipoption_state *state,
				       unsigned int verdict)
{
	if (verdict == NF_ACCEPT)
		ipoption_forward(skb, state);
	else if (verdict == NF_DROP)
		kfree_skb(skb);
}

#endif /* IPOPTION_FORWARD_H */
