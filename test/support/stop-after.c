/*
 * For LD_PRELOAD: the process stops itself once, when it has just read its
 * first packets from netlink. STOP_AFTER says how many calls of recv() later.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int calls;
static __thread int calls_left;

/* The guardian inherits the environment, and must not stop. */
__attribute__((constructor)) static void read_setting(void)
{
	const char *setting = getenv("STOP_AFTER");

	calls = setting ? atoi(setting) + 1 : 0;
	unsetenv("STOP_AFTER");
}

static void count_call(void)
{
	if (calls_left && !--calls_left)
		raise(SIGSTOP);
}

int recvmmsg(int fd, struct mmsghdr *messages, unsigned int most, int flags,
	     struct timespec *timeout)
{
	int count = syscall(SYS_recvmmsg, fd, messages, most, flags, timeout);

	if (count > 0 && calls) {
		calls_left = calls;
		calls = 0;
		count_call();
	}
	return count;
}

ssize_t recv(int fd, void *buffer, size_t room, int flags)
{
	ssize_t size = recvfrom(fd, buffer, room, flags, NULL, NULL);

	count_call();
	return size;
}
