// What only FreeBSD has, or does in a way of its own.
#include "harness.h"

#ifdef __FreeBSD__
// clang-format off
#include <sys/param.h>
#include <sys/event.h>
#include <sys/module.h>
#include <sys/sysctl.h>
#include <net/if.h>
#include <net/ethernet.h>
#include <net/if_bridgevar.h>
#include <netinet/in.h>
// clang-format on

#include "system_freebsd.h"

static int event_wait(int queue, struct kevent* event, int seconds) {
  return kevent(queue, NULL, 0, event, 1, &(struct timespec){seconds, 0});
}

static void kqueue_events(void) {
  int fd = OPEN(), queue = track(kqueue());
  struct kevent event;
  EV_SET(&event, fd, EVFILT_WRITE, EV_ADD | EV_ONESHOT, 0, 0, NULL);
  CHECK(kevent(queue, &event, 1, &event, 1, NULL) == 1 && !(event.flags & EV_ERROR));
  EV_SET(&event, fd, EVFILT_VNODE, EV_ADD, 0, 0, NULL);
  FAILS(kevent(queue, &event, 1, NULL, 0, NULL), EINVAL);
  EV_SET(&event, fd, EVFILT_READ, EV_ADD, 0, 0, NULL);
  CHECK(kevent(queue, &event, 1, NULL, 0, NULL) == 0);
  EQUAL(event_wait(queue, &event, 0), 0);

  transmit(A, PACKET());
  EQUAL(event_wait(queue, &event, PATIENCE_MS / 1000), 1);
  EQUAL(event_wait(queue, &event, 0), 1);
  EQUAL(event.data, take(fd)->record.size);
  EQUAL(event_wait(queue, &event, 0), 0);
  CHECK(configure(fd, CONFIG(.flags = IPOPTION_F_WAKE_EXPIRED, .hold_ms = 1)) == 0);
  CHECK(event_wait(queue, &event, PATIENCE_MS / 1000) == 1 && event.data == 0);
  CHECK(!take_if_any(fd) && event_wait(queue, &event, 0) == 0);
  await(B);
  CHECK(ioctl(fd, IPOPTION_IOC_SHUTDOWN) == 0);
  CHECK(event_wait(queue, &event, 0) == 1 && (event.flags & EV_EOF));
  release(fd);
  EQUAL(event_wait(queue, &event, 0), 0);
}

static void refusals(void) {
  int fd = OPEN();
  struct packet *packet = PACKET(), *malformed = PACKET(.options = BYTES("\x1e\x09xy"));
  struct ipoption_send request = {
      .data = (uintptr_t)packet->data, .length = (uint32_t)packet->length, .mark = 1};
  FAILS(ioctl(fd, IPOPTION_IOC_SEND, &request), EOPNOTSUPP);
  FAILS(send_packet(fd, packet, DEFAULT, link_index(A)), ENETUNREACH);
  FAILS(send_packet(fd, malformed, DEFAULT, 0), EBADMSG);
  transmit(A, packet);
  struct packet* held = take(fd);
  FAILS(replace(fd, held, malformed), EBADMSG);
  FAILS(replace(fd, held, PACKET(.from = LOOPBACK)), EBADMSG);
}

static void hop_by_hop(void) {
  int fd = OPEN(.flags = IPOPTION_F_RECVLOCAL, .protocol = UDP);
  // An unknown option that asks for an error is processed after the verdict.
  transmit(A, PACKET(.options = BYTES("\x9e\x02xy")));
  reinject(fd, take(fd));
  struct packet* error = await(A);
  EQUAL(error->data[payload_at(error)], 4);
  // The alert value of MLD makes a packet the router's own, also when it is put in later.
  transmit(A, PACKET(.options = alert(0)));
  EQUAL(take(fd)->record.direction, IPOPTION_IN);
  transmit(A, PACKET());
  CHECK(replace(fd, take(fd), PACKET(.options = alert(0))) == 0);
  EQUAL(take(fd)->record.direction, IPOPTION_IN);
  struct packets* out;
  settle(NULL, &out);
  EQUAL(out->count, 0);
}

static void long_headers(void) {
  // A header that is set on a socket gets an mbuf of its own.
  static const char header[304] = "\0\x25\x05\x02\0\x01\x1e\xfe";
  int fd = OPEN(.flags = IPOPTION_F_RSVP | IPOPTION_F_RECVLOCAL);
  int raw = track(socket(AF_INET6, SOCK_RAW, RSVP));
  struct sockaddr_in6 peer = {.sin6_len = sizeof(peer), .sin6_family = AF_INET6};
  memcpy(&peer.sin6_addr, address(HOST_B), 16);
  CHECK(setsockopt(raw, IPPROTO_IPV6, IPV6_HOPOPTS, header, sizeof(header)) == 0);
  EQUAL(sendto(raw, "path", 4, 0, (struct sockaddr*)&peer, sizeof(peer)), 4);
  SAME(take(fd), await(B));
}

