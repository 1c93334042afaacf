/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * The ABI of /dev/ipoption, on Linux and FreeBSD.
 *
 * Each open file is one socket. It belongs to the network namespace (or VNET)
 * of the opener, who needs CAP_NET_ADMIN there (or PRIV_NETINET_DIVERT); later
 * calls check nothing, so a program may drop its privileges. The socket gets
 * no packet before IPOPTION_IOC_SET_CONFIG.
 *
 *	struct ipoption_config config = IPOPTION_CONFIG_INIT;
 *	int fd = open(IPOPTION_DEVICE, O_RDWR | O_CLOEXEC);
 *
 *	config.flags = IPOPTION_F_RSVP;
 *	ioctl(fd, IPOPTION_IOC_SET_CONFIG, &config);
 *
 * read() gives as many whole records (struct ipoption_record) as fit. It waits
 * for the first unless O_NONBLOCK is set (EAGAIN). If the first does not fit it
 * fails with EMSGSIZE and the packet stays queued; IPOPTION_RECORD_MAX bytes
 * are always enough. It returns 0 once the socket is shut down.
 *
 * write() takes verdicts (struct ipoption_verdict), applies them in order and
 * never waits. It stops before a bad one and returns the bytes before it, or,
 * if that was the first, fails: EINVAL for a malformed verdict, EBADMSG for
 * replacement bytes that the node would not accept from a link. The packet
 * then stays held. A verdict for a packet that this socket does not hold is
 * counted as late and otherwise ignored.
 *
 * poll() reports POLLIN while a record waits, POLLOUT always, and POLLHUP once
 * the socket is shut down.
 *
 * Fields are in host byte order, addresses in network byte order, and the
 * layout is the same for 32-bit and 64-bit programs. Reserved fields and
 * unknown flags must be zero on the way in (EINVAL), and are to be ignored on
 * the way out. That is how the ABI grows without a new version.
 */
#ifndef IPOPTION_H
#define IPOPTION_H

#if defined(__FreeBSD__)
#include <sys/types.h>
#include <sys/ioccom.h>
#else
#include <linux/ioctl.h>
#include <linux/types.h>
#endif
#if !defined(__KERNEL__) && !defined(_KERNEL)
#include <stdint.h>
#endif

#define IPOPTION_DEVICE		"/dev/ipoption"
#define IPOPTION_ABI_VERSION	1

/* The longest packet: an IPv6 header and 65,535 bytes. IPv4 ends at 65,535. */
#define IPOPTION_PACKET_MAX	65575

/* Records and verdicts start at multiples of 8 bytes. */
#define IPOPTION_ALIGN(n)	(((n) + 7U) & ~7U)

/* Sets of the numbers 0 to 255, kept in uint32_t[8]. */
#define IPOPTION_SET_ADD(set, n) ((set)[(n) >> 5] |= 1U << ((n) & 31))
#define IPOPTION_SET_HAS(set, n) (((set)[(n) >> 5] >> ((n) & 31)) & 1U)

/* What a socket wants, besides the option numbers in ipoption_config.types. */
#define IPOPTION_F_ANY		0x0001	/* every packet that has options */
#define IPOPTION_F_RSVP		0x0002	/* router alert and protocol 46 */
#define IPOPTION_F_RTCP		0x0004	/* router alert and RTCP over UDP */
/* How it gets them. */
#define IPOPTION_F_RECVLOCAL	0x0008	/* copies of local packets too */
#define IPOPTION_F_COPY		0x0010	/* copies only; nothing is held */
#define IPOPTION_F_FALLBACK_DROP 0x0020	/* drop what nobody decided */
#define IPOPTION_F_PROTOCOLS	0x0040	/* ipoption_config.protocols applies */
#define IPOPTION_F_WAKE_EXPIRED	0x0080	/* POLLIN for IPOPTION_EV_EXPIRED too */
#define IPOPTION_F_LISTEN	0x0100	/* its protocols' packets to the node too */
#define IPOPTION_F_MEMBERSHIP	0x0200	/* copies of IGMP, or of MLD for family 6 */
#define IPOPTION_F_IFNAME	0x0400	/* ipoption_config.ifname applies */
#define IPOPTION_F_ALL		0x07ff

#define IPOPTION_HOLD_MS_MAX	3600000
#define IPOPTION_QUEUE_BYTES_MIN 4096
#define IPOPTION_QUEUE_BYTES_MAX 0x40000000
#define IPOPTION_RATE_MAX	1000000000
#define IPOPTION_ALERTS_MAX	64
#define IPOPTION_GROUP_SIZE	32
#define IPOPTION_IFNAME_SIZE	16

