/*
 * For LD_PRELOAD: the process stops itself once, after it has read its first
 * packets from netlink. STOP_AFTER names the call that it has then just made:
 * "read" is that one, "recv" the next recv(), "empty" the next read of nothing.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static const char *wanted;
static _Atomic int has_read, stops;

/* The guardian inherits the environment, and must not stop. */
__attribute__((constructor)) static void read_setting(void)
{
	wanted = getenv("STOP_AFTER");
	unsetenv("STOP_AFTER");
}

static void stop_after(const char *call)
{
	if (has_read && wanted && !strcmp(call, wanted) && !stops++)
		raise(SIGSTOP);
}

int recvmmsg(int fd, struct mmsghdr *messages, unsigned int most, int flags,
	     struct timespec *timeout)
{
	int count = syscall(SYS_recvmmsg, fd, messages, most, flags, timeout);

	has_read |= count > 0;
	stop_after(count > 0 ? "read" : "empty");
	return count;
}

ssize_t recv(int fd, void *buffer, size_t room, int flags)
{
	ssize_t size = recvfrom(fd, buffer, room, flags, NULL, NULL);

	stop_after("recv");
	return size;
}
