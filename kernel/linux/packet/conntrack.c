// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * The kernel confirms a conntrack entry, which puts it into the table, only when the connection's
 * first packet leaves. Holding that packet causes two problems. Each later packet gets an
 * unconfirmed entry of its own, with its own NAT and mark, and without the expectation that the
 * first one used up. And when the kernel frees something that entries point at, such as a helper,
 * it cannot find the unconfirmed ones.
 *
 * Both have one solution. A packet whose entry must not be used is detached from it, and when it
 * leaves it passes PRE_ROUTING again (forward.c), to be tracked as if it had just arrived.
 *
 * The symbols of nf_conntrack and nf_nat are looked up whenever a module comes or goes, so that
 * this module neither loads nor pins those two.
 */
#include <linux/jhash.h>
#include <linux/module.h>
#include <net/dst_metadata.h>

#include "conntrack.h"

#if IS_ENABLED(CONFIG_NF_CONNTRACK)
#include <net/netfilter/nf_conntrack_core.h>
#include <net/netfilter/nf_conntrack_helper.h>
#include <net/netfilter/nf_conntrack_timeout.h>
#include <net/netfilter/nf_conntrack_zones.h>
#include <net/netfilter/nf_nat.h>

#define IPOPTION_UNCONFIRMED_BUCKETS	1024

/*
 * Bounds the search of a bucket. If it ends before it finds the connection's listed entry, the
 * arriving packet keeps its own entry and DNAT, until ipoption_conntrack_verify() detaches it.
 */
#define IPOPTION_UNCONFIRMED_SEARCH	32

static struct bucket {
	spinlock_t lock;		/* nests inside a socket's */
	struct hlist_head listings;
} buckets[IPOPTION_UNCONFIRMED_BUCKETS];

static u32 seed __ro_after_init;

/* Valid under RCU. Those of nf_conntrack are also valid while we hold one of its entries. */
static struct {
	typeof(&nf_conntrack_find_get) nf_conntrack_find_get;
	typeof(&nf_ct_helper_hash) nf_ct_helper_hash;
	typeof(&nf_ct_helper_hsize) nf_ct_helper_hsize;
	typeof(&nf_ct_helper_ext_add) nf_ct_helper_ext_add;
	typeof(&nf_ct_tmpl_alloc) nf_ct_tmpl_alloc;
	typeof(&nf_nat_packet) nf_nat_packet;
} symbols;

#define ADDRESS_OF(symbol) ({				\
	typeof(&symbol) found = symbol_get(symbol);	\
							\
	if (found)					\
		symbol_put(symbol);			\
	found;						\
})
#define FIND_SYMBOL(symbol) WRITE_ONCE(symbols.symbol, ADDRESS_OF(symbol))

void __init ipoption_conntrack_init(void)
{
	int i;

	seed = get_random_u32();
	for (i = 0; i < ARRAY_SIZE(buckets); i++)
		spin_lock_init(&buckets[i].lock);
}

/* Called when any module comes or goes, one call at a time. Returns whether nf_nat has gone. */
bool ipoption_conntrack_find_symbols(void)
{
	bool had_nat = symbols.nf_nat_packet;

	FIND_SYMBOL(nf_conntrack_find_get);
	FIND_SYMBOL(nf_ct_helper_hash);
	FIND_SYMBOL(nf_ct_helper_hsize);
	FIND_SYMBOL(nf_ct_helper_ext_add);
	FIND_SYMBOL(nf_ct_tmpl_alloc);
	FIND_SYMBOL(nf_nat_packet);
	return had_nat && !symbols.nf_nat_packet;
}

/*
 * Unloading nf_conntrack blocks until all entries are freed, ours too, and no notifier runs before
 * that. The only sign is that symbol_get() fails while nf_ct_hook is still set.
 */
bool ipoption_conntrack_unloading(void)
{
	return rcu_access_pointer(nf_ct_hook) && !ADDRESS_OF(nf_conntrack_find_get);
}

static struct nf_conn *unconfirmed_entry(const struct sk_buff *skb)
{
	enum ip_conntrack_info info;
	struct nf_conn *entry = nf_ct_get(skb, &info);

	return entry && !nf_ct_is_confirmed(entry) && !nf_ct_is_template(entry) ? entry : NULL;
}