/**
 * struct ipoption_config - all that can be set on a socket
 * @abi: IPOPTION_ABI_VERSION; a version that the kernel lacks is EPROTO
 * @flags: IPOPTION_F_*
 * @family: 4, or 6 for hop-by-hop options
 * @alert_count: entries in @alerts; 0 for no such filter
 * @ifindex: only this ingress interface (egress for IPOPTION_OUT); 0 for all
 * @hold_ms: longest time from a packet's arrival to its verdict, from 1
 * @queue_bytes: most kernel memory in packets that are queued or held
 * @rate: packets a second; 0 for no limit
 * @burst: packets that may come at once under @rate, from 1
 * @types: option numbers, 2 to 255
 * @protocols: IP protocols; for IPv6, the one behind the extension headers
 * @alerts: only packets whose first router alert has one of these values
 * @group: a name, padded with at least one zero byte; all zero for no group
 * @ifname: with IFNAME, in place of @ifindex: a name, padded likewise; else zero
 * @reserved: zero
 *
 * A packet matches if any of @types or of the flags ANY, RSVP, RTCP and
 * MEMBERSHIP selects it, and it passes the interface, @protocols and @alerts.
 *
 * LISTEN adds copies (IPOPTION_IN) of the packets that are addressed to the
 * node, with or without options, whose protocol is 46 with RSVP or one of
 * @protocols with PROTOCOLS. They have passed the input firewall, and are
 * reassembled; @alerts does not apply. Unless COPY is set, the node no longer
 * answers them with "protocol unreachable". There must be such a protocol, and
 * none of them TCP, UDP, ICMP or ICMPv6 (EINVAL).
 *
 * MEMBERSHIP gives a copy (IPOPTION_IN) of each message that arrives on a link,
 * for any group, and makes the socket's links take all multicast.
 *
 * A new @ifname must name a link (ENODEV). The socket stays with that link until
 * it goes or another gets the name, and then is with the next that has it.
 *
 * A new configuration replaces the old at once, and the socket keeps its place
 * among the others. @family and @group are fixed by the first (EBUSY).
 *
 * The sockets of a group take one turn together, and each flow goes to one of
 * them. They must agree on @flags, the interface, @types, @protocols and
 * @alerts (EBUSY). What a member leaves undecided goes to the others.
 */
struct ipoption_config {
	uint32_t abi;
	uint32_t flags;
	uint16_t family;
	uint16_t alert_count;
	uint32_t ifindex;
	uint32_t hold_ms;
	uint32_t queue_bytes;
	uint32_t rate;
	uint32_t burst;
	uint32_t types[8];
	uint32_t protocols[8];
	uint16_t alerts[IPOPTION_ALERTS_MAX];
	char group[IPOPTION_GROUP_SIZE];
	char ifname[IPOPTION_IFNAME_SIZE];
	uint32_t reserved[12];
};

#define IPOPTION_CONFIG_INIT \
	{ IPOPTION_ABI_VERSION, 0, 4, 0, 0, 1000, 8U << 20, 0, 0, \
	  { 0 }, { 0 }, { 0 }, "", "", { 0 } }

/* ipoption_record.direction */
#define IPOPTION_TRANSIT	0
#define IPOPTION_IN		1
#define IPOPTION_OUT		2

/* ipoption_record.flags */
#define IPOPTION_R_HELD		0x0001	/* waits for a verdict; otherwise a copy */
#define IPOPTION_R_USER		0x8000	/* never set: free for the reader's own use */

/**
 * struct ipoption_record - one packet, as read() gives it
 * @id: names the packet in a verdict; never used twice by a socket
 * @time_ns: when the packet arrived, in nanoseconds since 1970
 * @size: bytes from this record to the next
 * @length: bytes of the packet, which follows at once, from its IP header on
 * @ifindex: the ingress interface, or the egress for IPOPTION_OUT
 * @family: 4 or 6
 * @direction: IPOPTION_TRANSIT, IPOPTION_IN or IPOPTION_OUT
 * @flags: IPOPTION_R_*
 *
 * The padding between the packet and the next record is not written.
 */
struct ipoption_record {
	uint64_t id;
	uint64_t time_ns;
	uint32_t size;
	uint32_t length;
	uint32_t ifindex;
	uint8_t family;
	uint8_t direction;
	uint16_t flags;
};

#define IPOPTION_RECORD_MAX \
	(sizeof(struct ipoption_record) + IPOPTION_ALIGN(IPOPTION_PACKET_MAX))

/* ipoption_verdict.verdict */
#define IPOPTION_REINJECT	1
#define IPOPTION_DROP		2
#define IPOPTION_SEND		3	/* no verdict: see struct ipoption_batch_send */

