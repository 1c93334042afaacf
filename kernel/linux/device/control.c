// SPDX-License-Identifier: MIT OR GPL-2.0
#include <net/ipv6.h>

#include "../intercept/hooks.h"
#include "../intercept/reassembly.h"
#include "../io/fallback.h"
#include "../packet/send.h"
#include "../socket/budget.h"
#include "control.h"
#include "multicast.h"

static u64 last_serial;

struct ipoption_sock *ipoption_sock_create(struct net *net)
{
	static const struct ipoption_config defaults = IPOPTION_CONFIG_INIT;
	struct ipoption_budget *budget;
	struct ipoption_sock *sock;
	int i;

	sock = kzalloc(sizeof(*sock), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!sock)
		return ERR_PTR(-ENOMEM);
	spin_lock_init(&sock->lock);
	mutex_init(&sock->io_lock);
	mutex_init(&sock->write_lock);
	init_waitqueue_head(&sock->wait);
	INIT_DELAYED_WORK(&sock->expiry, ipoption_fallback_expired);
	INIT_LIST_HEAD(&sock->held);
	INIT_LIST_HEAD(&sock->free);
	INIT_LIST_HEAD(&sock->datagrams);
	for (i = 0; i < IPOPTION_LISTS; i++) {
		INIT_LIST_HEAD(&sock->incoming[i]);
		INIT_LIST_HEAD(&sock->ready[i]);
	}
	sock->config = defaults;
	sock->net = net;
	sock->uid = current_euid();

	mutex_lock(&ipoption_config_lock);
	budget = ipoption_budget_get(net);
	if (!IS_ERR(budget)) {
		sock->budget = budget;
		sock->serial = ++last_serial;
		sock->owner = get_pid(task_tgid(current));
		list_add_tail(&sock->node, &ipoption_namespace_of(net)->sockets);
	}
	mutex_unlock(&ipoption_config_lock);
	if (IS_ERR(budget)) {
		kfree(sock);
		return ERR_CAST(budget);
	}
	return sock;
}

static void output_drop(struct ipoption_sock *sock)
{
	lockdep_assert_held(&sock->io_lock);
	ipoption_output_destroy(sock->output);
	sock->output = NULL;
}

static void config_store(struct ipoption_sock *sock, const struct ipoption_config *config)
{
	mutex_lock(&sock->io_lock);
	if (config->family != sock->config.family)
		output_drop(sock);
	spin_lock_bh(&sock->lock);
	if (sock->timer_armed && config->hold_ms < sock->config.hold_ms)
		mod_delayed_work(ipoption_workqueue, &sock->expiry, 0);
	sock->config = *config;
	ipoption_limiter_set(&sock->limiter, config);
	spin_unlock_bh(&sock->lock);
	mutex_unlock(&sock->io_lock);
}

static int config_apply(struct ipoption_sock *sock, const struct ipoption_config *config)
{
	struct ipoption_config before = sock->config;
	struct ipoption_family *family;
	bool first = !sock->pcb;
	int err;

	lockdep_assert_held(&ipoption_config_lock);
	if (sock->dead)
		return -ESHUTDOWN;
	if (!first && (config->family != before.family || strcmp(config->group, before.group)))
		return -EBUSY;
	family = &ipoption_namespace_of(sock->net)->families[config->family == 6];
	err = ipoption_hooks_add(family, config->flags);
	if (err)
		return err;

	/* Packets can arrive as soon as there is a PCB, so set the limits and fallback first. */
	if (first)
		config_store(sock, config);
	err = ipoption_pcb_set(sock, family, config);
	config_store(sock, err ? &before : config);
	return err;
}

int ipoption_sock_configure(struct ipoption_sock *sock, const struct ipoption_config *config)
{
	u32 flags;
	int err;

	if (config->abi != IPOPTION_ABI_VERSION)
		return -EPROTO;
	if (!ipoption_config_valid(config))
		return -EINVAL;
	if (config->family == 6 && !ipv6_mod_enabled())
		return -EAFNOSUPPORT;
	err = ipoption_reassembly_prepare(config);
	if (err)
		return err;

	mutex_lock(&ipoption_config_lock);
	flags = sock->config.flags | config->flags;
	err = config_apply(sock, config);
	mutex_unlock(&ipoption_config_lock);
	if (!err && (flags & IPOPTION_F_MEMBERSHIP))
		ipoption_multicast_update();
	return err;
}

void ipoption_sock_shutdown_locked(struct ipoption_sock *sock)
{
	struct ipoption_stats stats;
	u64 *totals;
	size_t i;

	lockdep_assert_held(&ipoption_config_lock);
	if (sock->dead)
		return;
	ipoption_fallback_all(sock);
	ipoption_pcb_remove(sock);
	mutex_lock(&sock->io_lock);
	output_drop(sock);
	mutex_unlock(&sock->io_lock);
	ipoption_budget_put(sock->budget);
	list_del(&sock->node);

	ipoption_sock_stats(sock, &stats);
	totals = (u64 *)&ipoption_namespace_of(sock->net)->closed;
	for (i = 0; i < sizeof(stats) / sizeof(u64); i++)
		totals[i] += ((u64 *)&stats)[i];
	wake_up_interruptible_all(&sock->wait);
}

void ipoption_sock_shutdown(struct ipoption_sock *sock)
{
	bool membership;

	mutex_lock(&ipoption_config_lock);
	membership = !sock->dead && (sock->config.flags & IPOPTION_F_MEMBERSHIP);
	ipoption_sock_shutdown_locked(sock);
	mutex_unlock(&ipoption_config_lock);
	if (membership)
		ipoption_multicast_update();
}

/*
 * A hook that found the socket before its shutdown may still take its lock. It then sees that the
 * socket is dead and starts no timer, and kfree_rcu() keeps the memory until it has finished.
 */
void ipoption_sock_destroy(struct ipoption_sock *sock)
{
	ipoption_sock_shutdown(sock);
	cancel_delayed_work_sync(&sock->expiry);
	kvfree(sock->bounce);
	put_pid(sock->owner);
	kfree_rcu(sock, rcu);
}
