// The corners of FreeBSD's forwarding, and what can go away under a held mbuf.
#include "harness.h"

#ifdef __FreeBSD__
// clang-format off
#include <sys/param.h>
#include <sys/linker.h>
#include <net/if.h>
#include <net/if_tun.h>
#include <netinet/in.h>
// clang-format on

#include "system_freebsd.h"

// The node forwards the packet to B, and so a socket must get it first.
static void is_transit(enum wire from, const struct packet* packet) {
  struct packets *without, *with;
  transmit(from, packet);
  settle(NULL, &without);
  CHECK(without->count > 0);

  int fd = OPEN(.flags = IPOPTION_F_FALLBACK_DROP);
  transmit(from, packet);
  settle(NULL, &with);
  EQUAL(with->count, 0);
  reinject(fd, take(fd));
  settle(NULL, &with);
  EQUAL(with->count, without->count);
  for (size_t i = 0; i < with->count; i++)
    if (protocol_of(with->item[i]) == protocol_of(packet)) SAME(with->item[i], without->item[i]);
  release(fd);
}

#define TO_HOST_B "\x83\x07\x04\xc6\x33\x64\x02"

static void second_source_route(void) {
  sysctl_set("net.inet.ip.accept_sourceroute", 1);
  is_transit(A, PACKET(.to = ROUTER_A, .options = BYTES("\x83\x03\x04\x01" TO_HOST_B)));
}

static void source_route_from_link_local(void) {
  struct packet* packet = PACKET(.to = ROUTER_A, .options = BYTES(TO_HOST_B));
  memcpy(packet->data + 12, "\xa9\xfe\x01\x01", 4);
  seal(packet);
  is_transit(A, packet);
}

// Fast forwarding knows nothing of the RSVP daemon.
static void rsvp_with_options_ignored(void) {
  int on = 1, daemon = track(socket(AF_INET, SOCK_RAW, RSVP));
  sysctl_set("net.inet.ip.process_options", 0);
  CHECK(setsockopt(daemon, IPPROTO_IP, IP_RSVP_ON, &on, sizeof(on)) == 0);
  is_transit(A, PACKET(.protocol = RSVP));
}

// Nor of the addresses that the node has in another FIB.
static void other_fib_with_options_ignored(void) {
  struct ifreq link = {.ifr_name = "other", .ifr_fib = 1};
  sysctl_set("net.inet.ip.process_options", 0);
  sysctl_set("net.fibs", 2);
  link_add(link.ifr_name);
  link_control(AF_INET, SIOCSIFFIB, &link);
  addresses_add(link.ifr_name, BEYOND);
  is_transit(A, PACKET(.to = BEYOND));
}

static void second_alert(void) {
  is_transit(A, PACKET(.options = BYTES("\x05\x02\0\0\x05\x02\0\x01")));
}

static void to_link_local(void) { is_transit(B, PACKET(.from = HOST_B, .to = LINK_LOCAL)); }

// With its TTL lowered by a socket, a packet looks like the multicast router's own echo.
static void changed_multicast(void) {
  group_route();
  int older = OPEN(), fd = OPEN();
  transmit(A, PACKET(.to = GROUP));
  struct packet* held = take(fd);
  CHECK(replace(fd, held, forwarded(held)) == 0);
  EQUAL(stats(older).pending, 1);
}

static void one_new_connection(void) {
  pf_enable("nat on rb inet -> 198.51.100.1\nblock\npass allow-opts keep state\n");
  int fd = OPEN();
  for (int i = 0; i < 20; i++) transmit(A, PACKET());
  EVENTUALLY(stats(fd).pending == 20);
  release(fd);
  struct packet* first = await(B);
  CHECK(memcmp(first->data + 12, address(ROUTER_B), 4) == 0);
  for (int i = 1; i < 20; i++) CHECK(memcmp(await(B)->data + 24, first->data + 24, 2) == 0);
}

static void pf_tag_survives(void) {
  pf_enable("pass allow-opts\npass in proto udp allow-opts tag HELD\nblock out tagged HELD\n");
  int fd = OPEN();
  transmit(A, PACKET());
  transmit(A, PACKET(.protocol = RSVP));
  for (int i = 0; i < 2; i++) reinject(fd, take(fd));
  EQUAL(arrivals()->count, 1);
}

