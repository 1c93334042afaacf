/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * What the files of the FreeBSD module share.
 *
 * Locks, in the order in which they are taken:
 *   (d) the kernel's ifnet_detach_sxlock: the list in ipoption_allmulti.c
 *   (c) ipoption_config_sx: pcbinfos, PCBs and the publishing of tables
 *   (r) a socket's reader_sx: one reader at a time
 *   (s) a socket's mtx; only a member that leaves its group holds two
 *   (e) the network epoch, in which tables are read
 *
 * A packet holds no reference to its pcbinfo or its ingress interface. It is
 * always in a queue or being handled within one epoch section, so before either
 * goes away it is enough to evict the queued packets and wait for the epoch.
 */
#ifndef _IPOPTION_VAR_H_
#define	_IPOPTION_VAR_H_

#include <sys/callout.h>
#include <sys/lock.h>
#include <sys/malloc.h>
#include <sys/mutex.h>
#include <sys/queue.h>
#include <sys/selinfo.h>
#include <sys/sx.h>
#include <sys/tree.h>

#include <net/pfil.h>
#include <net/vnet.h>

#include "../common/filter.h"
#include "../common/flow.h"
#include "../common/fragment.h"
#include "../common/replacement.h"

/* Our mbuf tags. */
#define	MTAG_IPOPTION		1797852272
#define	IPOPTION_TAG_ORIGIN	1	/* destination before the firewalls */
#define	IPOPTION_TAG_DECIDED	2	/* all sockets have had their turn */
#define	IPOPTION_TAG_COPIED	3	/* was copied on its way out */
#define	IPOPTION_TAG_ROUTED	(4 | MTAG_PERSISTENT)	/* ipoption_routed */

/* ipoption_mbuf_alloc() keeps at least this many leading bytes contiguous. */
#define	IPOPTION_HEAD_MAX	4096

struct ipoption_pcbinfo;
struct ipoption_sock;
struct uio;

/* A packet and what we know about it. It is passed on by value. */
struct ipoption_packet {
	struct ipoption_class cls;
	struct ipoption_pcbinfo *pcbinfo;
	struct mbuf	*m;
	struct mbuf	*fragments;	/* what m was reassembled from */
	struct ifnet	*ifp;		/* stale in a queued IPOPTION_P_COPY */
	uint64_t	time_ns;
	uint64_t	turn;		/* lower turns have yet to see it */
	uint32_t	length;		/* m may also hold a link's trailer */
	uint32_t	hash;
	uint32_t	fragment_size;	/* of the longest, if reassembled */
	uint32_t	fragment_id;
	uint16_t	ifindex;
	uint16_t	ifgen;
	uint8_t		direction;
	uint8_t		flags;
#define	IPOPTION_P_COPY		0x01	/* needs no verdict */
#define	IPOPTION_P_WHOLE	0x02	/* a datagram that we reassembled */
#define	IPOPTION_P_TRANSLATED	0x04	/* a firewall changed its destination */
#define	IPOPTION_P_REFILTER	0x08	/* replaced by one of another flow */
#define	IPOPTION_P_CHANGED	0x10	/* replaced, so perhaps not transit */
#define	IPOPTION_P_FAILED	0x20	/* no memory to prepare it for a hold */
};

/* The result of offering a packet to a socket. */
enum ipoption_fate {
	IPOPTION_PASS,		/* the caller is to send it on */
	IPOPTION_DISCARD,	/* the caller is to free it */
	IPOPTION_TAKEN,		/* the socket owns it now */
	IPOPTION_CLOSED,	/* the socket is shut down; ask another */
};

/* The differences between IPv4 and IPv6. All run in the network epoch. */
struct ipoption_family {
	const char	*head;		/* names of the pfil heads */
	const char	*local_head;
	uint8_t		version;
	uint8_t		source_at;	/* the destination follows */
	uint8_t		address_length;
	u_int		netisr;
	u_int		min_mtu;

