// SPDX-License-Identifier: MIT OR GPL-2.0
#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/nsproxy.h>
#include <linux/poll.h>

#include "../io/read.h"
#include "../io/verdict.h"
#include "control.h"
#include "device.h"

static int device_open(struct inode *inode, struct file *file)
{
	struct net *net = current->nsproxy->net_ns;
	struct ipoption_sock *sock;

	if (!ns_capable(net->user_ns, CAP_NET_ADMIN))
		return -EPERM;
	sock = ipoption_sock_create(net);
	if (IS_ERR(sock))
		return PTR_ERR(sock);
	file->private_data = sock;
	return stream_open(inode, file);
}

static int device_release(struct inode *inode, struct file *file)
{
	ipoption_sock_destroy(file->private_data);
	return 0;
}

static bool expiry_wakes(const struct ipoption_sock *sock)
{
	return READ_ONCE(sock->expiry_unreported) &&
	       (READ_ONCE(sock->config.flags) & IPOPTION_F_WAKE_EXPIRED);
}

static ssize_t device_read(struct file *file, char __user *to, size_t room, loff_t *position)
{
	struct ipoption_sock *sock = file->private_data;

	while (room) {
		ssize_t filled = ipoption_read(sock, to, room, 0);

		if (filled || READ_ONCE(sock->dead))
			return filled;
		if (file->f_flags & O_NONBLOCK)
			return -EAGAIN;
		if (wait_event_interruptible(sock->wait,
					     READ_ONCE(sock->unread) || READ_ONCE(sock->dead)))
			return -ERESTARTSYS;
	}
	return 0;
}

static ssize_t device_write(struct file *file, const char __user *from, size_t size,
			    loff_t *position)
{
	struct ipoption_write write = {};
	/* Casting away const is safe: only sends are written back, and write() refuses them. */
	int err = ipoption_verdicts_apply(file->private_data, (char __user *)from, size, &write);

	return write.done ?: err;
}

static __poll_t device_poll(struct file *file, poll_table *table)
{
	struct ipoption_sock *sock = file->private_data;
	__poll_t mask = EPOLLOUT | EPOLLWRNORM;

	poll_wait(file, &sock->wait, table);
	/* Pairs with wq_has_sleeper(): either it sees this waiter, or this sees its packet. */
	smp_mb();
	if (READ_ONCE(sock->unread) || expiry_wakes(sock))
		mask |= EPOLLIN | EPOLLRDNORM;
	if (READ_ONCE(sock->dead))
		mask |= EPOLLHUP;
	return mask;
}

static ssize_t exchange_read(struct ipoption_sock *sock, const struct ipoption_exchange *request)
{
	for (;;) {
		ssize_t filled = ipoption_read(sock, u64_to_user_ptr(request->records),
					       request->records_size, request->max_records);

		if (filled || !(request->flags & IPOPTION_X_WAIT) || READ_ONCE(sock->dead) ||
		    expiry_wakes(sock))
			return filled;
		if (wait_event_interruptible(sock->wait, READ_ONCE(sock->unread) ||
					     READ_ONCE(sock->dead) || expiry_wakes(sock)))
			return 0;
	}
}

static int exchange_end(struct ipoption_exchange __user *user, u32 filled, u32 late, u32 events)
{
	return put_user(filled, &user->filled) ?: put_user(late, &user->late) ?:
	       put_user(events, &user->events);
}

static long ioctl_exchange(struct ipoption_sock *sock, struct ipoption_exchange __user *user)
{
	struct ipoption_write write = { .may_send = true };
	struct ipoption_exchange request;
	ssize_t filled = 0;
	u32 events = 0;
	int err = 0;

	if (copy_from_user(&request, user, sizeof(request)))
		return -EFAULT;
	if ((request.flags & ~IPOPTION_X_WAIT) || request.reserved ||
	    request.verdicts_size > INT_MAX || request.records_size > INT_MAX)
		return -EINVAL;
	if (request.verdicts_size)
		err = ipoption_verdicts_apply(sock, u64_to_user_ptr(request.verdicts),
					      request.verdicts_size, &write);
	if (unlikely(write.sends.failed))
		events |= IPOPTION_EV_UNSENT;

	if (request.records_size && !err)
		filled = exchange_read(sock, &request);
	if (filled == -EMSGSIZE) {
		events |= IPOPTION_EV_TOO_SMALL;
		filled = 0;
	}
	if (unlikely(err || filled < 0))
		return exchange_end(user, write.done, write.late, events) ?: err ?: filled;

	if (READ_ONCE(sock->unread))
		events |= IPOPTION_EV_MORE;
	if (READ_ONCE(sock->dead))
		events |= IPOPTION_EV_SHUTDOWN;
	if (unlikely(READ_ONCE(sock->expiry_unreported))) {
		spin_lock_bh(&sock->lock);
		WRITE_ONCE(sock->expiry_unreported, false);
		spin_unlock_bh(&sock->lock);
		events |= IPOPTION_EV_EXPIRED;
	}
	return exchange_end(user, filled, write.late, events);
}

