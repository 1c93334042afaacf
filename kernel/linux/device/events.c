// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * What a held skb can point at, and how each pointer is kept valid. At the places marked (*) the
 * kernel flushes or repairs NFQUEUE's packets, but it knows nothing of our queues.
 *
 *   its link (*)            referenced; evicted when the link goes down, goes or changes master
 *   its bridge port (*)     an index or a bare pointer; evicted likewise
 *   IPsec states            referenced; evicted when the link that they offload to goes
 *   its route               referenced, and checked when the packet leaves: forward.c
 *   its place in the hooks (*)  no index is kept; forward.c finds our hook again
 *   okfn, where it resumes  evicted when the module that contains that function goes
 *   a socket (*)            none: a packet that has one is not transit
 *   its namespace (*)       sockets are shut down before any other part of it goes
 *   its conntrack entry     referenced; all of the following are in conntrack.c
 *     a template (*)        dropped at once, since a zone rule reuses and frees its own
 *     a helper (*)          checked when the packet leaves; if gone, it is tracked again
 *     its generation (*)    likewise
 *     a clashing entry (*)  likewise, if another packet has confirmed the same tuple
 *     a timeout policy      referenced by newer kernels; on older ones, detached at once
 *     its clones (*)        detached at once if a clone shares an unconfirmed entry
 *     nf_nat's table (*)    detached when that module goes
 *     nf_conntrack (*)      detached while that module's unloading waits: fallback.c
 *
 * Copies point at none of these. Pages, conntrack labels and an entry's master are referenced, and
 * depend on no module's code. NFQUEUE also reroutes after a verdict and runs helpers in user space,
 * but only at other hooks than ours.
 */
#include <linux/module.h>
#include <linux/rtnetlink.h>
#include <net/xfrm.h>

#include "../intercept/hooks.h"
#include "../io/fallback.h"
#include "../socket/pcb.h"
#include "control.h"
#include "events.h"
#include "multicast.h"
#include "proc.h"

/*
 * An evicted packet may enter an older socket, so sockets are visited newest first. Reassembly
 * starts a datagram again at the newest socket, but only once, so two passes for each family do.
 */
static void evict(struct ipoption_namespace *ns, ipoption_depends_fn *depends, const void *arg)
{
	struct ipoption_sock *sock;
	struct ipoption_pcb *pcb;
	int pass;

	lockdep_assert_held(&ipoption_config_lock);
	for (pass = 0; pass < 2 * ARRAY_SIZE(ns->families); pass++) {
		list_for_each_entry(pcb, &ns->families[pass % 2].pcbs, node) {
			if (pcb->solo)
				ipoption_fallback_evict(pcb->solo, depends, arg);
			hlist_for_each_entry(sock, &pcb->members, member)
				ipoption_fallback_evict(sock, depends, arg);
		}
	}
}

static bool decrypted_by(const struct sk_buff *skb, const struct net_device *dev)
{
#ifdef CONFIG_XFRM
	const struct sec_path *states = skb_sec_path(skb);
	int i;

	for (i = 0; states && i < states->len; i++)
		if (READ_ONCE(states->xvec[i]->xso.dev) == dev)
			return true;
#endif
	return false;
}

static bool came_by_link(const struct ipoption_queued *queued, const void *arg)
{
	const struct net_device *dev = arg;

	return queued->skb->dev == dev || ipoption_bridge_port(queued->skb) == dev->ifindex ||
	       decrypted_by(queued->skb, dev);
}

static void update_hooks(struct ipoption_namespace *ns)
{
	struct ipoption_family *family;

	ipoption_for_each_family(family, ns)
		if (ipoption_hooks_update(family))
			pr_warn_ratelimited("could not add a hook ahead of the firewall\n");
}

static void follow_names(struct ipoption_namespace *ns, const struct net_device *dev, bool leaving)
{
	struct ipoption_family *family;

	ipoption_for_each_family(family, ns)
		ipoption_pcb_follow_name(family, dev, leaving);
	ipoption_multicast_update_soon(ns);
}

/*
 * At GOING_DOWN and PRECHANGEUPPER the link still works as it did, so the
 * fallback can forward. DOWN and UNREGISTER catch what arrived in between.
 */
static int link_event(struct notifier_block *block, unsigned long event, void *info)
{
	struct net_device *dev = netdev_notifier_info_to_dev(info);
	struct ipoption_namespace *ns = ipoption_namespace_of(dev_net(dev));
	bool named = event == NETDEV_REGISTER || event == NETDEV_CHANGENAME || event == NETDEV_UP;
	/* A bridge or a VRF takes the link over or lets it go; a VLAN on top changes nothing. */
	bool ending = event == NETDEV_GOING_DOWN || event == NETDEV_DOWN ||
		      event == NETDEV_UNREGISTER ||
		      (event == NETDEV_PRECHANGEUPPER &&
		       ((struct netdev_notifier_changeupper_info *)info)->master);

	if (!named && !ending)
		return NOTIFY_DONE;
	mutex_lock(&ipoption_config_lock);
	if (ending)
		evict(ns, came_by_link, dev);
	if (named || event == NETDEV_UNREGISTER)
		follow_names(ns, dev, ending);
	if (event == NETDEV_UNREGISTER)
		ipoption_multicast_release(ns, dev);
	if (event == NETDEV_REGISTER && netif_is_bridge_master(dev))
		update_hooks(ns);
	mutex_unlock(&ipoption_config_lock);
	return NOTIFY_DONE;
}

