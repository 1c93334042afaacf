/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Reading records from a socket. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/mbuf.h>
#include <sys/uio.h>

#include "ipoption_var.h"

static void
ipoption_sock_format(struct ipoption_sock *sock, struct ipoption_entry *entry,
    size_t size)
{
	struct ipoption_packet *packet = &entry->packet;
	struct ipoption_record *record = (struct ipoption_record *)sock->record;

	*record = (struct ipoption_record){
		.id = entry->id,
		.time_ns = packet->time_ns,
		.size = size,
		.length = packet->length,
		.ifindex = packet->ifindex,
		.family = sock->config.family,
		.direction = packet->direction,
		.flags = (packet->flags & IPOPTION_P_COPY) != 0 ? 0 :
		    IPOPTION_R_HELD,
	};
	m_copydata(packet->m, 0, packet->length, (caddr_t)(record + 1));
	sock->shown_id = entry->id;
}

static int
ipoption_record_move(struct ipoption_record *record, struct uio *uio)
{
	ssize_t resid;
	int error, filled;

	resid = uio->uio_resid;
	filled = sizeof(*record) + record->length;
	error = uiomove(record, filled, uio);
	if (error != 0)
		uio->uio_resid = resid;
	else
		ipoption_uio_skip(uio, record->size - filled);
	return (error);
}

/*
 * Copies out up to "limit" records. Copying out may sleep, and the packet may
 * expire meanwhile, so each record goes through the socket's bounce buffer. A
 * packet counts as read only once its record has been copied out.
 */
static int
ipoption_sock_read(struct ipoption_sock *sock, struct uio *uio, u_int limit)
{
	struct ipoption_entry *entry;
	size_t size;
	u_int count;
	int error;

	count = 0;
	error = 0;
	sx_xlock(&sock->reader_sx);
	mtx_lock(&sock->mtx);
	while (count < limit && (entry = TAILQ_FIRST(&sock->unread)) != NULL) {
		size = sizeof(struct ipoption_record) +
		    IPOPTION_ALIGN(entry->packet.length);
		if ((ssize_t)size > uio->uio_resid) {
			error = EMSGSIZE;
			break;
		}
		if (size > sock->record_size) {
			mtx_unlock(&sock->mtx);
			free(sock->record, M_IPOPTION);
			sock->record_size = roundup2(size, MCLBYTES);
			sock->record = malloc(sock->record_size, M_IPOPTION,
			    M_WAITOK);
			mtx_lock(&sock->mtx);
			continue;
		}
		ipoption_sock_format(sock, entry, size);
		mtx_unlock(&sock->mtx);
		error = ipoption_record_move((void *)sock->record, uio);
		mtx_lock(&sock->mtx);
		if (error != 0)
			break;
		count++;

		entry = TAILQ_FIRST(&sock->unread);
		if (entry == NULL || entry->id != sock->shown_id)
			continue;
		if ((entry->packet.flags & IPOPTION_P_COPY) != 0) {
			ipoption_sock_remove(sock, entry);
			sock->stats.copied++;
			ipoption_packet_free(&entry->packet);
			free(entry, M_IPOPTION);
		} else {
			TAILQ_REMOVE(&sock->unread, entry, link);
			entry->unread = false;
		}
	}
	mtx_unlock(&sock->mtx);
	sx_xunlock(&sock->reader_sx);
	return (count != 0 ? 0 : error);
}

/*
 * Reads records; if "wait" is set, waits for the first. Returns EAGAIN or
 * ESHUTDOWN if there is none. An exchange also stops waiting at an expiry.
 */
int
ipoption_receive(struct ipoption_sock *sock, struct uio *uio, u_int limit,
    bool wait, bool exchange)
{
	ssize_t room;
	int error;

	room = uio->uio_resid;
	for (;;) {
		error = ipoption_sock_read(sock, uio, limit);
		if (error != 0 || uio->uio_resid != room)
			return (error);
		mtx_lock(&sock->mtx);
		if (sock->closed)
			error = ESHUTDOWN;
		else if (!TAILQ_EMPTY(&sock->unread))
			error = 0;
		else if (!wait || (exchange && ipoption_sock_readable(sock)))
			error = EAGAIN;
		else {
			sock->sleeping = true;
			error = mtx_sleep(sock, &sock->mtx, PCATCH, "ipopt", 0);
		}
		mtx_unlock(&sock->mtx);
		if (error != 0)
			return (error);
	}
}