	/* Would the node try to forward the packet? */
	bool	(*is_transit)(const struct ipoption_packet *);
	/* Is it a looped-back copy of multicast that the node sent? */
	bool	(*is_looped_back)(struct mbuf *);
	/* Do only raw sockets handle this protocol? */
	bool	(*is_raw)(uint8_t);
	/* Does the inbound IPsec policy refuse the packet? */
	bool	(*ipsec_refuses)(const struct mbuf *);
	/* Is the destination unicast, or a group that the node receives? */
	bool	(*is_local)(const struct ipoption_packet *);
	/* Is it the node's own ICMP reply? NULL for IPv6. */
	bool	(*is_icmp_reply)(const struct mbuf *);
	/* Gives the header of a copy the form that it has on the wire. */
	void	(*externalize)(uint8_t *);
	/* Consumes the packet's mbuf, and returns a list of fragments. */
	struct mbuf *(*refragment)(const struct ipoption_packet *);
	/* Does what the input routine does after its pfil hooks. */
	void	(*resume)(struct mbuf *, bool);
	/* Sends a program's own packet. Always consumes the mbuf. */
	int	(*send)(struct mbuf *, const struct ipoption_send *,
		    struct ifnet *);
};

/* A packet in a socket's queue. */
struct ipoption_entry {
	RB_ENTRY(ipoption_entry) node;
	TAILQ_ENTRY(ipoption_entry) link;
	uint64_t	id;
	sbintime_t	queued_at;
	u_int		charge;
	bool		unread;
	struct ipoption_packet packet;
};
TAILQ_HEAD(ipoption_entries, ipoption_entry);
RB_HEAD(ipoption_held, ipoption_entry);

/* A filter with its place in the order of turns, for one socket or a group. */
struct ipoption_pcb {
	LIST_ENTRY(ipoption_pcb) link;		/* (c) newest first */
	LIST_HEAD(, ipoption_sock) members;	/* (c) */
	uint64_t	turn;			/* the highest goes first */
	struct ipoption_filter filter;		/* (c) */
	char		group[IPOPTION_GROUP_SIZE];
	char		ifname[IPOPTION_IFNAME_SIZE];	/* (c) */
};

struct ipoption_datagram;
TAILQ_HEAD(ipoption_datagrams, ipoption_datagram);

/* A socket: one open file of the device. */
struct ipoption_sock {
	struct mtx	mtx;
	struct vnet	*vnet;
	uint64_t	serial;
	u_int		fibnum;
	LIST_ENTRY(ipoption_sock) all;		/* (c) */
	LIST_ENTRY(ipoption_sock) member;	/* (c) */
	struct ipoption_pcb *pcb;		/* (c) */
	struct ipoption_pcbinfo *pcbinfo;	/* (c), or (s) with packets */

	struct ipoption_config config;		/* (c) and (s) to write */
	bool		closed;			/* (c) and (s) to write */
	bool		expired;		/* (s) an expiry to report */
	bool		sleeping;		/* (s) a reader waits */
	struct ipoption_limiter limiter;	/* (s) */
	struct ipoption_stats stats;		/* (s) */
	struct ipoption_entries unread;		/* (s) held ones and copies */
	struct ipoption_held held;		/* (s) read or not, by id */
	struct ipoption_entries evicted;	/* (s) due for the fallback */
	struct ipoption_datagrams datagrams;	/* (s) incomplete, by age */
	u_int		datagram_count;		/* (s) */
	u_int		datagram_bytes;		/* (s) */
	uint64_t	last_id;		/* (s) */
	uint64_t	shown_id;		/* (s) last given to a reader */
	struct callout	timer;			/* (s) */
	struct selinfo	select;			/* (s) */

	struct sx	reader_sx;
	uint8_t		*record;		/* (r) bounce buffer */
	size_t		record_size;		/* (r) */
};

/* A table's snapshot of one PCB, which the hooks read without a lock. */
struct ipoption_slot {
	uint64_t	turn;
	struct ipoption_filter filter;
	struct ipoption_sock **members;
	u_int		count;
};

/* The extra chain, of the PCBs with LISTEN or MEMBERSHIP. */
#define	IPOPTION_CHAIN_PROTOCOLS	256

