/*
 * Sends numbered frames from one host and counts them at another; see traffic.mjs.
 *
 *	traffic FROM-NAMESPACE TO-NAMESPACE COUNT WINDOW LEAD FRAME-IN-HEX...
 *
 * The frames are sent in turn, each with its number in its last four bytes. At
 * most WINDOW are under way at once, and at most LEAD are sent after the latest
 * that has arrived; 0 means any number. Standard input takes 's' to stop
 * sending and 'r' for a report, one line of JSON.
 */
#include "program.h"

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <poll.h>
#include <sys/socket.h>

#define BURST 32
#define FRAME_MAX 1514
#define KINDS_MAX 64

static struct kind {
	uint8_t frame[FRAME_MAX];
	size_t length;
	uint32_t sent, received, next;
} kinds[KINDS_MAX];

static uint32_t kind_count, limit, window, lead;
static uint32_t sent, received, latest, duplicates, reordered;
static uint8_t *arrived;
static uint8_t frames[BURST][FRAME_MAX];
static struct iovec vectors[BURST];
static struct mmsghdr messages[BURST];

static int open_link(const char *namespace, int protocol)
{
	struct sockaddr_ll link = { .sll_family = AF_PACKET, .sll_protocol = htons(protocol) };
	int room = 1 << 27;
	int fd;

	CHECK(setns(CHECK(open(namespace, O_RDONLY)), CLONE_NEWNET));
	fd = CHECK(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, 0));
	link.sll_ifindex = if_nametoindex("eth0");
	CHECK(bind(fd, (struct sockaddr *)&link, sizeof(link)));
	/* A held frame stays charged to its sender, which must not be what limits a flood. */
	if (setsockopt(fd, SOL_SOCKET, protocol ? SO_RCVBUFFORCE : SO_SNDBUFFORCE, &room,
		       sizeof(room)))
		CHECK(setsockopt(fd, SOL_SOCKET, protocol ? SO_RCVBUF : SO_SNDBUF, &room,
				 sizeof(room)));
	return fd;
}

static void send_burst(int fd, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++) {
		uint32_t number = sent + i;
		struct kind *kind = &kinds[number % kind_count];

		memcpy(frames[i], kind->frame, kind->length);
		memcpy(frames[i] + kind->length - sizeof(number), &number, sizeof(number));
		vectors[i].iov_len = kind->length;
	}
	/* What a link that is full or down refuses is sent again. */
	for (int done = sendmmsg(fd, messages, count, 0); done > 0; done--)
		kinds[sent++ % kind_count].sent++;
}

static void count_frame(const uint8_t *frame, size_t length)
{
	struct kind *kind;
	uint32_t number;

	memcpy(&number, frame + length - sizeof(number), sizeof(number));
	kind = &kinds[number % kind_count];
	if (number >= sent || length != kind->length || memcmp(frame + 12, kind->frame + 12, 3))
		return;
	if (arrived[number / 8] & 1 << number % 8) {
		duplicates++;
		return;
	}
	arrived[number / 8] |= 1 << number % 8;
	reordered += number < kind->next;
	kind->next = number;
	if (number > latest)
		latest = number;
	kind->received++;
	received++;
}

static void receive_all(int fd)
{
	int count;

	for (int i = 0; i < BURST; i++)
		vectors[i].iov_len = FRAME_MAX;
	while ((count = recvmmsg(fd, messages, BURST, 0, NULL)) > 0)
		for (int i = 0; i < count; i++)
			count_frame(frames[i], messages[i].msg_len);
}

static void report(void)
{
	printf("{\"sent\":%u,\"received\":%u,\"duplicates\":%u,\"reordered\":%u,\"kinds\":[", sent,
	       received, duplicates, reordered);
	for (uint32_t i = 0; i < kind_count; i++)
		printf("%s{\"sent\":%u,\"received\":%u}", i ? "," : "", kinds[i].sent,
		       kinds[i].received);
	printf("],\"cpu\":%d}\n", sched_getcpu());
	fflush(stdout);
}

static uint32_t next_burst(void)
{
	uint32_t count = limit - sent < BURST ? limit - sent : BURST;

	if (lead && sent - latest + count > lead)
		return 0;
	return window && sent - received + count > window ? 0 : count;
}

int main(int argc, char **argv)
{
	struct pollfd watched[2] = { { .fd = 0, .events = POLLIN }, { .events = POLLIN } };
	int sender;

	REQUIRE(argc > 6 && argc <= 6 + KINDS_MAX);
	use_all_cpus();
	limit = strtoul(argv[3], NULL, 10);
	window = strtoul(argv[4], NULL, 10);
	lead = strtoul(argv[5], NULL, 10);
	REQUIRE(arrived = calloc(limit / 8 + 1, 1));
	for (char **text = argv + 6; *text; text++) {
		struct kind *kind = &kinds[kind_count++];

		kind->length = strlen(*text) / 2;
		REQUIRE(kind->length <= FRAME_MAX);
		for (size_t i = 0; i < kind->length; i++)
			REQUIRE(sscanf(*text + 2 * i, "%2hhx", &kind->frame[i]) == 1);
	}
	for (int i = 0; i < BURST; i++) {
		vectors[i].iov_base = frames[i];
		messages[i].msg_hdr = (struct msghdr){ .msg_iov = &vectors[i], .msg_iovlen = 1 };
	}
	watched[1].fd = open_link(argv[2], ETH_P_ALL);
	sender = open_link(argv[1], 0);
	/* On one CPU, the frames reach the router in the order in which they were sent. */
	stay_on_this_cpu();

	for (;;) {
		char command;

		if (next_burst())
			send_burst(sender, next_burst());
		CHECK(poll(watched, 2, next_burst() ? 0 : -1));
		receive_all(watched[1].fd);
		if (!watched[0].revents)
			continue;
		if (read(0, &command, 1) != 1)
			return 0;
		if (command == 's')
			limit = sent;
		else
			report();
	}
}