static const struct nf_conntrack_tuple *original(const struct nf_conn *entry)
{
	return &entry->tuplehash[IP_CT_DIR_ORIGINAL].tuple;
}

/* nf_ct_ext_find() would make this module depend on nf_conntrack. */
static const void *extension(const struct nf_conn *entry, enum nf_ct_ext_id id)
{
	return nf_ct_ext_exist(entry, id) ? (void *)entry->ext + entry->ext->offset[id] : NULL;
}

static bool is_icmp(u8 protocol)
{
	return protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6;
}

static struct ipoption_destination before_nat(const struct nf_conntrack_tuple *tuple)
{
	return (struct ipoption_destination){
		.address = tuple->dst.u3,
		.port = is_icmp(tuple->dst.protonum) ? tuple->src.u.icmp.id : tuple->dst.u.all,
		.protocol = tuple->dst.protonum,
	};
}

static struct ipoption_destination after_nat(const struct nf_conn *entry)
{
	const struct nf_conntrack_tuple *reply = &entry->tuplehash[IP_CT_DIR_REPLY].tuple;

	if (!(entry->status & IPS_DST_NAT))
		return before_nat(original(entry));
	return (struct ipoption_destination){ reply->src.u3, reply->src.u.all, reply->dst.protonum };
}

/*
 * Rewrites the packet's destination. nf_nat does the work, since it knows each protocol's checksum.
 * It reads only the status and the reply tuple of an entry, so a dummy is enough.
 */
static bool translate(struct sk_buff *skb, u8 version, const struct ipoption_destination *to)
{
	typeof(&nf_nat_packet) rewrite = READ_ONCE(symbols.nf_nat_packet);
	struct nf_conn dummy = { .status = IPS_DST_NAT };
	struct nf_conntrack_tuple *reply = &dummy.tuplehash[IP_CT_DIR_REPLY].tuple;

	reply->src.l3num = version == 4 ? NFPROTO_IPV4 : NFPROTO_IPV6;
	reply->src.u3 = to->address;
	reply->src.u.all = to->port;
	reply->dst.protonum = to->protocol;
	if (to->protocol == IPPROTO_ICMPV6)
		reply->dst.u.icmp.type = ICMPV6_ECHO_REPLY;
	/* If nf_nat has been unloaded, no rule will translate again: keep the destination. */
	return !rewrite || rewrite(&dummy, IP_CT_NEW, NF_INET_PRE_ROUTING, skb) == NF_ACCEPT;
}

/* Drops the packet's entry. Unless @always, a confirmed one stays, since it is safe to share. */
void ipoption_conntrack_detach(struct sk_buff *skb, struct ipoption_state *state, bool always)
{
	enum ip_conntrack_info info;
	const struct nf_conn *entry = nf_ct_get(skb, &info);
	enum ip_conntrack_dir dir = CTINFO2DIR(info);

	if (!entry || (!always && nf_ct_is_confirmed(entry)))
		return;
	state->flags |= IPOPTION_P_DETACHED;
	if (entry->status & (dir == IP_CT_DIR_REPLY ? IPS_SRC_NAT : IPS_DST_NAT)) {
		state->flags |= IPOPTION_P_TRANSLATED;
		state->destination = before_nat(&entry->tuplehash[dir].tuple);
	}
	nf_reset_ct(skb);
}

/* Gives a detached packet its destination from before DNAT. Returns false if that fails. */
bool ipoption_conntrack_untranslate(struct sk_buff *skb, const struct ipoption_state *state)
{
	struct ipoption_packet packet = { .state = *state, .skb = skb };

	if (!(state->flags & IPOPTION_P_TRANSLATED))
		return true;
	/* An ICMP error has the entry of the packet that it quotes, and is not translated here. */
	ipoption_packet_classify(&packet);
	return packet.cls.protocol != state->destination.protocol ||
	       translate(skb, state->family->version, &state->destination);
}

static struct bucket *bucket_of(const struct nf_conn *entry)
{
	u32 hash = jhash(original(entry), offsetof(struct nf_conntrack_tuple, dst.dir),
			 seed ^ net_hash_mix(nf_ct_net(entry)));

	return &buckets[hash % ARRAY_SIZE(buckets)];
}

