/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Makes the interfaces of MEMBERSHIP sockets receive all multicast.
 *
 * if_allmulti() calls the driver, which may hold its own lock while it tells us
 * of a new interface, so a task makes the calls. The task has its own thread:
 * destroying an interface waits for taskqueue_thread under ifnet_detach_sxlock.
 */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/priority.h>
#include <sys/proc.h>
#include <sys/socket.h>
#include <sys/taskqueue.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

/* An interface on which we have set allmulti. It may be in any VNET by now. */
struct ipoption_allmulti {
	LIST_ENTRY(ipoption_allmulti) link;
	uint16_t	ifindex;
	uint16_t	ifgen;
};

static LIST_HEAD(, ipoption_allmulti) ipoption_allmultis =	/* (d) */
    LIST_HEAD_INITIALIZER(ipoption_allmultis);
static struct taskqueue *ipoption_allmulti_queue;
static struct task ipoption_allmulti_task;

static struct ipoption_allmulti *
ipoption_allmulti_find(struct ifnet *ifp)
{
	struct ipoption_allmulti *entry;

	LIST_FOREACH(entry, &ipoption_allmultis, link)
		if (entry->ifindex == if_getindex(ifp) &&
		    entry->ifgen == if_getidxgen(ifp))
			break;
	return (entry);
}

static bool
ipoption_allmulti_needs_toggle(struct ifnet *ifp, void *arg __unused)
{
	return ((ipoption_allmulti_find(ifp) != NULL) !=
	    ((if_getflags(ifp) & IFF_MULTICAST) != 0 &&
	    ipoption_link_wants_membership(ifp)));
}

/* A driver that refuses is asked again at the next change. */
static int
ipoption_allmulti_toggle(struct ifnet *ifp, void *arg __unused)
{
	struct ipoption_allmulti *entry = ipoption_allmulti_find(ifp);

	if (if_allmulti(ifp, entry == NULL) != 0)
		return (0);
	if (entry != NULL) {
		LIST_REMOVE(entry, link);
		free(entry, M_IPOPTION);
	} else {
		entry = malloc(sizeof(*entry), M_IPOPTION, M_WAITOK);
		entry->ifindex = if_getindex(ifp);
		entry->ifgen = if_getidxgen(ifp);
		LIST_INSERT_HEAD(&ipoption_allmultis, entry, link);
	}
	return (0);
}

/* Forgets the interfaces that no longer exist, or all of them. */
static void
ipoption_allmulti_prune(bool all)
{
	struct epoch_tracker et;
	struct ipoption_allmulti *entry, *next;

	NET_EPOCH_ENTER(et);
	LIST_FOREACH_SAFE(entry, &ipoption_allmultis, link, next)
		if (all ||
		    ifnet_byindexgen(entry->ifindex, entry->ifgen) == NULL) {
			LIST_REMOVE(entry, link);
			free(entry, M_IPOPTION);
		}
	NET_EPOCH_EXIT(et);
}

static void
ipoption_allmulti_run(void *arg __unused, int pending __unused)
{
	VNET_ITERATOR_DECL(vnet);

	sx_xlock(&ifnet_detach_sxlock);
	VNET_LIST_RLOCK();
	ipoption_allmulti_prune(false);
	VNET_FOREACH(vnet) {
		CURVNET_SET(vnet);
		if_foreach_sleep(ipoption_allmulti_needs_toggle, NULL,
		    ipoption_allmulti_toggle, NULL);
		CURVNET_RESTORE();
	}
	VNET_LIST_RUNLOCK();
	sx_xunlock(&ifnet_detach_sxlock);
}

void
ipoption_allmulti_update(void)
{
	taskqueue_enqueue(ipoption_allmulti_queue, &ipoption_allmulti_task);
}

/* Must be called with no lock held. */
void
ipoption_allmulti_wait(void)
{
	taskqueue_drain(ipoption_allmulti_queue, &ipoption_allmulti_task);
}

void
ipoption_allmulti_init(void)
{
	TASK_INIT(&ipoption_allmulti_task, 0, ipoption_allmulti_run, NULL);
	ipoption_allmulti_queue = taskqueue_create("ipoption", M_WAITOK,
	    taskqueue_thread_enqueue, &ipoption_allmulti_queue);
	taskqueue_start_threads(&ipoption_allmulti_queue, 1, PWAIT, "ipoption");
}

void
ipoption_allmulti_destroy(void)
{
	ipoption_allmulti_wait();
	taskqueue_free(ipoption_allmulti_queue);
	ipoption_allmulti_prune(true);
}
