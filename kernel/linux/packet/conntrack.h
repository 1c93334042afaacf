/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Conntrack entries of held packets. All but the first three functions need bottom halves off. */
#ifndef IPOPTION_CONNTRACK_H
#define IPOPTION_CONNTRACK_H

#include "packet.h"

struct nf_conn;

/* Lists a held packet's unconfirmed entry, so that later packets of its connection find it. */
struct ipoption_unconfirmed {
	struct hlist_node node;
	const struct nf_conn *entry;	/* the packet's; NULL while it is not listed */
};

void ipoption_conntrack_init(void);
bool ipoption_conntrack_find_symbols(void);
bool ipoption_conntrack_unloading(void);

bool ipoption_conntrack_follow_first(struct sk_buff *skb, struct ipoption_state *state);
u32 ipoption_conntrack_bytes(const struct sk_buff *skb);
void ipoption_conntrack_hold(struct sk_buff *skb, struct ipoption_state *state,
			     struct ipoption_unconfirmed *listing);
void ipoption_conntrack_unlist(struct ipoption_unconfirmed *listing);
void ipoption_conntrack_detach(struct sk_buff *skb, struct ipoption_state *state, bool always);
void ipoption_conntrack_verify(struct sk_buff *skb, struct ipoption_state *state);
bool ipoption_conntrack_untranslate(struct sk_buff *skb, const struct ipoption_state *state);

#endif /* IPOPTION_CONNTRACK_H */
