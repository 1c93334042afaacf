// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Any user can create user namespaces, so the network namespaces in all of one user's share one
 * budget. Every other network namespace has its own, except the initial one, which has no limit.
 */
#include <linux/module.h>
#include <linux/sizes.h>
#include <linux/user_namespace.h>

#include "budget.h"
#include "namespace.h"

#define IPOPTION_BUDGET_SOCKETS	4096

/* Sockets draw credit in steps of this size, so most packets do not touch the shared counter. */
#define IPOPTION_BUDGET_STEP	SZ_32K

static unsigned long unprivileged_bytes = SZ_64M;
module_param(unprivileged_bytes, ulong, 0644);
MODULE_PARM_DESC(unprivileged_bytes, "Most bytes of packets for all of one user's user namespaces");

static unsigned long namespace_bytes = SZ_1G;
module_param(namespace_bytes, ulong, 0644);
MODULE_PARM_DESC(namespace_bytes, "Most bytes of packets for any other non-initial namespace");

struct ipoption_budget {
	atomic_long_t drawn;
	const struct net *net;		/* NULL for a user's budget */
	kuid_t user;
	unsigned int sockets;
	struct list_head node;
};

static LIST_HEAD(budgets);

/* Returns NULL for the initial namespace, which has no limit. */
struct ipoption_budget *ipoption_budget_get(const struct net *net)
{
	struct ipoption_budget *budget;
	const struct user_namespace *ns;
	kuid_t user = GLOBAL_ROOT_UID;

	lockdep_assert_held(&ipoption_config_lock);
	if (net_eq(net, &init_net))
		return NULL;
	for (ns = net->user_ns; ns != &init_user_ns; ns = ns->parent) {
		user = ns->owner;
		net = NULL;
	}

	list_for_each_entry(budget, &budgets, node) {
		if (budget->net != net || !uid_eq(budget->user, user))
			continue;
		if (budget->sockets == IPOPTION_BUDGET_SOCKETS)
			return ERR_PTR(-ENOBUFS);
		budget->sockets++;
		return budget;
	}

	budget = kzalloc(sizeof(*budget), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!budget)
		return ERR_PTR(-ENOMEM);
	budget->net = net;
	budget->user = user;
	budget->sockets = 1;
	list_add(&budget->node, &budgets);
	return budget;
}

/* The socket must be dead and empty: it has then returned its credit and draws no more. */
void ipoption_budget_put(struct ipoption_budget *budget)
{
	lockdep_assert_held(&ipoption_config_lock);
	if (!budget || --budget->sockets)
		return;
	list_del(&budget->node);
	kfree(budget);
}

/* Raises the socket's credit to at least @bytes, if the budget allows. */
bool ipoption_budget_cover(struct ipoption_sock *sock, unsigned long bytes)
{
	struct ipoption_budget *budget = sock->budget;
	unsigned long more, limit;

	lockdep_assert_held(&sock->lock);
	more = round_up(bytes, IPOPTION_BUDGET_STEP) - sock->credit;
	limit = budget->net ? READ_ONCE(namespace_bytes) : READ_ONCE(unprivileged_bytes);
	if (atomic_long_add_return(more, &budget->drawn) > limit) {
		atomic_long_sub(more, &budget->drawn);
		return false;
	}
	sock->credit += more;
	return true;
}

/* Gives back the credit that the socket no longer needs. */
void ipoption_budget_trim(struct ipoption_sock *sock)
{
	unsigned long keep = round_up(sock->stats.pending_bytes, IPOPTION_BUDGET_STEP);

	lockdep_assert_held(&sock->lock);
	if (sock->credit <= keep)
		return;
	atomic_long_sub(sock->credit - keep, &sock->budget->drawn);
	sock->credit = keep;
}
