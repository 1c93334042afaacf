// SPDX-License-Identifier: MIT OR GPL-2.0
/* Classifying and segmenting an skb, and the notes that it carries between our hooks. */
#include <linux/jhash.h>
#include <net/ipv6.h>

#include "packet.h"

static u32 secret __ro_after_init;

void __init ipoption_packet_init(void)
{
	BUILD_BUG_ON(sizeof(struct ipoption_notes) > sizeof_field(struct sk_buff, cb));
	BUILD_BUG_ON(sizeof(struct inet_skb_parm) > sizeof_field(struct ipoption_notes, ip));
	BUILD_BUG_ON(sizeof(struct inet6_skb_parm) > sizeof_field(struct ipoption_notes, ip));
	secret = get_random_u32();
}

static u16 arrival_hash(const struct ipoption_arrival *arrival)
{
	return jhash_2words(arrival->mark, arrival->in_bridge << 16 | arrival->ttl << 8 |
			    arrival->tos, secret) >> 17 | 1;
}

void ipoption_note_arrival(struct sk_buff *skb, const struct net_device *in, u8 version)
{
	struct ipoption_arrival *arrival = &IPOPTION_NOTES(skb)->arrival;

	arrival->mark = skb->mark;
	arrival->ttl = ipoption_ttl(skb->data, version);
	arrival->tos = ipoption_tos(skb->data, version);
	arrival->in_bridge = netif_is_bridge_master(in);
	arrival->hash = arrival_hash(arrival);
}

/* Includes the link: a packet that a rule redirects to another must count as a new arrival. */
static u32 turn_hash(const struct sk_buff *skb)
{
	return jhash_3words(IPOPTION_NOTES(skb)->turn, hash32_ptr(skb->dev), skb->len, secret);
}

void ipoption_note_turn(struct sk_buff *skb, const struct ipoption_state *state)
{
	struct ipoption_notes *notes = IPOPTION_NOTES(skb);

	notes->turn = state->turn;
	notes->whole = state->flags & IPOPTION_P_WHOLE;
	notes->fragment_protocol = state->fragment_protocol;
	notes->hash = turn_hash(skb);
	notes->magic = IPOPTION_TURN_MAGIC;
}

/* Moves the skb's valid notes into @state. Each note is used only once. */
void ipoption_notes_take(struct sk_buff *skb, struct ipoption_state *state)
{
	struct ipoption_notes *notes = IPOPTION_NOTES(skb);

	if (READ_ONCE(state->family->front_count) &&
	    notes->arrival.hash == arrival_hash(&notes->arrival)) {
		state->arrival = notes->arrival;
		notes->arrival.hash = 0;
	}
	if (notes->magic == IPOPTION_TURN_MAGIC && notes->hash == turn_hash(skb)) {
		state->turn = notes->turn;
		state->flags |= notes->whole & IPOPTION_P_WHOLE;
		state->fragment_protocol = notes->fragment_protocol;
		notes->magic = 0;
	}
}

/* Classifies packet->skb afresh, and returns whether it has options. */
bool ipoption_packet_classify(struct ipoption_packet *packet)
{
	u8 version = packet->state.family->version;
	struct sk_buff *skb = packet->skb;
	bool options;

	/* Firewall rules and raw sockets can leave a header that lies about its length. */
	options = ipoption_has_options(skb->data, skb->len, version) &&
		  (version == 4 || pskb_may_pull(skb, sizeof(struct ipv6hdr) + 8)) &&
		  pskb_may_pull(skb, ipoption_options_end(skb->data, version));
	if (options)
		ipoption_walk(skb->data, ipoption_options_end(skb->data, version), version,
			      &packet->cls);
	else
		ipoption_walk_none(&packet->cls);
	ipoption_packet_inspect(packet);
	return options;
}

/*
 * Splits a GSO packet into those that a wire would carry, or returns NULL. The caller must still
 * free @skb, even if it is also the first segment. Transit packets need @keep_link_header, because
 * FORWARD rules can match on that header.
 */
struct sk_buff *ipoption_packet_segment(struct sk_buff *skb, bool keep_link_header)
{
	int link = keep_link_header && skb_mac_header_was_set(skb) ? -skb_mac_offset(skb) : 0;
	struct sk_buff *list, *segment, *next;
	__be16 protocol = skb->protocol;

	link = max(link, 0);
	__skb_push(skb, link);
	list = skb_gso_segment(skb, 0);
	if (IS_ERR(list))
		list = NULL;
	if (list != skb)
		__skb_pull(skb, skb_network_offset(skb));
	skb_list_walk_safe(list, segment, next) {
		__skb_pull(segment, skb_network_offset(segment));
		segment->protocol = protocol;
	}
	return list;
}