/**
 * struct ipoption_verdict - the fate of one held packet
 * @id: from the packet's record
 * @verdict: IPOPTION_REINJECT or IPOPTION_DROP
 * @length: 0, or with IPOPTION_REINJECT the length of a replacement packet
 *
 * A replacement follows at once, padded to IPOPTION_ALIGN(@length). It has the
 * socket's family; the kernel sets its length field and header checksum.
 */
struct ipoption_verdict {
	uint64_t id;
	uint32_t verdict;
	uint32_t length;
};

/* ipoption_exchange.events */
#define IPOPTION_EV_EXPIRED	0x0001	/* a packet expired since the last exchange */
#define IPOPTION_EV_TOO_SMALL	0x0002	/* the first record does not fit */
#define IPOPTION_EV_SHUTDOWN	0x0004	/* the socket is shut down */
#define IPOPTION_EV_MORE	0x0008	/* further records wait */
#define IPOPTION_EV_UNSENT	0x0010	/* an ipoption_batch_send.error was set */

/* ipoption_exchange.flags */
#define IPOPTION_X_WAIT		0x0001	/* wait for a record, even with O_NONBLOCK */

/**
 * struct ipoption_exchange - write() and then read(), in one system call
 * @verdicts: address of the verdicts
 * @records: address of room for records
 * @verdicts_size: bytes of verdicts; may be 0
 * @records_size: bytes of room; 0 takes no record
 * @max_records: most records to take; 0 for as many as fit
 * @flags: IPOPTION_X_*
 * @filled: out: bytes of records
 * @late: out: how many of these verdicts were late
 * @events: out: IPOPTION_EV_*
 * @reserved: zero
 *
 * A bad verdict fails the call as it would fail write(): those before it have
 * been applied, and no record is taken. Giving a verdict again is harmless, but
 * giving a send again is not. So a call that fails still sets @late and
 * IPOPTION_EV_UNSENT, and in @filled the bytes of verdicts that were applied.
 * A signal ends IPOPTION_X_WAIT with success and @filled 0.
 */
struct ipoption_exchange {
	uint64_t verdicts;
	uint64_t records;
	uint32_t verdicts_size;
	uint32_t records_size;
	uint32_t max_records;
	uint32_t flags;
	uint32_t filled;
	uint32_t late;
	uint32_t events;
	uint32_t reserved;
};

/* ipoption_send.flags */
#define IPOPTION_S_NEXT_HOP	0x0001	/* ipoption_send.next_hop applies */
#define IPOPTION_S_LANE(lane)	((lane) << 8)	/* see struct ipoption_batch_send */
#define IPOPTION_S_ALL		0xff01

#define IPOPTION_LANES		256
#define IPOPTION_LANE_OF(flags)	(((flags) >> 8) % IPOPTION_LANES)

/**
 * struct ipoption_send - a new packet with the caller's own header
 * @data: address of the packet, which has the socket's family
 * @length: its length; the kernel sets the length field and header checksum
 * @flags: IPOPTION_S_*
 * @ifindex: the egress interface; 0 leaves it to the routing table
 * @mark: the firewall mark (Linux)
 * @next_hop: route toward this address instead of the packet's destination
 * @reserved: zero
 *
 * The packet passes the output firewall. TTL and options stay as they are, and
 * the source may be foreign; an IPv4 source or identification of zero is filled
 * in. Past the MTU it is fragmented, or refused with EMSGSIZE if it has DF.
 */
struct ipoption_send {
	uint64_t data;
	uint32_t length;
	uint32_t flags;
	uint32_t ifindex;
	uint32_t mark;
	uint8_t next_hop[16];
	uint32_t reserved[4];
};

/**
 * struct ipoption_batch_send - a new packet among the verdicts of an exchange
 * @head: .id is zero, .verdict IPOPTION_SEND, and .length that of the packet
 * @error: zero; out: why the packet was not sent, as a positive errno
 * @flags: IPOPTION_S_*
 * @ifindex: as in struct ipoption_send
 * @mark: likewise
 * @next_hop: likewise
 *
 * write() refuses it. The packet follows at once, padded like a replacement, and
 * leaves in order with the verdicts around it. What would fail
 * IPOPTION_IOC_SEND sets @error, and the exchange goes on.
 *
 * Each send names a lane, from 0 to IPOPTION_LANES - 1. EAGAIN says that too many
 * packets of that lane still wait for their link, or for their neighbour's
 * address. After it or ENOBUFS the lane's later sends in that exchange get EAGAIN,
 * so that they can be given again in order. Other lanes go on: a program that gives
 * each next hop a lane of its own keeps a slow or silent one from delaying the rest.
 */