static void address_added(void) {
  int fd = OPEN();
  transmit(A, PACKET(.to = FAR, .protocol = ICMP));
  struct packet* held = take(fd);
  addresses_add("rb", FAR);
  reinject(fd, held);
  struct packet* reply = await(A);
  EQUAL(reply->data[payload_at(reply)], family == 4 ? 0 : 129);
}

static void options_ignored(void) {
  sysctl_set("net.inet.ip.process_options", 0);
  int fd = OPEN();
  struct packet* packet = PACKET(.options = RECORD_ROUTE);
  transmit(A, packet);
  reinject(fd, take(fd));
  SAME(await(B), forwarded(packet));
}

static void renamed(void) {
  int fd = OPEN();
  transmit(A, PACKET());
  struct packet* held = take(fd);
  link_rename("ra", "rc");
  EQUAL(stats(fd).pending, 1);
  reinject(fd, held);
  SAME(await(B), forwarded(held));
}

static void bridged(void) {
  if (modfind("if_bridge") < 0) skip("if_bridge is not loaded");
  struct ifreq bridge = {.ifr_name = "bridge"};
  link_control(AF_INET, SIOCIFCREATE2, &bridge);
  for (enum wire wire = A; wire <= B; wire++) {
    struct ifbreq member = {0};
    struct ifdrv add = {.ifd_cmd = BRDGADD, .ifd_len = sizeof(member), .ifd_data = &member};
    struct ifreq link = {0};
    strcpy(add.ifd_name, bridge.ifr_name);
    strcpy(member.ifbr_ifsname, strcpy(link.ifr_name, LINK_NAME(wire)));
    addresses_remove(LINK_NAME(wire), wire == A ? ROUTER_A : ROUTER_B);
    link.ifr_mtu = 1500;
    link_control(AF_INET, SIOCSIFMTU, &link);
    link_address_set(LINK_NAME(wire), wire, 7);
    link_control(AF_INET, SIOCSDRVSPEC, &add);
  }
  link_address_set(bridge.ifr_name, A, 1);
  addresses_add(bridge.ifr_name, ROUTER_A);
  addresses_add(bridge.ifr_name, ROUTER_B);
  neighbour_add(bridge.ifr_name, B, HOST_B);
  sysctl_set("net.link.bridge.pfil_member", 1);
  sysctl_set("net.link.bridge.pfil_bridge", 1);

  int fd = OPEN(.flags = IPOPTION_F_RECVLOCAL, .protocol = UDP);
  struct packet* packet = PACKET();
  transmit_to_host(packet);
  SAME(await(B), packet);
  transmit(A, packet);
  struct packet* held = take(fd);
  EQUAL(held->record.ifindex, if_nametoindex(bridge.ifr_name));
  reinject(fd, held);
  SAME(await(B), forwarded(packet));
  EQUAL(stats(fd).seen, 1);
}

static void jail_budget(void) {
  u_long limit;
  size_t size = sizeof(limit);
  CHECK(sysctlbyname("net.ipoption.jail_bytes", &limit, &size, NULL, 0) == 0);
  if (limit > 256 << 20) skip("net.ipoption.jail_bytes is too large to fill");
  struct ipoption_config config = CONFIG(.flags = IPOPTION_F_COPY, .queue_bytes = 1 << 30);
  int sockets[64];
  for (size_t i = 0; i < COUNT(sockets); i++) sockets[i] = open_with(config);
  for (u_long sent = 0; !stats(sockets[0]).queue_full; sent += 50) {
    CHECK(sent < limit / 1000);
    for (int i = 0; i < 50; i++) transmit(A, PACKET(.size = 1000));
    EQUAL(arrivals()->count, 50);
  }
  uint64_t pinned = 0;
  for (size_t i = 0; i < COUNT(sockets); i++) pinned += stats(sockets[i]).pending_bytes;
  CHECK(pinned <= limit && pinned > limit - 8192);
  release(sockets[1]);
  uint64_t before = stats(sockets[0]).pending;
  transmit(A, PACKET());
  EVENTUALLY(stats(sockets[0]).pending > before);
}

// The input firewall drops DSCP 16, so such a replacement leaves only if it is in the same flow.
static bool leaves_unfiltered(int fd, size_t changed_at) {
  struct packet *held = take(fd), *changed = packet_from(held->data, held->length);
  changed->data[family == 4 ? 1 : 0] |= family == 4 ? 0x40 : 0x04;
  changed->data[payload_at(changed) + changed_at] ^= 1;
  CHECK(replace(fd, held, changed) == 0);
  return arrivals()->count;
}

