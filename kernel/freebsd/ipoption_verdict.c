/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* What a program writes: verdicts and, in an exchange, packets to send. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/epoch.h>
#include <sys/mbuf.h>
#include <sys/proc.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include <net/if.h>
#include <net/if_var.h>

#include "ipoption_var.h"

/* Reads any replacement from the uio. Fails with ENOENT for a late verdict. */
static int
ipoption_verdict_apply(struct ipoption_sock *sock,
    const struct ipoption_verdict *verdict, struct uio *uio)
{
	struct epoch_tracker et;
	struct ipoption_packet packet;
	struct mbuf *m;
	int error;

	if ((verdict->verdict != IPOPTION_REINJECT &&
	    (verdict->verdict != IPOPTION_DROP || verdict->length != 0)) ||
	    verdict->length > IPOPTION_PACKET_MAX ||
	    (ssize_t)IPOPTION_ALIGN(verdict->length) > uio->uio_resid)
		return (EINVAL);
	m = NULL;
	if (verdict->length != 0 && (error = ipoption_mbuf_get(uio,
	    verdict->length, ipoption_sock_version(sock), &m)) != 0)
		return (error);
	ipoption_uio_skip(uio, -verdict->length & 7);

	CURVNET_SET(sock->vnet);
	NET_EPOCH_ENTER(et);
	error = ipoption_sock_take(sock, verdict,
	    m != NULL ? mtod(m, uint8_t *) : NULL, &packet);
	if (error != 0)
		m_freem(m);
	else if (verdict->verdict == IPOPTION_DROP)
		ipoption_packet_free(&packet);
	else {
		if (m != NULL)
			ipoption_packet_replace(&packet, m);
		ipoption_continue(&packet);
	}
	NET_EPOCH_EXIT(et);
	CURVNET_RESTORE();
	return (error);
}

/*
 * Reads and performs a batched send, whose head has been read. Once a send has
 * found no room, its lane is "blocked", so that later ones do not overtake it.
 */
static int
ipoption_batch_send(struct ipoption_sock *sock,
    struct ipoption_batch_send *batch, struct uio *uio,
    struct ipoption_exchange *x, uint32_t *blocked)
{
	struct ipoption_send send;
	ssize_t after;
	void *result;
	u_int lane;
	int error;

	after = uio->uio_resid - (sizeof(*batch) - sizeof(batch->head));
	if (batch->head.id != 0 || after < 0 ||
	    roundup2((uint64_t)batch->head.length, 8) > (uint64_t)after)
		return (EINVAL);
	after -= IPOPTION_ALIGN(batch->head.length);
	result = uio->uio_iov->iov_base;
	error = uiomove(&batch->error, sizeof(*batch) - sizeof(batch->head),
	    uio);
	if (error != 0 || batch->error != 0)
		return (error != 0 ? error : EINVAL);

	send = (struct ipoption_send){
		.length = batch->head.length,
		.flags = batch->flags,
		.ifindex = batch->ifindex,
		.mark = batch->mark,
	};
	memcpy(send.next_hop, batch->next_hop, sizeof(send.next_hop));
	lane = IPOPTION_LANE_OF(send.flags);
	error = IPOPTION_SET_HAS(blocked, lane) != 0 ? EAGAIN :
	    ipoption_send(sock, &send, uio);
	ipoption_uio_skip(uio, uio->uio_resid - after);
	if (error == 0 || error == EFAULT)
		return (error);
	if (error == EAGAIN || error == ENOBUFS)
		IPOPTION_SET_ADD(blocked, lane);
	x->events |= IPOPTION_EV_UNSENT;
	return (suword32(result, error) == 0 ? 0 : EFAULT);
}

/*
 * Applies a batch, from an exchange or, if x is NULL, from write(). On failure,
 * uio_resid still includes the entry that was refused.
 */
int
ipoption_verdicts_apply(struct ipoption_sock *sock, struct uio *uio,
    struct ipoption_exchange *x)
{
	struct ipoption_batch_send entry;
	uint32_t blocked[IPOPTION_LANES / 32] = { 0 };
	ssize_t resid;
	int error;

	while ((resid = uio->uio_resid) > 0) {
		error = resid < (ssize_t)sizeof(entry.head) ? EINVAL :
		    uiomove(&entry.head, sizeof(entry.head), uio);
		if (error == 0)
			error = x != NULL &&
			    entry.head.verdict == IPOPTION_SEND ?
			    ipoption_batch_send(sock, &entry, uio, x, blocked) :
			    ipoption_verdict_apply(sock, &entry.head, uio);
		if (error != 0 && error != ENOENT) {
			uio->uio_resid = resid;
			return (error);
		}
		if (error == ENOENT && x != NULL)
			x->late++;
	}
	return (0);
}