// A jail cannot unload anything, so the router is a child.
static void pf_unloaded(void) {
  if (!getenv("IPOPTION_UNLOAD_PF")) skip("IPOPTION_UNLOAD_PF is not set");
  int channel[2];
  char byte;
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, channel) == 0);
  pid_t router = spawn();
  if (router == 0) {
    close(channel[0]);
    network_enter();
    pf_enable("pass allow-opts tag HELD\n");
    int fd = OPEN();
    transmit(A, PACKET());
    struct packet* held = take(fd);
    CHECK(write(channel[1], "", 1) == 1 && read(channel[1], &byte, 1) == 1);
    reinject(fd, held);
    SAME(await(B), forwarded(held));
    CHECK(write(channel[1], "", 1) == 1 && read(channel[1], &byte, 1) == 1);
    _exit(0);
  }
  close(channel[1]);
  CHECK(read(track(channel[0]), &byte, 1) == 1 && kldunload(kldfind("pf.ko")) == 0);
  CHECK(write(channel[0], "", 1) == 1 && read(channel[0], &byte, 1) == 1);
  // The router's jail must outlive this: loading pf while a VNET is destroyed panics the kernel.
  CHECK(kldload("pf") > 0 && write(channel[0], "", 1) == 1);
  join(router);
}

// Far more than an epair's queue takes.
static void released_at_once(void) {
  enum { PACKETS = 10000 };
  int fd = OPEN(.queue_bytes = 1 << 25, .hold_ms = IPOPTION_HOLD_MS_MAX);
  struct packet* packet = PACKET();
  for (int i = 1; i <= PACKETS; i++) {
    transmit(A, packet);
    if (i % 1000 == 0) EVENTUALLY(stats(fd).pending == (uint64_t)i);
  }
  CHECK(ioctl(fd, IPOPTION_IOC_SHUTDOWN) == 0);
  EQUAL(stats(fd).closed, PACKETS);
  EQUAL(link_drops("rb"), 0);
}

// A tunnel that nobody reads is a link that has no room.
static void full_link(void) {
  enum { PACKETS = 200 };
  int tunnel = open("/dev/tun", O_RDWR | O_NONBLOCK), on = 1, fd = OPEN(), arrived = 0;
  if (tunnel < 0) skip("if_tuntap is not loaded");
  struct ifreq link = {0};
  CHECK(ioctl(track(tunnel), TUNGIFNAME, &link) == 0 && ioctl(tunnel, TUNSIFHEAD, &on) == 0);
  tunnel_address_add(link.ifr_name);
  struct packet* packets[PACKETS];
  for (int i = 0; i < PACKETS; i++) packets[i] = PACKET(.to = GROUP);

  while (arrived < PACKETS) {
    struct batch batch = {0};
    struct ipoption_batch_send* sends[PACKETS];
    for (int i = arrived; i < PACKETS; i++)
      (sends[i] = batch_send(&batch, packets[i]))->ifindex = if_nametoindex(link.ifr_name);
    struct ipoption_batch_send* elsewhere = batch_send(&batch, PACKET());
    int events = batch_exchange(fd, &batch), taken = arrived;
    while (taken < PACKETS && !sends[taken]->error) taken++;
    for (int i = taken; i < PACKETS; i++) EQUAL(sends[i]->error, i == taken ? ENOBUFS : EAGAIN);
    CHECK(taken > arrived && (arrived > 0 || taken < PACKETS));
    EQUAL(elsewhere->error, taken < PACKETS ? EAGAIN : 0);
    EQUAL(events, taken < PACKETS ? IPOPTION_EV_UNSENT : 0);

    uint8_t frame[FRAME_MAX];
    for (ssize_t size; (size = read(tunnel, frame, sizeof(frame))) > 0;) {
      struct packet* out = packet_from(frame + 4, (size_t)size - 4);
      if (out->data[0] >> 4 == family && protocol_of(out) == UDP) SAME(out, packets[arrived++]);
    }
    EQUAL(arrived, taken);
  }
  EQUAL(stats(fd).sent, PACKETS + 1);
}
#endif

const struct test freebsd_router_tests[] = {
#ifdef __FreeBSD__
    {"FreeBSD: transit by a second source route", second_source_route, V4 | OWN_NETWORK},
    {"FreeBSD: transit by source route from link-local", source_route_from_link_local, V4},
    {"FreeBSD: transit past IP_RSVP_ON", rsvp_with_options_ignored, V4 | OWN_NETWORK},
    {"FreeBSD: transit to another FIB's address", other_fib_with_options_ignored, V4 | OWN_NETWORK},
    {"FreeBSD: transit with MLD's alert before another", second_alert, V6},
    {"FreeBSD: transit to a link-local address", to_link_local, V6},
    {"FreeBSD: transit of changed multicast, to the next socket", changed_multicast, BOTH},
    {"FreeBSD: pf translates all held packets of a new flow", one_new_connection, V4 | OWN_NETWORK},
    {"FreeBSD: a held packet keeps pf's tag", pf_tag_survives, BOTH | OWN_NETWORK},
    {"FreeBSD: pf is unloaded during a hold", pf_unloaded, V4 | NO_NETWORK},
    {"FreeBSD: a long queue is released without loss", released_at_once, V4 | OWN_NETWORK},
    {"FreeBSD: batched sends wait for a full link, in order", full_link, BOTH | OWN_NETWORK},
#endif
    {0}};
