/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Protocol control blocks, and their chain for each option type. */
#ifndef IPOPTION_PCB_H
#define IPOPTION_PCB_H

#include "socket.h"

enum ipoption_role {
	IPOPTION_ROLE_INTERCEPT,
	IPOPTION_ROLE_COPY,
	IPOPTION_ROLE_LOCAL,		/* also for membership messages on a link */
	IPOPTION_ROLES
};

/* A filter, and the socket or the group of sockets that has set it. */
struct ipoption_pcb {
	u64 serial;			/* the place in the order of turns; higher is newer */
	struct ipoption_sock *solo;	/* NULL for a group */
	bool narrowed;			/* also filters by interface, protocol or alert value */
	struct ipoption_filter filter;
	struct ipoption_bitmap chains[IPOPTION_ROLES];
	struct hlist_head members;
	char group[IPOPTION_GROUP_SIZE];
	char ifname[IPOPTION_IFNAME_SIZE];
	struct list_head node;
	struct rcu_head rcu;
};

/* These need ipoption_config_lock. */
int ipoption_pcb_set(struct ipoption_sock *sock, struct ipoption_family *family,
		     const struct ipoption_config *config);
void ipoption_pcb_remove(struct ipoption_sock *sock);
void ipoption_pcb_follow_name(struct ipoption_family *family, const struct net_device *dev,
			      bool leaving);
void ipoption_pcb_free_table(struct ipoption_family *family);

/* These run under RCU. */
struct ipoption_pcb *ipoption_pcb_next(struct ipoption_packet *packet);
struct ipoption_pcb *ipoption_pcb_reassembler(const struct ipoption_packet *packet);
bool ipoption_pcb_wanted(const struct ipoption_packet *packet, enum ipoption_role role);
void ipoption_pcb_for_each(const struct ipoption_packet *packet, enum ipoption_role role,
			   void (*fn)(struct ipoption_pcb *, void *), void *arg);
struct ipoption_sock *ipoption_pcb_member(const struct ipoption_pcb *pcb, u32 flow,
					  const struct ipoption_sock *except);

/*
 * Finds the live socket that gets this flow, and takes its spinlock. If that socket dies while we
 * wait for the lock, another member of its group is chosen. Returns false if none is left.
 */
static inline bool ipoption_pcb_lock(const struct ipoption_pcb *pcb, u32 flow,
				     struct ipoption_sock **locked)
{
	struct ipoption_sock *sock;

	for (sock = pcb->solo ?: ipoption_pcb_member(pcb, flow, NULL); likely(sock);
	     sock = ipoption_pcb_member(pcb, flow, NULL)) {
		spin_lock(&sock->lock);
		if (likely(!sock->dead)) {
			*locked = sock;
			return true;
		}
		spin_unlock(&sock->lock);
	}
	return false;
}

#endif /* IPOPTION_PCB_H */