struct ipoption_batch_send {
	struct ipoption_verdict head;
	uint32_t error;
	uint32_t flags;
	uint32_t ifindex;
	uint32_t mark;
	uint8_t next_hop[16];
};

/**
 * struct ipoption_stats - a socket's counters
 * @seen: packets that matched, copies included
 * @reinjected: got the verdict IPOPTION_REINJECT
 * @dropped: got the verdict IPOPTION_DROP
 * @copied: copies that were read
 * @queue_full: did not fit in queue_bytes
 * @rate_limited: were over the rate limit
 * @expired: had no verdict after hold_ms
 * @closed: were undecided when the socket was shut down
 * @evicted: were undecided when their link, namespace or firewall state went away
 * @failed: could not be held or copied, for want of kernel memory, or not reassembled
 * @handed_over: went to another member of the group at shutdown
 * @pending: now queued or held
 * @pending_bytes: the kernel memory that these take
 * @late_verdicts: verdicts that named no held packet
 * @sent: new packets that were sent
 * @lost: those of @evicted that the kernel dropped, whatever the fallback
 * @expired_id: no counter: the id of the last packet that expired. Packets expire in
 *	the order of their ids, so none with a lower id is still held.
 * @reserved: zero
 *
 * @seen is the sum of the counters from @reinjected to @pending. Those from
 * @queue_full to @failed are the causes of the fallback; for a copy they mean
 * that it was not delivered.
 */
struct ipoption_stats {
	uint64_t seen;
	uint64_t reinjected;
	uint64_t dropped;
	uint64_t copied;
	uint64_t queue_full;
	uint64_t rate_limited;
	uint64_t expired;
	uint64_t closed;
	uint64_t evicted;
	uint64_t failed;
	uint64_t handed_over;
	uint64_t pending;
	uint64_t pending_bytes;
	uint64_t late_verdicts;
	uint64_t sent;
	uint64_t lost;
	uint64_t expired_id;
	uint64_t reserved[15];
};

/* ipoption_info.features */
#define IPOPTION_HAS_BATCH_SEND	0x0001	/* struct ipoption_batch_send */
#define IPOPTION_HAS_LANES	0x0002	/* IPOPTION_S_LANE() */
#define IPOPTION_HAS_EXPIRED_ID	0x0004	/* ipoption_stats.expired_id */
#define IPOPTION_HAS_ALL	0x0007

/**
 * struct ipoption_info - what the kernel offers; the same in every version
 * @abi: the newest ABI version that it speaks
 * @abi_min: the oldest
 * @flags: the IPOPTION_F_* that it knows
 * @features: IPOPTION_HAS_*
 * @reserved: zero
 */
struct ipoption_info {
	uint32_t abi;
	uint32_t abi_min;
	uint32_t flags;
	uint32_t features;
	uint32_t reserved[4];
};

/* What a system cannot offer is refused with EOPNOTSUPP. */
#define IPOPTION_IOC_MAGIC	0xBE
#define IPOPTION_IOC_GET_INFO	_IOR(IPOPTION_IOC_MAGIC, 0x40, struct ipoption_info)
#define IPOPTION_IOC_SET_CONFIG	_IOW(IPOPTION_IOC_MAGIC, 0x41, struct ipoption_config)
#define IPOPTION_IOC_GET_CONFIG	_IOR(IPOPTION_IOC_MAGIC, 0x42, struct ipoption_config)
#define IPOPTION_IOC_GET_STATS	_IOR(IPOPTION_IOC_MAGIC, 0x43, struct ipoption_stats)
#define IPOPTION_IOC_EXCHANGE	_IOWR(IPOPTION_IOC_MAGIC, 0x44, struct ipoption_exchange)
#define IPOPTION_IOC_SEND	_IOW(IPOPTION_IOC_MAGIC, 0x45, struct ipoption_send)
/*
 * Does what the last close() does, for every holder of the file, and leaves the
 * final counters to be read. SET_CONFIG and SEND then fail with ESHUTDOWN.
 * The kernel does the same to the sockets of a namespace that goes away.
 */
#define IPOPTION_IOC_SHUTDOWN	_IO(IPOPTION_IOC_MAGIC, 0x46)
/*
 * Linux: returns a NETLINK_ROUTE socket (O_CLOEXEC, O_NONBLOCK) of the socket's
 * namespace, for a thread that has left that namespace (else EALREADY).
 */
#define IPOPTION_IOC_ROUTING	_IO(IPOPTION_IOC_MAGIC, 0x47)

#endif /* IPOPTION_H */
