/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The character device: the system calls of ipoption.h. */

#include <sys/param.h>
#include <sys/systm.h>
#include <sys/conf.h>
#include <sys/event.h>
#include <sys/fcntl.h>
#include <sys/filio.h>
#include <sys/jail.h>
#include <sys/limits.h>
#include <sys/poll.h>
#include <sys/priv.h>
#include <sys/proc.h>
#include <sys/uio.h>

#include "ipoption_var.h"

static void
ipoption_close(void *arg)
{
	ipoption_detach(arg);
	ipoption_sock_free(arg);
}

static int
ipoption_open(struct cdev *dev __unused, int flags __unused, int type __unused,
    struct thread *td)
{
	struct ipoption_sock *sock;
	int error;

	error = priv_check(td, PRIV_NETINET_DIVERT);
	if (error != 0)
		return (error);
	/* The file holds the opener's credentials, and they hold the VNET. */
	sock = ipoption_sock_alloc(TD_TO_VNET(td));
	sock->fibnum = td->td_proc->p_fibnum;
	error = ipoption_attach(sock);
	if (error != 0) {
		ipoption_sock_free(sock);
		return (error);
	}
	error = devfs_set_cdevpriv(sock, ipoption_close);
	if (error != 0)
		ipoption_close(sock);
	return (error);
}

static int
ipoption_read(struct cdev *dev __unused, struct uio *uio, int flags)
{
	struct ipoption_sock *sock;
	int error;

	error = devfs_get_cdevpriv((void **)&sock);
	if (error == 0)
		error = ipoption_receive(sock, uio, UINT_MAX,
		    (flags & O_NONBLOCK) == 0, false);
	return (error == ESHUTDOWN ? 0 : error);
}

static int
ipoption_write(struct cdev *dev __unused, struct uio *uio, int flags __unused)
{
	struct ipoption_sock *sock;
	ssize_t size;
	int error;

	size = uio->uio_resid;
	error = devfs_get_cdevpriv((void **)&sock);
	if (error == 0)
		error = ipoption_verdicts_apply(sock, uio, NULL);
	return (uio->uio_resid != size ? 0 : error);
}

static int
ipoption_uio_init(struct uio *uio, struct iovec *iov, uint64_t address,
    uint32_t size, enum uio_rw rw)
{
	*iov = (struct iovec){ (void *)(uintptr_t)address, size };
	*uio = (struct uio){
		.uio_iov = iov,
		.uio_iovcnt = 1,
		.uio_resid = size,
		.uio_segflg = UIO_USERSPACE,
		.uio_rw = rw,
		.uio_td = curthread,
	};
	return (address == (uintptr_t)address ? 0 : EFAULT);
}

/*
 * A failed exchange must report how far it got, but ioctl(2) copies out only on
 * success. So we copy out ourselves, to the system call's third argument.
 */
static int
ipoption_exchange_fail(struct ipoption_exchange *x, int error)
{
	void *user = (void *)(uintptr_t)curthread->td_sa.args[2];

	return (copyout(x, user, sizeof(*x)) == 0 ? error : EFAULT);
}

static int
ipoption_exchange(struct ipoption_sock *sock, struct ipoption_exchange *x)
{
	struct iovec iov;
	struct uio uio;
	ssize_t room;
	int error;

	if ((x->flags & ~IPOPTION_X_WAIT) != 0 || x->reserved != 0 ||
	    x->verdicts_size > INT_MAX || x->records_size > INT_MAX)
		return (EINVAL);
	x->late = x->events = 0;
	error = ipoption_uio_init(&uio, &iov, x->verdicts, x->verdicts_size,
	    UIO_WRITE);
	if (error == 0)
		error = ipoption_verdicts_apply(sock, &uio, x);
	x->filled = x->verdicts_size - uio.uio_resid;
	if (error == 0)
		error = ipoption_uio_init(&uio, &iov, x->records,
		    x->records_size, UIO_READ);
	if (error != 0)
		return (ipoption_exchange_fail(x, error));

	room = uio.uio_resid;
	if (room != 0)
		error = ipoption_receive(sock, &uio,
		    x->max_records != 0 ? x->max_records : UINT_MAX,
		    (x->flags & IPOPTION_X_WAIT) != 0, true);
	if (error == EFAULT)
		return (ipoption_exchange_fail(x, error));
	x->filled = room - uio.uio_resid;

	if (error == EMSGSIZE)
		x->events |= IPOPTION_EV_TOO_SMALL;
	mtx_lock(&sock->mtx);
	if (sock->expired)
		x->events |= IPOPTION_EV_EXPIRED;
	if (sock->closed)
		x->events |= IPOPTION_EV_SHUTDOWN;
	if (!TAILQ_EMPTY(&sock->unread))
		x->events |= IPOPTION_EV_MORE;
	sock->expired = false;
	mtx_unlock(&sock->mtx);
	return (0);
}

