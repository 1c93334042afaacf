/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * What the module keeps for each network namespace.
 *
 * Lock order: ipoption_sock.write_lock or RTNL, ipoption_config_lock,
 * ipoption_sock.io_lock, ipoption_sock.lock. The hooks take only the last; they
 * read the rest under RCU.
 */
#ifndef IPOPTION_NAMESPACE_H
#define IPOPTION_NAMESPACE_H

#include <net/netns/generic.h>

#include "../packet/family.h"

/* Under ipoption_config_lock. */
struct ipoption_namespace {
	struct ipoption_family families[2];
	struct list_head node;
	struct list_head sockets;
	struct list_head multicast_links;
	struct ipoption_stats closed;	/* the totals of sockets that are gone */
};

extern struct mutex ipoption_config_lock;	/* for namespaces, sockets, PCBs, hooks, budgets */
extern struct list_head ipoption_namespaces;
extern unsigned int ipoption_namespace_id;

static inline struct ipoption_namespace *ipoption_namespace_of(const struct net *net)
{
	return net_generic(net, ipoption_namespace_id);
}

#define ipoption_for_each_family(family, ns) \
	for (family = (ns)->families; family < (ns)->families + 2; family++)

#endif /* IPOPTION_NAMESPACE_H */
