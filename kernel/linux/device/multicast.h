/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Turns on allmulti for the links on which a socket wants IGMP or MLD. */
#ifndef IPOPTION_MULTICAST_H
#define IPOPTION_MULTICAST_H

#include "../socket/namespace.h"

void ipoption_multicast_update(void);
void ipoption_multicast_exit(void);

/* These need RTNL and ipoption_config_lock. */
void ipoption_multicast_update_soon(const struct ipoption_namespace *ns);
void ipoption_multicast_release(struct ipoption_namespace *ns, const struct net_device *dev);

#endif /* IPOPTION_MULTICAST_H */