/*
 * Opens a netlink socket in the socket's namespace. A thread that is still in that namespace gets
 * EALREADY and calls socket() itself, so that any policy on that call applies.
 */
static long ioctl_routing(struct ipoption_sock *sock)
{
	struct socket *routing;
	struct file *file;
	struct net *net;
	int err, fd;

	/* sock->net is valid while the socket is not dead, and the lock keeps it from dying. */
	spin_lock_bh(&sock->lock);
	net = sock->dead ? NULL : maybe_get_net(sock->net);
	spin_unlock_bh(&sock->lock);
	if (!net)
		return -ESHUTDOWN;
	err = net_eq(net, current->nsproxy->net_ns) ? -EALREADY :
	      __sock_create(net, AF_NETLINK, SOCK_RAW, NETLINK_ROUTE, &routing, 0);
	put_net(net);
	if (err)
		return err;

	file = sock_alloc_file(routing, O_NONBLOCK, NULL);
	if (IS_ERR(file))
		return PTR_ERR(file);
	fd = get_unused_fd_flags(O_CLOEXEC);
	if (fd < 0)
		fput(file);
	else
		fd_install(fd, file);
	return fd;
}

static long ioctl_control(struct ipoption_sock *sock, unsigned int command, void __user *user)
{
	union {
		struct ipoption_config config;
		struct ipoption_stats stats;
		struct ipoption_info info;
		struct ipoption_send send;
	} arg;

	memset(&arg, 0, sizeof(arg));
	switch (command) {
	case IPOPTION_IOC_SET_CONFIG:
		if (copy_from_user(&arg.config, user, sizeof(arg.config)))
			return -EFAULT;
		return ipoption_sock_configure(sock, &arg.config);
	case IPOPTION_IOC_SEND:
		if (copy_from_user(&arg.send, user, sizeof(arg.send)))
			return -EFAULT;
		return ipoption_send_one(sock, &arg.send);
	case IPOPTION_IOC_SHUTDOWN:
		ipoption_sock_shutdown(sock);
		return 0;
	case IPOPTION_IOC_ROUTING:
		return ioctl_routing(sock);
	case IPOPTION_IOC_GET_INFO:
		arg.info.abi = IPOPTION_ABI_VERSION;
		arg.info.abi_min = IPOPTION_ABI_VERSION;
		arg.info.flags = IPOPTION_F_ALL;
		arg.info.features = IPOPTION_HAS_ALL;
		return copy_to_user(user, &arg.info, sizeof(arg.info)) ? -EFAULT : 0;
	case IPOPTION_IOC_GET_CONFIG:
		spin_lock_bh(&sock->lock);
		arg.config = sock->config;
		spin_unlock_bh(&sock->lock);
		return copy_to_user(user, &arg.config, sizeof(arg.config)) ? -EFAULT : 0;
	case IPOPTION_IOC_GET_STATS:
		ipoption_sock_stats(sock, &arg.stats);
		return copy_to_user(user, &arg.stats, sizeof(arg.stats)) ? -EFAULT : 0;
	default:
		return -ENOTTY;
	}
}

static long device_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	if (command == IPOPTION_IOC_EXCHANGE)
		return ioctl_exchange(file->private_data, (void __user *)arg);
	return ioctl_control(file->private_data, command, (void __user *)arg);
}

static const struct file_operations operations = {
	.owner = THIS_MODULE,
	.open = device_open,
	.release = device_release,
	.read = device_read,
	.write = device_write,
	.poll = device_poll,
	.unlocked_ioctl = device_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &operations,
	.mode = 0600,
};

int ipoption_device_init(void)
{
	return misc_register(&device);
}

void ipoption_device_exit(void)
{
	misc_deregister(&device);
}
