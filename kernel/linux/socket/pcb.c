// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * The PCB chains: for each option type, the PCBs that want it, newest first.
 *
 * All chains of a family lie in one table. Setting a filter builds a new table and publishes it
 * with one pointer, so a packet meets the old filter or the new, never both or neither. Closing
 * must not fail, so it allocates nothing and only sets its PCB's slots in the table to NULL.
 */
#include <linux/sizes.h>
#include <net/ipv6.h>

#include "namespace.h"
#include "pcb.h"

#define IPOPTION_TYPES	256

/* Type 1 is padding, which no filter can name, so its chain holds PCBs that select by protocol. */
#define IPOPTION_TYPE_PROTOCOL	1

struct ipoption_chains {
	struct ipoption_bitmap used;
	u32 start[IPOPTION_TYPES + 1];	/* chain n is slots[start[n]] up to start[n + 1] */
};

struct ipoption_table {
	struct rcu_head rcu;
	struct ipoption_chains roles[IPOPTION_ROLES];
	u32 slot_count;
	struct ipoption_pcb *slots[];
};

static u64 last_serial;

/* Removes the lowest type from @map and returns it; IPOPTION_TYPES if none is left. */
static unsigned int bitmap_take(struct ipoption_bitmap *map)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(map->word); i++) {
		u64 word = map->word[i];

		if (word) {
			map->word[i] = word & (word - 1);
			return i * 64 + __ffs64(word);
		}
	}
	return IPOPTION_TYPES;
}

static struct ipoption_bitmap bitmap_common(const struct ipoption_bitmap *a,
					    const struct ipoption_bitmap *b)
{
	return (struct ipoption_bitmap){ { a->word[0] & b->word[0], a->word[1] & b->word[1],
					   a->word[2] & b->word[2], a->word[3] & b->word[3] } };
}

/*
 * Without @slots, counts each chain's PCBs into start[]. With @slots, start[] must hold each
 * chain's end: the chain is filled backwards, oldest PCB first, which leaves its start there.
 */
static void chains_scan(struct ipoption_family *family, enum ipoption_role role,
			struct ipoption_chains *chains, struct ipoption_pcb **slots)
{
	struct ipoption_pcb *pcb;
	unsigned int type;

	list_for_each_entry_reverse(pcb, &family->pcbs, node) {
		struct ipoption_bitmap types = pcb->chains[role];

		while ((type = bitmap_take(&types)) < IPOPTION_TYPES) {
			ipoption_bitmap_add(&chains->used, type);
			if (slots)
				slots[--chains->start[type]] = pcb;
			else
				chains->start[type]++;
		}
	}
}

static struct ipoption_table *table_build(struct ipoption_family *family)
{
	struct ipoption_table *table;
	struct ipoption_pcb *pcb;
	u32 count = 0, role, i;

	list_for_each_entry(pcb, &family->pcbs, node)
		for (role = 0; role < IPOPTION_ROLES; role++)
			for (i = 0; i < ARRAY_SIZE(pcb->chains[role].word); i++)
				count += hweight64(pcb->chains[role].word[i]);

	table = kvzalloc(struct_size(table, slots, count), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!table)
		return NULL;
	for (role = 0; role < IPOPTION_ROLES; role++) {
		struct ipoption_chains *chains = &table->roles[role];

		chains_scan(family, role, chains, NULL);
		for (i = 0; i <= IPOPTION_TYPES; i++) {
			table->slot_count += chains->start[i];
			chains->start[i] = table->slot_count;
		}
		chains_scan(family, role, chains, table->slots);
	}
	return table;
}

/* The hooks test only the IP header's protocol, so IPv6 listeners want extension headers too. */
static void protocols_add(u32 *set, const struct ipoption_filter *filter)
{
	static const u8 extensions[] = { NEXTHDR_ROUTING, NEXTHDR_FRAGMENT, NEXTHDR_DEST };
	u32 own_membership = IPOPTION_F_MEMBERSHIP | IPOPTION_F_RECVLOCAL;
	u8 membership = filter->family == 4 ? IPPROTO_IGMP : IPPROTO_ICMPV6;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(filter->listens); i++)
		set[i] |= filter->listens[i];
	if ((filter->flags & own_membership) == own_membership)
		IPOPTION_SET_ADD(set, membership);
	if (filter->family == 6 && (filter->flags & IPOPTION_F_LISTEN))
		for (i = 0; i < ARRAY_SIZE(extensions); i++)
			IPOPTION_SET_ADD(set, extensions[i]);
}

