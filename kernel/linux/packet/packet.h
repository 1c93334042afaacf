/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* A packet on its way through the module, from a hook until it is forwarded. */
#ifndef IPOPTION_PACKET_H
#define IPOPTION_PACKET_H

#include <linux/skbuff.h>

#include "../compat.h"
#include "family.h"

/* ipoption_state.turn, before the first socket and after the last. */
#define IPOPTION_TURN_FIRST	U64_MAX
#define IPOPTION_TURN_NONE	0

/* ipoption_state.flags */
#define IPOPTION_P_ROUTED	BIT(0)	/* the skb's route must be checked before its use */
#define IPOPTION_P_BRIDGED	BIT(1)	/* taken by the front hook: see hooks.c */
#define IPOPTION_P_WHOLE	BIT(2)	/* a datagram that this module reassembled */
#define IPOPTION_P_MORE		BIT(3)	/* another socket may have a turn */
#define IPOPTION_P_NEW_FLOW	BIT(4)	/* replaced by a packet of another flow */
#define IPOPTION_P_COPY		BIT(5)
#define IPOPTION_P_DETACHED	BIT(6)	/* has given up its conntrack entry */
#define IPOPTION_P_TRANSLATED	BIT(7)	/* with DETACHED: DNAT is to be undone */
#define IPOPTION_P_UNROUTABLE	BIT(8)	/* a martian, or refused by the reverse path filter */
#define IPOPTION_P_MEMBERSHIP	BIT(9)	/* IGMP or MLD, copied at PRE_ROUTING */
#define IPOPTION_P_HOOKS_DONE	BIT(10)	/* local, and has passed all LOCAL_IN hooks */

/* The fields that PRE_ROUTING rules may change, as the front hook saw them before the rules. */
struct ipoption_arrival {
	u32 mark;
	u8 ttl, tos;
	u16 in_bridge:1;		/* the rules saw a bridge as the input device */
	u16 hash:15;			/* of the other fields; 0 if they are not known */
};

/* What destination NAT changes. */
struct ipoption_destination {
	union nf_inet_addr address;
	__be16 port;
	u8 protocol;
};

/* Where a packet was taken, and how far it has come among the sockets. */
struct ipoption_state {
	struct ipoption_family *family;
	int (*okfn)(struct net *net, struct sock *sk, struct sk_buff *skb);
	u64 turn;			/* serial of the PCB that had it last */
	u64 time_ns;
	u32 ifindex;
	u16 flags;
	u8 direction;
	u8 fragment_protocol;		/* with IPOPTION_P_WHOLE */
	struct ipoption_arrival arrival;
	struct ipoption_destination destination;
};

/* A packet that is being offered to sockets; lives on the stack. */
struct ipoption_packet {
	struct ipoption_state state;
	struct ipoption_class cls;
	struct sk_buff *skb;
};

/*
 * Notes in skb->cb carry state from one of our hooks to the next, also through another program's
 * NFQUEUE. IP uses the first 24 bytes of skb->cb. Reassembly overwrites the next 16, so .arrival
 * lies beyond them. Other layers leave arbitrary bytes here, so a note counts only if its keyed
 * hash is right.
 */
struct ipoption_notes {
	u8 ip[24];
	u64 turn;			/* of a packet that passes PRE_ROUTING again */
	u32 hash;
	u16 magic;			/* if wrong, .hash need not be computed */
	u8 whole, fragment_protocol;
	struct ipoption_arrival arrival;
};

#define IPOPTION_TURN_MAGIC	0x9404
#define IPOPTION_NOTES(skb)	((struct ipoption_notes *)(skb)->cb)

void ipoption_packet_init(void);
void ipoption_note_arrival(struct sk_buff *skb, const struct net_device *in, u8 version);
void ipoption_note_turn(struct sk_buff *skb, const struct ipoption_state *state);
void ipoption_notes_take(struct sk_buff *skb, struct ipoption_state *state);

bool ipoption_packet_classify(struct ipoption_packet *packet);
struct sk_buff *ipoption_packet_segment(struct sk_buff *skb, bool keep_link_header);

static inline u8 ipoption_ttl(const u8 *ip, u8 version)
{
	return ip[version == 4 ? offsetof(struct iphdr, ttl) : offsetof(struct ipv6hdr, hop_limit)];
}

static inline u8 ipoption_tos(const u8 *ip, u8 version)
{
	return version == 4 ? ip[1] : ipoption_get16(ip) >> 4;
}

/* After the walk, classifies what follows the options, pulling in more bytes as needed. */
static inline void ipoption_packet_inspect(struct ipoption_packet *packet)
{
	struct sk_buff *skb = packet->skb;
	u32 wanted;

	do {
		wanted = ipoption_inspect(skb->data, skb_headlen(skb),
					  packet->state.family->version, &packet->cls);
	} while (unlikely(wanted > skb_headlen(skb) && skb_is_nonlinear(skb)) &&
		 pskb_may_pull(skb, min(wanted, skb->len)));
	if (unlikely(packet->state.flags & IPOPTION_P_WHOLE))
		packet->cls.fragment_protocol = packet->state.fragment_protocol;
}

/* Drops a route that is marked IPOPTION_P_ROUTED, so that the kernel looks it up again. */
static inline void ipoption_route_forget(struct sk_buff *skb, struct ipoption_state *state)
{
	if (!(state->flags & IPOPTION_P_ROUTED))
		return;
	state->flags &= ~IPOPTION_P_ROUTED;
	skb_dst_drop(skb);
	if (state->family->version == 4)
		IPCB(skb)->flags &= ~(IPSKB_DOREDIRECT | IPSKB_NOPOLICY);
}

#endif /* IPOPTION_PACKET_H */
