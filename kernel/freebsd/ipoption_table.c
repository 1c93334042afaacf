/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * The option bitmaps and the PCB chains. Each change of configuration builds a
 * new table, so the hooks need no lock: they see either the old one or the new.
 */

#include <sys/param.h>
#include <sys/systm.h>

#include "ipoption_var.h"

static bool
ipoption_slot_in_chain(const struct ipoption_slot *slot, u_int chain)
{
	if (chain != IPOPTION_CHAIN_PROTOCOLS)
		return (slot->filter.chains.word[chain / 64] >> chain % 64 & 1);
	return ((slot->filter.flags &
	    (IPOPTION_F_LISTEN | IPOPTION_F_MEMBERSHIP)) != 0);
}

/*
 * Adds the protocols that a filter wants without an option. In IPv6 they may
 * lie behind any extension header, so those are added too.
 */
static void
ipoption_table_add_protocols(struct ipoption_table *table,
    const struct ipoption_filter *filter)
{
	static const uint8_t extensions[] = { IPOPTION_PROTO_HOPOPTS,
	    IPOPTION_PROTO_ROUTING, IPOPTION_PROTO_FRAGMENT, IPOPTION_PROTO_AH,
	    IPOPTION_PROTO_DSTOPTS };
	u_int i;

	for (i = 0; i < nitems(table->protocols); i++)
		table->protocols[i] |= filter->listens[i];
	if ((filter->flags & IPOPTION_F_MEMBERSHIP) != 0)
		IPOPTION_SET_ADD(table->protocols, filter->family == 4 ?
		    IPOPTION_PROTO_IGMP : IPOPTION_PROTO_ICMP6);
	for (i = 0; filter->family == 6 && i < nitems(extensions); i++)
		IPOPTION_SET_ADD(table->protocols, extensions[i]);
}

static void
ipoption_table_chain(struct ipoption_table *table, u_int slots, u_int links)
{
	u_int at, chain, i;

	table->chains = mallocarray(links, sizeof(*table->chains), M_IPOPTION,
	    M_WAITOK);
	at = 0;
	for (chain = 0; chain <= IPOPTION_CHAIN_PROTOCOLS; chain++) {
		table->chain_at[chain] = at;
		for (i = 0; i < slots; i++)
			if (ipoption_slot_in_chain(&table->slots[i], chain))
				table->chains[at++] = &table->slots[i];
	}
	table->chain_at[chain] = at;
}

struct ipoption_table *
ipoption_table_build(const struct ipoption_pcbinfo *pcbinfo)
{
	struct ipoption_sock *sock;
	struct ipoption_slot *slot;
	struct ipoption_table *table;
	struct ipoption_pcb *pcb;
	uint64_t word;
	u_int i, links, socks, slots;

	links = socks = slots = 0;
	LIST_FOREACH(pcb, &pcbinfo->pcbs, link) {
		slots++;
		LIST_FOREACH(sock, &pcb->members, member)
			socks++;
	}
	table = malloc(sizeof(*table) + slots * sizeof(*slot), M_IPOPTION,
	    M_WAITOK | M_ZERO);
	table->socks = mallocarray(socks, sizeof(sock), M_IPOPTION, M_WAITOK);

	slot = table->slots;
	LIST_FOREACH(pcb, &pcbinfo->pcbs, link) {
		slot->turn = pcb->turn;
		slot->filter = pcb->filter;
		slot->members = table->socks + table->sock_count;
		LIST_FOREACH(sock, &pcb->members, member)
			slot->members[slot->count++] = sock;
		table->sock_count += slot->count;
		for (i = 0; i < nitems(table->transit.word); i++) {
			word = slot->filter.chains.word[i];
			links += bitcount64(word);
			table->transit.word[i] |= word;
			if ((slot->filter.flags & IPOPTION_F_RECVLOCAL) != 0)
				table->local.word[i] |= word;
		}
		if (ipoption_slot_in_chain(slot, IPOPTION_CHAIN_PROTOCOLS)) {
			ipoption_table_add_protocols(table, &slot->filter);
			links++;
		}
		slot++;
	}
	ipoption_table_chain(table, slots, links);
	return (table);
}

void
ipoption_table_free(struct ipoption_table *table)
{
	free(table->chains, M_IPOPTION);
	free(table->socks, M_IPOPTION);
	free(table, M_IPOPTION);
}