static const struct nf_conn *find_listed(const struct bucket *bucket, const struct nf_conn *entry)
{
	const struct ipoption_unconfirmed *listing;
	unsigned int tries = 0;

	lockdep_assert_held(&bucket->lock);
	hlist_for_each_entry(listing, &bucket->listings, node) {
		if (nf_ct_tuple_equal(original(listing->entry), original(entry)) &&
		    nf_ct_zone_equal(listing->entry, nf_ct_zone(entry), IP_CT_DIR_ORIGINAL) &&
		    net_eq(nf_ct_net(listing->entry), nf_ct_net(entry)))
			return listing->entry;
		if (++tries == IPOPTION_UNCONFIRMED_SEARCH)
			break;
	}
	return NULL;
}

/*
 * If the first packet of its connection is still held, detaches an arriving packet and gives it
 * that packet's destination after DNAT. The transit test and the reader then see the destination
 * with which it will leave. Returns whether the packet's bytes have changed.
 */
bool ipoption_conntrack_follow_first(struct sk_buff *skb, struct ipoption_state *state)
{
	const struct nf_conn *first, *entry = unconfirmed_entry(skb);
	struct ipoption_destination own, target;
	struct bucket *bucket;

	if (!entry || (entry->status & IPS_EXPECTED))
		return false;
	bucket = bucket_of(entry);
	spin_lock(&bucket->lock);
	first = find_listed(bucket, entry);
	if (first)
		target = after_nat(first);
	spin_unlock(&bucket->lock);
	if (!first)
		return false;

	own = after_nat(entry);
	state->destination = before_nat(original(entry));
	ipoption_conntrack_detach(skb, state, true);
	if (nf_inet_addr_cmp(&own.address, &target.address) && own.port == target.port)
		return false;
	state->flags |= IPOPTION_P_TRANSLATED;
	if (skb_valid_dst(skb))
		skb_dst_drop(skb);
	translate(skb, state->family->version, &target);
	return true;
}

/* The size of the packet's unconfirmed entry, which is charged to the socket with the packet. */
u32 ipoption_conntrack_bytes(const struct sk_buff *skb)
{
	const struct nf_conn *entry = unconfirmed_entry(skb);

	return entry ? sizeof(*entry) + (entry->ext ? entry->ext->len : 0) : 0;
}

/* On older kernels an entry has no reference to its timeout policy, which may be freed. */
static bool has_unreferenced_timeout(const struct nf_conn *entry)
{
#if defined(CONFIG_NF_CONNTRACK_TIMEOUT) && !defined(IPOPTION_HAVE_CT_TIMEOUT_REF)
	return nf_ct_ext_exist(entry, NF_CT_EXT_TIMEOUT);
#else
	return false;
#endif
}

/* Makes a packet's entry safe to hold: it is kept, listed as unconfirmed, or given up. */
void ipoption_conntrack_hold(struct sk_buff *skb, struct ipoption_state *state,
			     struct ipoption_unconfirmed *listing)
{
	enum ip_conntrack_info info;
	const struct nf_conn *entry = nf_ct_get(skb, &info);
	struct bucket *bucket;

	/* An untracked packet may still have a rule's template, which that rule frees or reuses. */
	if (nf_ct_is_template(entry)) {
		nf_reset_ct(skb);
		return;
	}
	if (nf_ct_is_confirmed(entry))
		return;
	/* The kernel changes an unconfirmed entry without a lock, so no clone may share it. */
	if (refcount_read(&entry->ct_general.use) > 1 || has_unreferenced_timeout(entry)) {
		ipoption_conntrack_detach(skb, state, true);
		return;
	}
	bucket = bucket_of(entry);
	listing->entry = entry;
	spin_lock(&bucket->lock);
	hlist_add_head(&listing->node, &bucket->listings);
	spin_unlock(&bucket->lock);
}

/* Must be called before a listed packet leaves or loses its entry. */
void ipoption_conntrack_unlist(struct ipoption_unconfirmed *listing)
{
	struct bucket *bucket = bucket_of(listing->entry);

	spin_lock(&bucket->lock);
	hlist_del(&listing->node);
	spin_unlock(&bucket->lock);
	listing->entry = NULL;
}

