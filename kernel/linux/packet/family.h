/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* One address family in one namespace; the hooks' private data. */
#ifndef IPOPTION_FAMILY_H
#define IPOPTION_FAMILY_H

#include <linux/netfilter.h>

#include "../../common/filter.h"

struct ipoption_table;

struct ipoption_family {
	/* The union of all sockets' filters, by which the hooks dismiss most packets. */
	struct ipoption_bitmap want_options;
	u32 want_protocols[8];		/* of local packets that have no options */
	bool copying;			/* some socket is in copy mode */
	bool membership;		/* some socket wants IGMP or MLD */
	u8 version;
	struct ipoption_table __rcu *table;
	struct net *net;

	/* Under ipoption_config_lock. A hook has been registered if its .hook is set. */
	bool hooked;
	struct list_head pcbs;		/* newest first */
	struct nf_hook_ops transit_hook, membership_hook, in_hook, out_hook, front_hooks[2];
	unsigned int front_count;	/* how many were ever added; read without the lock */
};

/* Needs RCU. Not NULL while we have a hook at @hooknum, and our hooks outlive all sockets. */
static inline const struct nf_hook_entries *
ipoption_family_hooks(const struct ipoption_family *family, unsigned int hooknum)
{
	return family->version == 4 ? rcu_dereference(family->net->nf.hooks_ipv4[hooknum]) :
				      rcu_dereference(family->net->nf.hooks_ipv6[hooknum]);
}

/* The index after @ours, or 0 if it is absent. Ours has the last priority, but so may others. */
static inline unsigned int ipoption_hook_after(const struct nf_hook_entries *hooks,
					       const struct nf_hook_ops *ours)
{
	unsigned int next = hooks->num_hook_entries;

	while (next && hooks->hooks[next - 1].hook != ours->hook)
		next--;
	return next;
}

#endif /* IPOPTION_FAMILY_H */
