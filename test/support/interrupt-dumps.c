/*
 * For LD_PRELOAD: a process's first dump of links, and its first of their
 * settings, skip their entries and say that a change has interrupted them.
 * The kernel does that to single entries, when a link goes at the right moment.
 */
#include <sys/socket.h>

#include <linux/rtnetlink.h>
#include <stddef.h>

ssize_t recv(int fd, void *buffer, size_t room, int flags)
{
	static int dumps_done[2];
	static int current = -1;
	ssize_t size = recvfrom(fd, buffer, room, flags, NULL, NULL);
	socklen_t length = sizeof(int);
	int domain = 0, left = size;

	getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &domain, &length);
	if (domain != AF_NETLINK)
		return size;
	for (struct nlmsghdr *at = buffer; NLMSG_OK(at, left); at = NLMSG_NEXT(at, left)) {
		if (at->nlmsg_type == NLMSG_DONE && current >= 0) {
			dumps_done[current]++;
			current = -1;
		}
		if (!(at->nlmsg_flags & NLM_F_MULTI) ||
		    (at->nlmsg_type != RTM_NEWLINK && at->nlmsg_type != RTM_NEWNETCONF))
			continue;
		current = at->nlmsg_type == RTM_NEWNETCONF;
		if (dumps_done[current])
			continue;
		at->nlmsg_type = NLMSG_NOOP;
		at->nlmsg_flags |= NLM_F_DUMP_INTR;
	}
	return size;
}