/*
 * Whether the entry's helper has been unregistered. It may be freed, so only its address is
 * compared. If it is still registered, its removal waits for this RCU section before it cleans the
 * table, and by then our entry is confirmed and can be found there.
 */
static bool helper_is_gone(const struct nf_conn *entry)
{
	const struct nf_conn_help *help = extension(entry, NF_CT_EXT_HELPER);
	const struct nf_conntrack_helper *helper;
	const unsigned int *size = READ_ONCE(symbols.nf_ct_helper_hsize);
	struct hlist_head **table = READ_ONCE(symbols.nf_ct_helper_hash);
	unsigned int i;

	if (!help || !rcu_access_pointer(help->helper))
		return false;
	for (i = 0; size && table && i < *size; i++)
		hlist_for_each_entry_rcu(helper, &(*table)[i], hnode)
			if (helper == rcu_access_pointer(help->helper))
				return false;
	return true;
}

/*
 * Some kernels count removals of helpers, and refuse to confirm an entry from an earlier
 * generation. The counter is not exported, so we read it from a newly allocated template.
 */
static bool generation_is_stale(const struct nf_conn *entry)
{
#ifdef IPOPTION_HAVE_CT_GENERATION
	typeof(&nf_ct_helper_ext_add) extend = READ_ONCE(symbols.nf_ct_helper_ext_add);
	typeof(&nf_ct_tmpl_alloc) allocate = READ_ONCE(symbols.nf_ct_tmpl_alloc);
	struct nf_conn *probe;
	bool outdated;

	if (!entry->ext || !allocate || !extend)
		return false;
	probe = allocate(nf_ct_net(entry), nf_ct_zone(entry), GFP_ATOMIC | __GFP_NOWARN);
	if (!probe)
		return true;
	outdated = !extend(probe, GFP_ATOMIC | __GFP_NOWARN) ||
		   probe->ext->gen_id != entry->ext->gen_id;
	nf_conntrack_put(&probe->ct_general);
	return outdated;
#else
	return false;
#endif
}

/* Whether another packet of the connection, in either direction, has confirmed an entry. */
static bool tuple_is_taken(const struct nf_conn *entry)
{
	typeof(&nf_conntrack_find_get) find = READ_ONCE(symbols.nf_conntrack_find_get);
	struct nf_conntrack_tuple_hash *found;

	found = find ? find(nf_ct_net(entry), nf_ct_zone(entry), original(entry)) : NULL;
	if (found)
		nf_conntrack_put(&nf_ct_tuplehash_to_ctrack(found)->ct_general);
	return found;
}

/* Detaches a packet whose entry has become unusable. Forward it in the same RCU section. */
void ipoption_conntrack_verify(struct sk_buff *skb, struct ipoption_state *state)
{
	enum ip_conntrack_info info;
	const struct nf_conn *entry = nf_ct_get(skb, &info);
	bool unusable;

	/* A dying entry has left the table, so removing its helper does not clear the pointer. */
	if (nf_ct_is_confirmed(entry))
		unusable = nf_ct_is_dying(entry) && helper_is_gone(entry);
	else
		unusable = tuple_is_taken(entry) || helper_is_gone(entry) ||
			   generation_is_stale(entry);
	if (unusable)
		ipoption_conntrack_detach(skb, state, true);
}
#else
void ipoption_conntrack_init(void) { }
bool ipoption_conntrack_find_symbols(void) { return false; }
bool ipoption_conntrack_unloading(void) { return false; }
bool ipoption_conntrack_follow_first(struct sk_buff *skb, struct ipoption_state *state)
{
	return false;
}

u32 ipoption_conntrack_bytes(const struct sk_buff *skb) { return 0; }
void ipoption_conntrack_hold(struct sk_buff *skb, struct ipoption_state *state,
			     struct ipoption_unconfirmed *listing)
{
}

void ipoption_conntrack_unlist(struct ipoption_unconfirmed *listing) { }
void ipoption_conntrack_detach(struct sk_buff *skb, struct ipoption_state *state, bool always) { }
void ipoption_conntrack_verify(struct sk_buff *skb, struct ipoption_state *state) { }
bool ipoption_conntrack_untranslate(struct sk_buff *skb, const struct ipoption_state *state)
{
	return true;
}
#endif
