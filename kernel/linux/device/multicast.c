// SPDX-License-Identifier: MIT OR GPL-2.0
#include <linux/rtnetlink.h>

#include "../socket/pcb.h"
#include "multicast.h"

/* A link whose allmulti count we have raised. It needs no reference: UNREGISTER removes it. */
struct multicast_link {
	struct list_head node;
	struct net_device *dev;
};

static bool in_use(const struct ipoption_namespace *ns)
{
	return ns->families[0].membership || ns->families[1].membership;
}

static bool is_wanted(const struct ipoption_namespace *ns, const struct net_device *dev)
{
	const struct ipoption_family *family;
	const struct ipoption_pcb *pcb;

	ipoption_for_each_family(family, ns)
		list_for_each_entry(pcb, &family->pcbs, node)
			if ((pcb->filter.flags & IPOPTION_F_MEMBERSHIP) &&
			    ipoption_filter_on_link(&pcb->filter, dev->ifindex))
				return true;
	return false;
}

static void release(struct multicast_link *link)
{
	dev_set_allmulti(link->dev, -1);
	list_del(&link->node);
	kfree(link);
}

void ipoption_multicast_release(struct ipoption_namespace *ns, const struct net_device *dev)
{
	struct multicast_link *link, *next;

	ASSERT_RTNL();
	list_for_each_entry_safe(link, next, &ns->multicast_links, node)
		if (link->dev == dev)
			release(link);
}

static int acquire(struct ipoption_namespace *ns, struct net_device *dev)
{
	struct multicast_link *link;
	int err;

	list_for_each_entry(link, &ns->multicast_links, node)
		if (link->dev == dev)
			return 0;
	link = kmalloc(sizeof(*link), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!link)
		return -ENOMEM;
	err = dev_set_allmulti(dev, 1);
	if (err) {
		kfree(link);
		return err;
	}
	link->dev = dev;
	list_add(&link->node, &ns->multicast_links);
	return 0;
}

/* Sets allmulti as the sockets want. It visits every namespace, as the caller's may be gone. */
void ipoption_multicast_update(void)
{
	struct multicast_link *link, *next;
	struct ipoption_namespace *ns;
	struct net_device *dev;
	int err = 0;

	rtnl_lock();
	mutex_lock(&ipoption_config_lock);
	list_for_each_entry(ns, &ipoption_namespaces, node) {
		list_for_each_entry_safe(link, next, &ns->multicast_links, node)
			if (!is_wanted(ns, link->dev))
				release(link);
		if (in_use(ns))
			for_each_netdev(ns->families[0].net, dev)
				if (is_wanted(ns, dev))
					err = acquire(ns, dev) ?: err;
	}
	mutex_unlock(&ipoption_config_lock);
	rtnl_unlock();
	if (err)
		pr_warn_ratelimited("a link could not be made to take all multicast (%d)\n", err);
}

static void update_work(struct work_struct *work)
{
	ipoption_multicast_update();
}

static DECLARE_WORK(pending_update, update_work);

/* Deferred, since a notifier may run under the device lock that dev_set_allmulti() takes. */
void ipoption_multicast_update_soon(const struct ipoption_namespace *ns)
{
	if (in_use(ns))
		queue_work(ipoption_workqueue, &pending_update);
}

void ipoption_multicast_exit(void)
{
	cancel_work_sync(&pending_update);
}
