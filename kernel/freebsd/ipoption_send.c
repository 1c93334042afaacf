/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Sending a program's own packets, with the header that it gave. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/limits.h>
#include <sys/mbuf.h>
#include <sys/proc.h>
#include <sys/socket.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

/* Reads the packet from the uio, unless the request itself is refused. */
int
ipoption_send(struct ipoption_sock *sock, const struct ipoption_send *send,
    struct uio *uio)
{
	struct epoch_tracker et;
	const struct ipoption_family *family;
	struct ifnet *ifp;
	struct mbuf *m;
	int error;

	if ((send->flags & ~IPOPTION_S_ALL) != 0 || send->ifindex > INT_MAX)
		return (EINVAL);
	if (atomic_load_bool(&sock->closed))
		return (ESHUTDOWN);
	family = ipoption_family_find(ipoption_sock_version(sock));
	/* An mbuf has no firewall mark. */
	if (family == NULL || send->mark != 0)
		return (EOPNOTSUPP);
	if (send->length > IPOPTION_PACKET_MAX)
		return (EMSGSIZE);
	error = ipoption_mbuf_get(uio, send->length, family->version, &m);
	if (error != 0)
		return (error);
	M_SETFIB(m, sock->fibnum);

	CURVNET_SET(sock->vnet);
	NET_EPOCH_ENTER(et);
	ifp = send->ifindex != 0 ? ifnet_byindex(send->ifindex) : NULL;
	if (send->ifindex == 0 || (ifp != NULL && ipoption_link_alive(ifp)))
		error = family->send(m, send, ifp);
	else {
		m_freem(m);
		error = ifp == NULL ? ENODEV : ENETDOWN;
	}
	NET_EPOCH_EXIT(et);
	CURVNET_RESTORE();
	if (error == 0) {
		mtx_lock(&sock->mtx);
		sock->stats.sent++;
		mtx_unlock(&sock->mtx);
	}
	return (error);
}