static bool resumes_in_module(const struct ipoption_queued *queued, const void *module)
{
	return within_module((unsigned long)queued->state.okfn, module);
}

/*
 * MODULE_STATE_GOING comes after a module's exit function and before its code is freed. The grace
 * period lets the last packets that entered its hooks reach our queues, where we can evict them,
 * and waits for our own last calls into its code.
 */
static int module_event(struct notifier_block *block, unsigned long event, void *module)
{
	struct ipoption_namespace *ns;
	struct ipoption_sock *sock;
	bool nat_gone;

	if (event != MODULE_STATE_GOING && event != MODULE_STATE_LIVE)
		return NOTIFY_DONE;
	mutex_lock(&ipoption_config_lock);
	nat_gone = ipoption_conntrack_find_symbols();
	if (event == MODULE_STATE_GOING || nat_gone)
		synchronize_net();
	list_for_each_entry(ns, &ipoption_namespaces, node) {
		if (nat_gone)
			list_for_each_entry_reverse(sock, &ns->sockets, node)
				ipoption_sock_detach_conntrack(sock);
		if (event == MODULE_STATE_GOING)
			evict(ns, resumes_in_module, module);
		else
			update_hooks(ns);
	}
	mutex_unlock(&ipoption_config_lock);
	return NOTIFY_DONE;
}

static int __net_init namespace_add(struct net *net)
{
	struct ipoption_namespace *ns = ipoption_namespace_of(net);
	struct ipoption_family *family;
	int err;

	INIT_LIST_HEAD(&ns->sockets);
	INIT_LIST_HEAD(&ns->multicast_links);
	ipoption_for_each_family(family, ns) {
		family->net = net;
		family->version = family == ns->families ? 4 : 6;
		INIT_LIST_HEAD(&family->pcbs);
	}
	err = ipoption_proc_add(net);
	if (err)
		return err;

	mutex_lock(&ipoption_config_lock);
	list_add(&ns->node, &ipoption_namespaces);
	mutex_unlock(&ipoption_config_lock);
	return 0;
}

/* Sockets do not keep their namespace alive; their files outlive it, shut down. */
static void __net_exit namespace_stop(struct net *net)
{
	struct ipoption_namespace *ns = ipoption_namespace_of(net);
	struct ipoption_family *family;
	struct ipoption_sock *sock, *next;

	ipoption_proc_remove(net);
	mutex_lock(&ipoption_config_lock);
	list_for_each_entry_safe(sock, next, &ns->sockets, node)
		ipoption_sock_shutdown_locked(sock);
	list_del(&ns->node);
	ipoption_for_each_family(family, ns)
		ipoption_hooks_remove(family);
	mutex_unlock(&ipoption_config_lock);
}

/* A grace period has passed since namespace_stop(), so no hook is running. */
static void __net_exit namespace_remove(struct net *net)
{
	struct ipoption_family *family;

	ipoption_for_each_family(family, ipoption_namespace_of(net))
		ipoption_pcb_free_table(family);
}

static struct pernet_operations pernet = {
	.init = namespace_add,
	.pre_exit = namespace_stop,
	.exit = namespace_remove,
	.id = &ipoption_namespace_id,
	.size = sizeof(struct ipoption_namespace),
};

/* Runs after br_netfilter's notifier, which adds its hooks for a namespace's first bridge. */
static struct notifier_block link_notifier = { .notifier_call = link_event, .priority = -1 };
static struct notifier_block module_notifier = { .notifier_call = module_event };

/* The notification that this module is live makes the first lookup of conntrack's symbols. */
int ipoption_events_init(void)
{
	int err;

	err = register_pernet_subsys(&pernet);
	if (err)
		return err;
	err = register_netdevice_notifier(&link_notifier);
	if (err)
		goto err_pernet;
	err = register_module_notifier(&module_notifier);
	if (err)
		goto err_link;
	return 0;

err_link:
	unregister_netdevice_notifier(&link_notifier);
err_pernet:
	unregister_pernet_subsys(&pernet);
	return err;
}

void ipoption_events_exit(void)
{
	unregister_module_notifier(&module_notifier);
	unregister_netdevice_notifier(&link_notifier);
	ipoption_multicast_exit();
	unregister_pernet_subsys(&pernet);
}