static void flows(void) {
  enum { DCCP = 33, GRE = 47 };
  const int icmp = family == 4 ? ICMP : ICMP6, unreachable = family == 4 ? 3 : 1;
  // The first byte behind the IP headers, the byte that is changed, and whether the flow stays.
  const int cases[][4] = {{DCCP, 0, 3, false},   {DCCP, 0, 4, true},
                          {GRE, 0x20, 7, false}, {GRE, 0x20, 8, true},
                          {icmp, 128, 31, true}, {icmp, unreachable, 31, false}};
  firewall_enable();
  int fd = OPEN();
  for (size_t i = 0; i < COUNT(cases); i++) {
    struct packet* packet = PACKET(.protocol = cases[i][0]);
    packet->data[payload_at(packet)] = (uint8_t)cases[i][1];
    seal(packet);
    transmit(A, packet);
    EQUAL(leaves_unfiltered(fd, cases[i][2]), cases[i][3]);
  }
  // What pf has reassembled spans mbufs.
  pf_enable("scrub in all fragment reassemble\npass allow-opts no state\n");
  transmit_all(fragment(PACKET(.protocol = icmp, .size = 6000), 1280));
  CHECK(leaves_unfiltered(fd, 5000));
}

// The new destination is on the link that the packet came from, which would earn a redirect.
static void pf_translation(void) {
  pf_enable(
      "rdr on ra inet proto udp to port 80 -> 192.0.2.2\n"
      "nat on rb inet proto udp to port 81 -> 198.51.100.1 static-port\n"
      "pass allow-opts\n");
  int fd = OPEN(.flags = IPOPTION_F_RECVLOCAL);
  struct packets *on_a, *on_b;
  transmit(A, PACKET(.port = 80));
  struct packet* held = take(fd);
  CHECK(memcmp(held->data + 16, address(HOST_A), 4) == 0 && checksums_valid(held));
  reinject(fd, held);
  settle(&on_a, &on_b);
  EQUAL(on_a->count, 1);
  SAME(on_a->item[0], forwarded(held));

  transmit(A, PACKET(.port = 81));
  reinject(fd, take(fd));
  CHECK(memcmp(await(B)->data + 12, address(ROUTER_B), 4) == 0);
  EQUAL(stats(fd).seen, 2);

  transmit(A, PACKET(.to = HOST_A));
  reinject(fd, take(fd));
  settle(&on_a, &on_b);
  EQUAL(on_a->count, 2);
}

static void pf_reassembly(void) {
  pf_enable("scrub in all fragment reassemble\npass allow-opts\n");
  struct packet* message = PACKET(.protocol = RSVP, .size = 4000);
  transmit_all(fragment(message, 1280));
  struct packet* without = defragment(arrivals());

  int fd = OPEN(.flags = IPOPTION_F_RSVP);
  transmit_all(fragment(message, 1280));
  struct packet* held = take(fd);
  SAME(held, message);
  reinject(fd, held);
  SAME(defragment(arrivals()), without);

  struct packet* changed[] = {PACKET(.protocol = RSVP, .size = 6000),
                              PACKET(.protocol = RSVP, .size = 4, .options = NO_OPTIONS)};
  for (size_t i = 0; i < COUNT(changed); i++) {
    transmit_all(fragment(PACKET(.protocol = RSVP, .size = 4000), 1280));
    CHECK(replace(fd, take(fd), changed[i]) == 0);
    SAME(i ? await(B) : defragment(arrivals()), forwarded(changed[i]));
  }
}
#endif

const struct test freebsd_tests[] = {
#ifdef __FreeBSD__
    {"FreeBSD: kqueue reports records, expiry and shutdown", kqueue_events, V4},
    {"FreeBSD: marks, interfaces off the route and malformed options are refused", refusals, BOTH},
    {"FreeBSD: hop-by-hop options are processed after the verdict", hop_by_hop, V6},
    {"FreeBSD: long headers that span mbufs", long_headers, V6 | OWN_NETWORK},
    {"FreeBSD: the sockets of a jail share one budget", jail_budget, V4},
    {"FreeBSD: a destination becomes the node's own during a hold", address_added,
     BOTH | OWN_NETWORK},
    {"FreeBSD: with process_options=0", options_ignored, V4 | OWN_NETWORK},
    {"FreeBSD: renaming an interface evicts nothing", renamed, V4 | OWN_NETWORK},
    {"FreeBSD: a filtering bridge's packets are left alone", bridged, V4 | OWN_NETWORK},
    {"FreeBSD: a replacement in another flow meets the firewall again", flows, BOTH | OWN_NETWORK},
    {"FreeBSD: pf translates once, and causes no redirect", pf_translation, V4 | OWN_NETWORK},
    {"FreeBSD: what pf has reassembled can be held and changed", pf_reassembly, BOTH | OWN_NETWORK},
#endif
    {0}};