/* The hooks read the result without a lock, so it is built aside and each word stored once. */
static void wants_update(struct ipoption_family *family)
{
	u32 protocols[ARRAY_SIZE(family->want_protocols)] = {};
	struct ipoption_bitmap options = {};
	struct ipoption_pcb *pcb;
	u32 flags = 0, i;

	list_for_each_entry(pcb, &family->pcbs, node) {
		flags |= pcb->filter.flags;
		protocols_add(protocols, &pcb->filter);
		for (i = 0; i < ARRAY_SIZE(options.word); i++)
			options.word[i] |= pcb->filter.chains.word[i];
	}
	WRITE_ONCE(family->copying, flags & IPOPTION_F_COPY);
	WRITE_ONCE(family->membership, flags & IPOPTION_F_MEMBERSHIP);
	for (i = 0; i < ARRAY_SIZE(options.word); i++)
		WRITE_ONCE(family->want_options.word[i], options.word[i]);
	for (i = 0; i < ARRAY_SIZE(protocols); i++)
		WRITE_ONCE(family->want_protocols[i], protocols[i]);
}

static int table_publish(struct ipoption_family *family)
{
	struct ipoption_table *table = table_build(family);

	if (!table)
		return -ENOMEM;
	table = rcu_replace_pointer(family->table, table, lockdep_is_held(&ipoption_config_lock));
	wants_update(family);

	/* Free a large table synchronously, or rapid changes would pile them up in RCU's queue. */
	if (table && table->slot_count > SZ_8K) {
		synchronize_net();
		kvfree(table);
	} else if (table) {
		kvfree_rcu(table, rcu);
	}
	return 0;
}

static struct ipoption_pcb *group_find(struct ipoption_family *family, const char *name)
{
	struct ipoption_pcb *pcb;

	list_for_each_entry(pcb, &family->pcbs, node)
		if (!pcb->solo && !strcmp(pcb->group, name))
			return pcb;
	return NULL;
}

static void pcb_init(struct ipoption_pcb *pcb, struct ipoption_sock *sock,
		     const struct ipoption_config *config)
{
	struct ipoption_bitmap *local = &pcb->chains[IPOPTION_ROLE_LOCAL];
	bool copy = config->flags & IPOPTION_F_COPY;

	ipoption_filter_init(&pcb->filter, config);
	memcpy(pcb->group, config->group, sizeof(pcb->group));
	memcpy(pcb->ifname, config->ifname, sizeof(pcb->ifname));
	pcb->solo = pcb->group[0] ? NULL : sock;
	pcb->narrowed = pcb->filter.ifindex || config->alert_count ||
			(config->flags & IPOPTION_F_PROTOCOLS);

	pcb->chains[copy ? IPOPTION_ROLE_COPY : IPOPTION_ROLE_INTERCEPT] = pcb->filter.chains;
	if (config->flags & IPOPTION_F_RECVLOCAL)
		*local = pcb->filter.chains;
	if (config->flags & (IPOPTION_F_LISTEN | IPOPTION_F_MEMBERSHIP))
		ipoption_bitmap_add(local, IPOPTION_TYPE_PROTOCOL);
}

/* Returns 0 if no link has this name. One that is being unregistered no longer has it. */
static u32 index_of(struct net *net, const char *name)
{
	const struct net_device *dev;
	u32 ifindex;

	rcu_read_lock();
	dev = dev_get_by_name_rcu(net, name);
	ifindex = dev ? dev->ifindex : 0;
	rcu_read_unlock();
	return ifindex;
}

/* Resolves pcb->ifname. If @before has the same name, its link is kept, even if that has gone. */
static int bind_name(struct ipoption_pcb *pcb, const struct ipoption_pcb *before, struct net *net)
{
	if (!pcb->ifname[0])
		return 0;
	pcb->filter.ifindex = before && !strcmp(before->ifname, pcb->ifname) ?
			      before->filter.ifindex : index_of(net, pcb->ifname);
	return pcb->filter.ifindex ? 0 : -ENODEV;
}

/* Updates the PCBs that name their link, when @dev has appeared, is renamed or is @leaving. */
void ipoption_pcb_follow_name(struct ipoption_family *family, const struct net_device *dev,
			      bool leaving)
{
	struct ipoption_pcb *pcb;

	lockdep_assert_held(&ipoption_config_lock);
	list_for_each_entry(pcb, &family->pcbs, node) {
		if (pcb->ifname[0] && dev->ifindex ==
		    (leaving ? pcb->filter.ifindex : index_of(family->net, pcb->ifname)))
			WRITE_ONCE(pcb->filter.ifindex, leaving ? IPOPTION_NO_LINK : dev->ifindex);
	}
}

/* Compares two filters. One may give its link by index and the other by name. */
static bool filters_differ(const struct ipoption_pcb *a, const struct ipoption_pcb *b)
{
	struct ipoption_filter other = b->filter;

	other.flags ^= (other.flags ^ a->filter.flags) & IPOPTION_F_IFNAME;
	return memcmp(&a->filter, &other, sizeof(other));
}