/* A snapshot of a pcbinfo's PCBs. It is replaced, never changed. */
struct ipoption_table {
	struct ipoption_bitmap transit;	/* option types that someone wants */
	struct ipoption_bitmap local;	/* those wanted in local packets too */
	uint32_t	protocols[8];	/* wanted even without an option */
	struct ipoption_sock **socks;
	u_int		sock_count;
	/* The chain of type t is chains[chain_at[t] .. chain_at[t + 1] - 1]. */
	struct ipoption_slot **chains;
	u_int		chain_at[IPOPTION_CHAIN_PROTOCOLS + 2];
	struct ipoption_slot slots[];
};

/* Which sockets ipoption_table_next() looks for. */
enum ipoption_want {
	IPOPTION_WANT_COPY,		/* take a copy of this packet */
	IPOPTION_WANT_MEMBERSHIP,	/* copy it as IGMP or MLD on a link */
	IPOPTION_WANT_LISTEN,		/* handle its protocol for the node */
	IPOPTION_WANT_HOLD,		/* intercept it as it is */
	IPOPTION_WANT_REASSEMBLY,	/* wait for this fragment's datagram */
};

#define	IPOPTION_HOOKS	4

/* The PCBs of one family in one VNET. It exists only while there are any. */
struct ipoption_pcbinfo {
	struct ipoption_table *table;		/* (e) */
	const struct ipoption_family *family;
	LIST_HEAD(, ipoption_pcb) pcbs;	/* (c) */
	pfil_hook_t	hooks[IPOPTION_HOOKS];	/* (c) */
	bool		jailed;
	u_long		pinned;			/* queued bytes, if jailed */
	struct ipoption_sock *local;		/* reassembles local copies */
};

MALLOC_DECLARE(M_IPOPTION);
extern u_long ipoption_jail_bytes;
extern const struct ipoption_family ipoption_inet, ipoption_inet6;

/* ipoption_dev.c */
extern struct cdevsw ipoption_cdevsw;

/* ipoption_verdict.c */
int	ipoption_verdicts_apply(struct ipoption_sock *, struct uio *,
	    struct ipoption_exchange *);

/* ipoption_send.c */
int	ipoption_send(struct ipoption_sock *, const struct ipoption_send *,
	    struct uio *);

/* ipoption_read.c */
int	ipoption_receive(struct ipoption_sock *, struct uio *, u_int, bool,
	    bool);

/* ipoption_pcbinfo.c */
const struct ipoption_family *ipoption_family_find(u_int);
int	ipoption_attach(struct ipoption_sock *);
void	ipoption_detach(struct ipoption_sock *);
int	ipoption_configure(struct ipoption_sock *,
	    const struct ipoption_config *);
void	ipoption_shutdown(struct ipoption_sock *);
void	ipoption_shutdown_vnet(struct vnet *);
void	ipoption_link_event(void *, struct ifnet *, int);
void	ipoption_link_arrival(void *, struct ifnet *);
void	ipoption_link_departure(void *, struct ifnet *);
bool	ipoption_link_wants_membership(struct ifnet *);
int	ipoption_quiesce(bool);

/* ipoption_allmulti.c */
void	ipoption_allmulti_init(void);
void	ipoption_allmulti_destroy(void);
void	ipoption_allmulti_update(void);
void	ipoption_allmulti_wait(void);

/* ipoption_hook.c */
int	ipoption_hooks_add(struct ipoption_pcbinfo *);
void	ipoption_hooks_remove(struct ipoption_pcbinfo *);

/* ipoption_turn.c */
void	ipoption_copy(const struct ipoption_table *, struct ipoption_packet *,
	    enum ipoption_want);
void	ipoption_copy_fragment(struct ipoption_packet *);
enum ipoption_fate ipoption_intercept(const struct ipoption_table *,
	    struct ipoption_packet *);
void	ipoption_continue(struct ipoption_packet *);

/* ipoption_table.c */
struct ipoption_table *ipoption_table_build(const struct ipoption_pcbinfo *);
void	ipoption_table_free(struct ipoption_table *);
const struct ipoption_slot *ipoption_table_next(const struct ipoption_table *,
	    const struct ipoption_packet *, enum ipoption_want, uint64_t);
bool	ipoption_table_wants_membership(const struct ipoption_table *, u_int);
struct ipoption_sock *ipoption_slot_pick(const struct ipoption_slot *, uint32_t,
	    const struct ipoption_sock *);