static int
ipoption_send_one(struct ipoption_sock *sock, const struct ipoption_send *send)
{
	struct iovec iov;
	struct uio uio;
	int error;

	if (!ipoption_all_zero((const uint8_t *)send->reserved,
	    sizeof(send->reserved)))
		return (EINVAL);
	error = ipoption_uio_init(&uio, &iov, send->data, send->length,
	    UIO_WRITE);
	return (error != 0 ? error : ipoption_send(sock, send, &uio));
}

static int
ipoption_ioctl(struct cdev *dev __unused, u_long command, caddr_t data,
    int flags __unused, struct thread *td __unused)
{
	struct ipoption_sock *sock;
	int error;

	error = devfs_get_cdevpriv((void **)&sock);
	if (error != 0)
		return (error);

	switch (command) {
	case IPOPTION_IOC_GET_INFO:
		*(struct ipoption_info *)data = (struct ipoption_info){
			.abi = IPOPTION_ABI_VERSION,
			.abi_min = IPOPTION_ABI_VERSION,
			.flags = IPOPTION_F_ALL,
			.features = IPOPTION_HAS_ALL,
		};
		return (0);
	case IPOPTION_IOC_SET_CONFIG:
		return (ipoption_configure(sock, (void *)data));
	case IPOPTION_IOC_GET_CONFIG:
		mtx_lock(&sock->mtx);
		*(struct ipoption_config *)data = sock->config;
		mtx_unlock(&sock->mtx);
		return (0);
	case IPOPTION_IOC_GET_STATS:
		mtx_lock(&sock->mtx);
		*(struct ipoption_stats *)data = sock->stats;
		mtx_unlock(&sock->mtx);
		return (0);
	case IPOPTION_IOC_EXCHANGE:
		return (ipoption_exchange(sock, (void *)data));
	case IPOPTION_IOC_SEND:
		return (ipoption_send_one(sock, (void *)data));
	case IPOPTION_IOC_SHUTDOWN:
		ipoption_shutdown(sock);
		return (0);
	/* fcntl(F_SETFL) issues both. O_NONBLOCK is kept in the file. */
	case FIONBIO:
		return (0);
	case FIOASYNC:
		return (*(int *)data != 0 ? EINVAL : 0);
	default:
		return (ENOTTY);
	}
}

static int
ipoption_poll(struct cdev *dev __unused, int events, struct thread *td)
{
	struct ipoption_sock *sock;
	int ready;

	if (devfs_get_cdevpriv((void **)&sock) != 0)
		return (POLLHUP);

	ready = events & (POLLOUT | POLLWRNORM);
	mtx_lock(&sock->mtx);
	if (sock->closed)
		ready |= POLLHUP;
	if (ipoption_sock_readable(sock))
		ready |= events & (POLLIN | POLLRDNORM);
	if (ready == 0)
		selrecord(td, &sock->select);
	mtx_unlock(&sock->mtx);
	return (ready);
}

static void
ipoption_knote_detach(struct knote *kn)
{
	struct ipoption_sock *sock = kn->kn_hook;

	knlist_remove(&sock->select.si_note, kn, 0);
}

/* The data of a read event is the size of the next record. */
static int
ipoption_knote_event(struct knote *kn, long hint __unused)
{
	struct ipoption_entry *entry;
	struct ipoption_sock *sock = kn->kn_hook;

	if (sock->closed)
		kn->kn_flags |= EV_EOF;
	if (kn->kn_filter == EVFILT_WRITE)
		return (1);
	entry = TAILQ_FIRST(&sock->unread);
	kn->kn_data = entry == NULL ? 0 : sizeof(struct ipoption_record) +
	    IPOPTION_ALIGN(entry->packet.length);
	return (sock->closed || ipoption_sock_readable(sock));
}

static struct filterops ipoption_filterops = {
	.f_isfd = 1,
	.f_detach = ipoption_knote_detach,
	.f_event = ipoption_knote_event,
};

static int
ipoption_kqfilter(struct cdev *dev __unused, struct knote *kn)
{
	struct ipoption_sock *sock;
	int error;

	error = devfs_get_cdevpriv((void **)&sock);
	if (error != 0)
		return (error);
	if (kn->kn_filter != EVFILT_READ && kn->kn_filter != EVFILT_WRITE)
		return (EINVAL);
	kn->kn_fop = &ipoption_filterops;
	kn->kn_hook = sock;
	knlist_add(&sock->select.si_note, kn, 0);
	return (0);
}

struct cdevsw ipoption_cdevsw = {
	.d_version = D_VERSION,
	.d_name = "ipoption",
	.d_open = ipoption_open,
	.d_read = ipoption_read,
	.d_write = ipoption_write,
	.d_ioctl = ipoption_ioctl,
	.d_poll = ipoption_poll,
	.d_kqfilter = ipoption_kqfilter,
};