/* Gives the socket its first PCB, or replaces the one that it has. */
int ipoption_pcb_set(struct ipoption_sock *sock, struct ipoption_family *family,
		     const struct ipoption_config *config)
{
	struct ipoption_pcb *old = sock->pcb, *pcb, *same;
	int err;

	lockdep_assert_held(&ipoption_config_lock);
	pcb = kzalloc(sizeof(*pcb), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!pcb)
		return -ENOMEM;
	pcb_init(pcb, sock, config);
	same = pcb->solo ? NULL : group_find(family, pcb->group);
	err = bind_name(pcb, same ?: old, family->net);
	if (err)
		goto out_free;
	if (same) {
		if (filters_differ(same, pcb)) {
			err = -EBUSY;
		} else if (!old) {
			hlist_add_head_rcu(&sock->member, &same->members);
			sock->pcb = same;
		}
		goto out_free;
	}

	if (old) {
		pcb->serial = old->serial;
		list_replace(&old->node, &pcb->node);
	} else {
		pcb->serial = ++last_serial;
		list_add(&pcb->node, &family->pcbs);
	}
	if (!pcb->solo)
		hlist_add_head_rcu(&sock->member, &pcb->members);
	err = table_publish(family);
	if (err)
		goto out_unlink;
	sock->pcb = pcb;
	if (old)
		kfree_rcu(old, rcu);
	return 0;

out_unlink:
	if (old)
		list_replace(&pcb->node, &old->node);
	else
		list_del(&pcb->node);
out_free:
	kfree(pcb);
	return err;
}

void ipoption_pcb_remove(struct ipoption_sock *sock)
{
	struct ipoption_pcb *pcb = sock->pcb;
	struct ipoption_family *family;
	struct ipoption_table *table;
	u32 i;

	lockdep_assert_held(&ipoption_config_lock);
	if (!pcb)
		return;
	sock->pcb = NULL;
	if (!pcb->solo)
		hlist_del_rcu(&sock->member);
	if (!hlist_empty(&pcb->members))
		return;

	family = &ipoption_namespace_of(sock->net)->families[pcb->filter.family == 6];
	table = rcu_dereference_protected(family->table, lockdep_is_held(&ipoption_config_lock));
	for (i = 0; i < table->slot_count; i++)
		if (table->slots[i] == pcb)
			WRITE_ONCE(table->slots[i], NULL);
	list_del(&pcb->node);
	wants_update(family);
	kfree_rcu(pcb, rcu);
}

void ipoption_pcb_free_table(struct ipoption_family *family)
{
	kvfree(rcu_dereference_protected(family->table, true));
}

/* A PCB that reassembles gets only the whole datagram; any other gets only its fragments. */
static bool has_turn(const struct ipoption_pcb *pcb, const struct ipoption_packet *packet)
{
	const struct ipoption_state *state = &packet->state;
	bool whole = state->flags & IPOPTION_P_WHOLE;

	if ((whole || (packet->cls.flags & IPOPTION_C_FRAGMENT)) &&
	    whole != !!ipoption_filter_reassembles(&pcb->filter, &packet->cls, state->ifindex))
		return false;
	return ipoption_filter_matches(&pcb->filter, &packet->cls, state->ifindex);
}

static noinline struct ipoption_pcb *search_chains(const struct ipoption_table *table,
						   struct ipoption_packet *packet)
{
	const struct ipoption_chains *chains = &table->roles[IPOPTION_ROLE_INTERCEPT];
	struct ipoption_bitmap types = bitmap_common(&chains->used, &packet->cls.types);
	bool more = packet->cls.flags & IPOPTION_C_FRAGMENT;
	struct ipoption_pcb *best = NULL;
	unsigned int type;
	u32 i;

	while ((type = bitmap_take(&types)) < IPOPTION_TYPES) {
		for (i = chains->start[type]; i < chains->start[type + 1]; i++) {
			struct ipoption_pcb *pcb = READ_ONCE(table->slots[i]);

			if (!pcb || pcb->serial >= packet->state.turn || !has_turn(pcb, packet))
				continue;
			more |= best || i + 1 < chains->start[type + 1];
			if (!best || pcb->serial > best->serial)
				best = pcb;
			break;
		}
	}
	if (more)
		packet->state.flags |= IPOPTION_P_MORE;
	return best;
}

/*
 * Returns the newest intercepting PCB that matches and has not had its turn. Sets IPOPTION_P_MORE
 * unless it is certain that no other PCB will match after that one.
 */
struct ipoption_pcb *ipoption_pcb_next(struct ipoption_packet *packet)
{
	const struct ipoption_table *table = rcu_dereference(packet->state.family->table);
	const struct ipoption_chains *chains;
	struct ipoption_bitmap types;
	struct ipoption_pcb *pcb;
	unsigned int type;