/* ipoption_sock.c */
struct ipoption_sock *ipoption_sock_alloc(struct vnet *);
void	ipoption_sock_free(struct ipoption_sock *);
void	ipoption_sock_set(struct ipoption_sock *,
	    const struct ipoption_config *);
bool	ipoption_sock_readable(struct ipoption_sock *);
void	ipoption_sock_start_timer(struct ipoption_sock *);
bool	ipoption_sock_reserve(struct ipoption_sock *, u_int);
void	ipoption_sock_refund(struct ipoption_sock *, u_int);
void	ipoption_sock_remove(struct ipoption_sock *, struct ipoption_entry *);
void	ipoption_sock_count(struct ipoption_sock *,
	    const struct ipoption_entry *, uint64_t *);
enum ipoption_fate ipoption_sock_fallback(struct ipoption_sock *);
void	ipoption_sock_release(struct ipoption_sock *,
	    struct ipoption_entries *);
enum ipoption_fate ipoption_sock_offer(struct ipoption_sock *,
	    const struct ipoption_packet *);
int	ipoption_sock_take(struct ipoption_sock *,
	    const struct ipoption_verdict *, const uint8_t *,
	    struct ipoption_packet *);
void	ipoption_sock_evict(struct ipoption_sock *, struct ifnet *, bool);
void	ipoption_sock_close(struct ipoption_sock *,
	    const struct ipoption_slot *);

/* ipoption_reass.c */
uint32_t ipoption_reass_hash(const struct ipoption_fragment_key *);
enum ipoption_fate ipoption_reass_add(struct ipoption_sock *,
	    const struct ipoption_packet *, const struct ipoption_fragment *,
	    struct ipoption_packet *);
sbintime_t ipoption_reass_oldest(struct ipoption_sock *);
void	ipoption_reass_expire(struct ipoption_sock *, sbintime_t,
	    struct ipoption_entries *);
void	ipoption_reass_evict(struct ipoption_sock *, struct ifnet *,
	    struct ipoption_entries *);
void	ipoption_reass_close(struct ipoption_sock *,
	    const struct ipoption_slot *, struct ipoption_entries *);

/* ipoption_packet.c */
bool	ipoption_link_alive(struct ifnet *);
bool	ipoption_packet_has_link(const struct ipoption_packet *);
bool	ipoption_packet_classify(struct ipoption_packet *,
	    const struct ipoption_bitmap *);
void	ipoption_packet_fragment(const struct ipoption_packet *,
	    struct ipoption_fragment *);
void	ipoption_packet_stamp(struct ipoption_packet *);
void	ipoption_packet_hold(struct ipoption_packet *);
struct mbuf *ipoption_packet_copy(const struct ipoption_packet *);
void	ipoption_packet_replace(struct ipoption_packet *, struct mbuf *);
void	ipoption_packet_resume(struct ipoption_packet *);
void	ipoption_packet_free(struct ipoption_packet *);

/* ipoption_mbuf.c */
struct mbuf *ipoption_mbuf_alloc(u_int, int);
int	ipoption_mbuf_get(struct uio *, u_int, u_int, struct mbuf **);
void	ipoption_mbuf_copy(struct mbuf *, u_int, const struct mbuf *, u_int,
	    u_int);
const uint8_t *ipoption_mbuf_view(const struct mbuf *, u_int, void **);
bool	ipoption_mbuf_is_steered(struct mbuf *);
bool	ipoption_mbuf_own(struct mbuf **);
u_int	ipoption_mbuf_charge(const struct mbuf *);
void	ipoption_mbuf_free_list(struct mbuf *);
void	ipoption_uio_skip(struct uio *, size_t);

/* The socket's IP version, which is 4 until it is configured. */
static inline u_int
ipoption_sock_version(struct ipoption_sock *sock)
{
	return (atomic_load_16(&sock->config.family));
}

static inline struct ipoption_table *
ipoption_table_get(struct ipoption_pcbinfo *pcbinfo)
{
	return (atomic_load_consume_ptr(&pcbinfo->table));
}

#endif /* !_IPOPTION_VAR_H_ */
