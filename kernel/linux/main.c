// SPDX-License-Identifier: MIT OR GPL-2.0
#include <linux/module.h>

#include "device/device.h"
#include "device/events.h"
#include "intercept/reassembly.h"
#include "packet/conntrack.h"
#include "socket/queue.h"

static int __init ipoption_init(void)
{
	int err;

	ipoption_packet_init();
	ipoption_conntrack_init();
	err = ipoption_queue_init();
	if (err)
		return err;
	err = ipoption_events_init();
	if (err)
		goto err_queue;
	err = ipoption_device_init();
	if (err)
		goto err_events;
	return 0;

err_events:
	ipoption_events_exit();
err_queue:
	ipoption_queue_exit();
	return err;
}

/* An open file pins the module, so no socket and no packet is left by now. */
static void __exit ipoption_exit(void)
{
	ipoption_device_exit();
	ipoption_events_exit();
	ipoption_reassembly_exit();
	ipoption_queue_exit();
}

module_init(ipoption_init);
module_exit(ipoption_exit);
MODULE_DESCRIPTION("PF_IPOPTION: hands packets with IP options to programs");
MODULE_LICENSE("Dual MIT/GPL");
MODULE_VERSION("0.2.0");