	packet->state.flags &= ~IPOPTION_P_MORE;
	if (unlikely(!table))
		return NULL;
	chains = &table->roles[IPOPTION_ROLE_INTERCEPT];
	types = bitmap_common(&chains->used, &packet->cls.types);
	type = bitmap_take(&types);
	if (type == IPOPTION_TYPES)
		return NULL;

	/* Fast path: one chain with one PCB, which filters by type alone, and no fragment. */
	pcb = READ_ONCE(table->slots[chains->start[type]]);
	if (!ipoption_bitmap_meets(&types, &types) &&
	    chains->start[type] + 1 == chains->start[type + 1] && pcb && !pcb->narrowed &&
	    pcb->serial < packet->state.turn && !(packet->cls.flags & IPOPTION_C_FRAGMENT) &&
	    !(packet->state.flags & IPOPTION_P_WHOLE))
		return ipoption_filter_selects(&pcb->filter, &packet->cls) ? pcb : NULL;
	return search_chains(table, packet);
}

/*
 * Chooses, among the PCBs that want this fragment's datagram whole, the one whose socket stores the
 * fragments. It is the oldest, which is the likeliest to stay open. If any has the fallback "drop"
 * it is the oldest of those, so that an incomplete datagram cannot get past that socket.
 */
struct ipoption_pcb *ipoption_pcb_reassembler(const struct ipoption_packet *packet)
{
	const struct ipoption_family *family = packet->state.family;
	const struct ipoption_table *table = rcu_dereference(family->table);
	unsigned int type = family->version == 4 ? IPOPTION_TYPE_RA4 : IPOPTION_TYPE_RA6;
	struct ipoption_pcb *best = NULL;
	const u32 *chain;
	u32 i;

	if (!table)
		return NULL;
	chain = &table->roles[IPOPTION_ROLE_INTERCEPT].start[type];
	for (i = chain[0]; i < chain[1]; i++) {
		struct ipoption_pcb *pcb = READ_ONCE(table->slots[i]);

		if (!pcb ||
		    !ipoption_filter_reassembles(&pcb->filter, &packet->cls, packet->state.ifindex) ||
		    (pcb->solo ? READ_ONCE(pcb->solo->dead) : !ipoption_pcb_member(pcb, 0, NULL)))
			continue;
		if (!best || !(best->filter.flags & ~pcb->filter.flags & IPOPTION_F_FALLBACK_DROP))
			best = pcb;
	}
	return best;
}

/* Whether one of the packet's options has a chain in this role. */
bool ipoption_pcb_wanted(const struct ipoption_packet *packet, enum ipoption_role role)
{
	const struct ipoption_table *table = rcu_dereference(packet->state.family->table);

	return table && ipoption_bitmap_meets(&table->roles[role].used, &packet->cls.types);
}

/* Calls @fn for each PCB that may want the packet, only once even if it is on several chains. */
void ipoption_pcb_for_each(const struct ipoption_packet *packet, enum ipoption_role role,
			   void (*fn)(struct ipoption_pcb *, void *), void *arg)
{
	const struct ipoption_table *table = rcu_dereference(packet->state.family->table);
	const struct ipoption_chains *chains;
	struct ipoption_bitmap done = {};
	bool first = true;
	u32 word, i;

	if (!table)
		return;
	chains = &table->roles[role];
	for (word = 0; word < ARRAY_SIZE(done.word); word++) {
		u64 types = (packet->cls.types.word[word] | (word ? 0 : BIT(IPOPTION_TYPE_PROTOCOL))) &
			    chains->used.word[word];

		for (; types; types &= types - 1, first = false) {
			const u32 *chain = &chains->start[word * 64 + __ffs64(types)];

			for (i = chain[0]; i < chain[1]; i++) {
				struct ipoption_pcb *pcb = READ_ONCE(table->slots[i]);

				if (pcb && (first || !ipoption_bitmap_meets(&pcb->chains[role], &done)))
					fn(pcb, arg);
			}
			done.word[word] |= types & -types;
		}
	}
}

/* The live member of a group that gets this flow, if there is one. */
struct ipoption_sock *ipoption_pcb_member(const struct ipoption_pcb *pcb, u32 flow,
					  const struct ipoption_sock *except)
{
	struct ipoption_sock *sock, *best = NULL;
	u64 best_rank = 0;

	hlist_for_each_entry_rcu(sock, &pcb->members, member) {
		u64 rank = ipoption_flow_rank(flow, sock->serial);

		if (sock != except && !READ_ONCE(sock->dead) && rank >= best_rank) {
			best = sock;
			best_rank = rank;
		}
	}
	return best;
}
