/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Loading and unloading, and the end of a jail. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/conf.h>
#include <sys/eventhandler.h>
#include <sys/jail.h>
#include <sys/kernel.h>
#include <sys/module.h>
#include <sys/osd.h>
#include <sys/socket.h>
#include <sys/sysctl.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

MALLOC_DEFINE(M_IPOPTION, "ipoption", "IP option sockets");

static SYSCTL_NODE(_net, OID_AUTO, ipoption, CTLFLAG_RW | CTLFLAG_MPSAFE, NULL,
    "IP option sockets");

u_long ipoption_jail_bytes = 64 << 20;
SYSCTL_ULONG(_net_ipoption, OID_AUTO, jail_bytes, CTLFLAG_RWTUN,
    &ipoption_jail_bytes, 0,
    "Most memory that the sockets of one family in one VNET jail may queue");

static struct cdev *ipoption_dev;
static eventhandler_tag ipoption_arrival_tag, ipoption_departure_tag;
static eventhandler_tag ipoption_down_tag;
static u_int ipoption_jail_slot;

/*
 * An open file keeps its opener's jail, and with it the VNET, from being freed.
 * So we shut sockets down when the jail is removed, not when the VNET goes.
 */
static int
ipoption_jail_remove(void *object, void *data __unused)
{
#ifdef VIMAGE
	struct prison *pr = object;

	if ((pr->pr_flags & PR_VNET) != 0)
		ipoption_shutdown_vnet(pr->pr_vnet);
#endif
	return (0);
}

static int
ipoption_load(void)
{
	osd_method_t methods[PR_MAXMETHOD] = {
		[PR_METHOD_REMOVE] = ipoption_jail_remove,
	};
	struct make_dev_args args;

	ipoption_allmulti_init();
	ipoption_jail_slot = osd_jail_register(NULL, methods);
	ipoption_down_tag = EVENTHANDLER_REGISTER(ifnet_event,
	    ipoption_link_event, NULL, EVENTHANDLER_PRI_ANY);
	ipoption_arrival_tag = EVENTHANDLER_REGISTER(ifnet_arrival_event,
	    ipoption_link_arrival, NULL, EVENTHANDLER_PRI_ANY);
	ipoption_departure_tag = EVENTHANDLER_REGISTER(ifnet_departure_event,
	    ipoption_link_departure, NULL, EVENTHANDLER_PRI_FIRST);

	make_dev_args_init(&args);
	args.mda_flags = MAKEDEV_WAITOK | MAKEDEV_CHECKNAME;
	args.mda_devsw = &ipoption_cdevsw;
	args.mda_uid = UID_ROOT;
	args.mda_gid = GID_WHEEL;
	args.mda_mode = 0600;
	return (make_dev_s(&args, &ipoption_dev, "ipoption"));
}

/* Also runs after a failed load. No socket is open, so no hook is linked. */
static void
ipoption_unload(void)
{
	if (ipoption_dev != NULL)
		destroy_dev(ipoption_dev);
	EVENTHANDLER_DEREGISTER(ifnet_departure_event, ipoption_departure_tag);
	EVENTHANDLER_DEREGISTER(ifnet_arrival_event, ipoption_arrival_tag);
	EVENTHANDLER_DEREGISTER(ifnet_event, ipoption_down_tag);
	osd_jail_deregister(ipoption_jail_slot);
	ipoption_allmulti_destroy();
}

static int
ipoption_modevent(module_t module __unused, int event, void *data __unused)
{
	int error;

	switch (event) {
	case MOD_LOAD:
		return (ipoption_load());
	case MOD_QUIESCE:
		return (ipoption_quiesce(false));
	case MOD_UNLOAD:
		error = ipoption_quiesce(true);
		if (error == 0)
			ipoption_unload();
		return (error);
	default:
		return (EOPNOTSUPP);
	}
}

static moduledata_t ipoption_module = { "ipoption", ipoption_modevent, NULL };

DECLARE_MODULE(ipoption, ipoption_module, SI_SUB_PROTO_END, SI_ORDER_ANY);
MODULE_VERSION(ipoption, IPOPTION_ABI_VERSION);