static bool
ipoption_slot_wants(const struct ipoption_slot *slot,
    const struct ipoption_packet *packet, enum ipoption_want want)
{
	const struct ipoption_class *cls = &packet->cls;
	const struct ipoption_filter *filter = &slot->filter;
	bool whole;

	switch (want) {
	case IPOPTION_WANT_REASSEMBLY:
		return (ipoption_filter_reassembles(filter, cls,
		    packet->ifindex));
	case IPOPTION_WANT_COPY:
		if (packet->direction != IPOPTION_TRANSIT)
			return (ipoption_filter_copies_local(filter, cls,
			    packet->ifindex, packet->direction));
		if ((filter->flags & IPOPTION_F_COPY) == 0)
			return (false);
		break;
	case IPOPTION_WANT_MEMBERSHIP:
		return (ipoption_filter_wants_membership(filter, cls,
		    packet->ifindex));
	case IPOPTION_WANT_LISTEN:
		return ((filter->flags & IPOPTION_F_COPY) == 0 &&
		    ipoption_filter_listens(filter, cls, packet->ifindex));
	case IPOPTION_WANT_HOLD:
		if ((filter->flags & IPOPTION_F_COPY) != 0)
			return (false);
		/* A socket gets either the fragments or the datagram. */
		whole = (packet->flags & IPOPTION_P_WHOLE) != 0;
		if ((whole || (cls->flags & IPOPTION_C_FRAGMENT) != 0) &&
		    whole != (ipoption_filter_reassembles(filter, cls,
		    packet->ifindex) != 0))
			return (false);
		break;
	}
	return (ipoption_filter_matches(filter, cls, packet->ifindex));
}

/* The index of the first slot in a chain whose turn is below "before". */
static u_int
ipoption_chain_seek(const struct ipoption_table *table, u_int chain,
    uint64_t before)
{
	u_int high, low, middle;

	low = table->chain_at[chain];
	high = table->chain_at[chain + 1];
	while (low < high) {
		middle = low + (high - low) / 2;
		if (table->chains[middle]->turn >= before)
			low = middle + 1;
		else
			high = middle;
	}
	return (low);
}

/* The next PCB in one chain that wants the packet, unless "best" is newer. */
static const struct ipoption_slot *
ipoption_chain_next(const struct ipoption_table *table, u_int chain,
    const struct ipoption_packet *packet, enum ipoption_want want,
    uint64_t before, const struct ipoption_slot *best)
{
	const struct ipoption_slot *slot;
	u_int at;

	for (at = ipoption_chain_seek(table, chain, before);
	    at < table->chain_at[chain + 1]; at++) {
		slot = table->chains[at];
		if (best != NULL && slot->turn <= best->turn)
			break;
		if (ipoption_slot_wants(slot, packet, want))
			return (slot);
	}
	return (best);
}

/*
 * The newest PCB that wants the packet and whose turn is below "before". Only
 * the chains of the packet's own options are searched.
 */
const struct ipoption_slot *
ipoption_table_next(const struct ipoption_table *table,
    const struct ipoption_packet *packet, enum ipoption_want want,
    uint64_t before)
{
	const struct ipoption_slot *best;
	uint64_t word;
	u_int i;

	best = packet->direction == IPOPTION_TRANSIT ? NULL :
	    ipoption_chain_next(table, IPOPTION_CHAIN_PROTOCOLS, packet, want,
	    before, NULL);
	for (i = 0; i < nitems(table->transit.word); i++) {
		word = packet->cls.types.word[i] & table->transit.word[i];
		for (; word != 0; word &= word - 1)
			best = ipoption_chain_next(table,
			    i * 64 + ffsll(word) - 1, packet, want, before,
			    best);
	}
	return (best);
}

/* Whether a socket wants the membership messages of that interface. */
bool
ipoption_table_wants_membership(const struct ipoption_table *table,
    u_int ifindex)
{
	const struct ipoption_filter *filter;
	u_int at;

	for (at = table->chain_at[IPOPTION_CHAIN_PROTOCOLS];
	    at < table->chain_at[IPOPTION_CHAIN_PROTOCOLS + 1]; at++) {
		filter = &table->chains[at]->filter;
		if ((filter->flags & IPOPTION_F_MEMBERSHIP) != 0 &&
		    ipoption_filter_on_link(filter, ifindex))
			return (true);
	}
	return (false);
}

/*
 * The open member, other than "leaver", that gets a flow. It may still close
 * before the caller has locked it.
 */
struct ipoption_sock *
ipoption_slot_pick(const struct ipoption_slot *slot, uint32_t hash,
    const struct ipoption_sock *leaver)
{
	struct ipoption_sock *best, *sock;
	uint64_t best_rank, rank;
	u_int i;

	best = NULL;
	best_rank = 0;
	for (i = 0; i < slot->count; i++) {
		sock = slot->members[i];
		rank = ipoption_flow_rank(hash, sock->serial);
		if (sock != leaver && !atomic_load_bool(&sock->closed) &&
		    rank >= best_rank) {
			best = sock;
			best_rank = rank;
		}
	}
	return (best);
}
