// What the tests of the device are written with.
//
//      host 192.0.2.2             .1 +--------+ .1         host 198.51.100.2, gateway .9
//   2001:db8:a::2  ------ wire A ----| router |---- wire B ------  2001:db8:b::2, ::9
//                      MTU 1500      +--------+      MTU 1400
//
// A test runs in the router, which is a network namespace or a VNET jail. The hosts exist only as
// frames on the far ends of the wires. The gateway is also fe80::9, and has a route to the address
// BEYOND. Nothing leads to 203.0.113.0/24 or to 2001:db8:c::/48.
#pragma once

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../kernel/include/ipoption.h"

// main.c: running tests. One that fails or skips does not return.

enum { V4 = 1, V6 = 2, BOTH = V4 | V6, OWN_NETWORK = 4, NO_NETWORK = 8 };

struct test {
  const char* name;
  void (*run)(void);
  int flags;
};

extern const struct test abi_tests[], filter_tests[], transit_tests[], fallback_tests[],
    local_tests[], fragment_tests[], send_tests[], lifetime_tests[], stress_tests[], listen_tests[],
    membership_tests[], ifname_tests[], batch_tests[], freebsd_tests[], freebsd_fragment_tests[],
    freebsd_router_tests[], linux_tests[];

enum { PATIENCE_MS = 60000 };

extern int family;  // of this run of the test: 4 or 6
extern int rounds;  // multiplies the length of the stress tests

_Noreturn void fail(const char* file, int line, const char* format, ...)
    __attribute__((format(printf, 3, 4)));
_Noreturn void skip(const char* reason);
void* scratch(size_t size);    // zeroed, and freed after the test
int track(int fd);             // closed after the test
void release(int fd);          // or earlier
pid_t spawn(void);             // fork(); the child is killed after the test, and leaves by _exit()
void join(pid_t child);        // it must exit with 0
void kill_child(pid_t child);  // SIGKILL, and wait
uint64_t now_ms(void);

#define CHECK(condition) \
  ((condition) ? (void)0 : fail(__FILE__, __LINE__, "%s (errno %d)", #condition, errno))
#define EQUAL(actual, expected)                                                      \
  do {                                                                               \
    long long a_ = (long long)(actual), e_ = (long long)(expected);                  \
    if (a_ != e_) fail(__FILE__, __LINE__, "%s is %lld, not %lld", #actual, a_, e_); \
  } while (0)
#define FAILS(call, error) EQUAL((call) < 0 ? errno : 0, error)
#define EVENTUALLY(condition)                                              \
  for (uint64_t end_ = now_ms() + PATIENCE_MS; !(condition); usleep(2000)) \
    if (now_ms() > end_) fail(__FILE__, __LINE__, "never: %s", #condition)
#define SAME(actual, expected) same(__FILE__, __LINE__, actual, expected)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

// packet.c: building packets of the test's family.

enum address {
  DEFAULT,
  HOST_A,
  ROUTER_A,
  HOST_B,
  ROUTER_B,
  GATEWAY,
  FAR,
  GROUP,
  BEYOND,
  LINK_LOCAL,
  LOOPBACK,
  NONE
};
enum { ICMP = 1, IGMP = 2, TCP = 6, UDP = 17, RSVP = 46, ICMP6 = 58 };

struct bytes {
  const char* data;
  size_t size;
};
#define BYTES(text) ((struct bytes){text, sizeof(text) - 1})
#define NO_OPTIONS BYTES("")
#define RECORD_ROUTE BYTES("\x07\x0b\x04\0\0\0\0\0\0\0\0")

struct spec {
  enum address from, to;  // HOST_A, HOST_B
  struct bytes options;   // a router alert; padding is added
  int protocol;           // UDP
  int ttl;                // 64
  int source_port, port;  // 4000, 9
  size_t size;            // of the payload: 32
  bool rtcp, df;
  int unused;  // lets PACKET() have no argument
};

struct packet {
  struct ipoption_record record;  // if it was read from a socket
  int neighbour;                  // if it came off a wire: the last byte of the frame's destination
  size_t length;
  uint8_t* data;
};

struct packets {
  size_t count;
  struct packet* item[512];
};

const char* address_text(enum address which, int family);
const uint8_t* address(enum address which);
size_t address_size(void);
struct bytes alert(int value);
struct bytes experiment(void);  // an option that routers ignore, of type EXPERIMENT
enum { EXPERIMENT = 30 };
int alert_type(void);
struct packet* packet_from(const uint8_t* data, size_t length);
struct packet* build(struct spec spec);
#define PACKET(...) build((struct spec){.unused = 0, __VA_ARGS__})
struct packet* forwarded(const struct packet* packet);  // with its TTL lowered
struct packets* fragment(const struct packet* whole, size_t data_size);
struct packet* defragment(const struct packets* fragments);
size_t payload_at(const struct packet* packet);  // behind the options
int protocol_of(const struct packet* packet);
bool checksums_valid(const struct packet* packet);
void seal(struct packet* packet);  // sets length and checksums
void same(const char* file, int line, const struct packet* actual, const struct packet* expected);

// wire.c: the hosts.

enum wire { A, B };

uint32_t link_index(enum wire wire);
void transmit(enum wire wire, const struct packet* packet);
void transmit_to_host(const struct packet* packet);  // on A, for host B's link address
void transmit_all(const struct packets* packets);    // on A
struct packet* await(enum wire wire);                // the next packet that the router sends there
// Sends a probe, and gives whether this or an earlier one has come out there. Discards the rest.
bool probe_reaches(enum wire wire);
// Waits until the router has dealt with all that it was sent, and gives what came out.
void settle(struct packets** on_a, struct packets** on_b);
struct packets* arrivals(void);  // the same, if nothing may come back on A

// socket.c: the device.

struct want {
  uint32_t flags;  // with no type, and none of RSVP and RTCP: IPOPTION_F_ANY
  int type, other_type, protocol, alert;
  uint32_t ifindex, hold_ms /* PATIENCE_MS */, queue_bytes, rate, burst;
  const char* group;
  int unused;  // lets CONFIG() have no argument
};

struct ipoption_config config_for(struct want want);
#define CONFIG(...) config_for((struct want){.unused = 0, __VA_ARGS__})
int open_device(void);  // non-blocking
int open_with(struct ipoption_config config);
#define OPEN(...) open_with(CONFIG(__VA_ARGS__))
int configure(int fd, struct ipoption_config config);
int poll_for(int fd, int events, int timeout_ms);
struct packet* take(int fd);
struct packet* take_if_any(int fd);
struct packet* take_copy(int fd, int direction, uint32_t ifindex);  // any interface if that is 0
void decide(int fd, const struct packet* packet, uint32_t verdict);
void reinject(int fd, const struct packet* packet);
int replace(int fd, const struct packet* held, const struct packet* replacement);
int send_packet(int fd, const struct packet* packet, enum address next_hop, uint32_t ifindex);
struct ipoption_stats stats(int fd);  // also checks that they add up

// batch.c: verdicts and new packets for one exchange.

struct batch {
  uint8_t* data;
  size_t size;
};

void* batch_add(struct batch* batch, size_t size);  // zeroed
struct ipoption_batch_send* batch_send(struct batch* batch, const struct packet* packet);
int batch_exchange(int fd, const struct batch* batch);  // gives the events, or -1

// multicast.c: routes GROUP from A to B during this test, or skips. Gives the daemon's socket.
int group_route(void);

// system_linux.c and system_freebsd.c: the network, which each system builds in its own way.

// The firewall goes by UDP's destination port.
enum {
  PORT_ONCE = 7001,        // on input, DSCP 8 is dropped, and any other becomes 8
  PORT_DENY_IN = 7002,     // dropped on input, before the routing decision
  PORT_DENY_OUT = 7003,    // dropped when forwarded or sent
  PORT_VIA_GATEWAY = 7004  // on input, is told to go by way of GATEWAY
};
enum { PROTOCOL_DENY_LOCAL = 252 };  // and it drops this protocol on its way to the node
enum { MTU_B = 1400, FRAME_MAX = 1514 };

// Link addresses are 02:00:00:00:<wire>:<last byte of the IP address>.
#define LINK_NAME(wire) ((wire) == A ? "ra" : "rb")

// Returns in the router, perhaps as a child, whose exit status then becomes the process's.
void network_enter(void);
int wire_fd(enum wire wire);
void wire_write(enum wire wire, const uint8_t* frame, size_t size);
size_t wire_read(enum wire wire, uint8_t* frame);  // 0 if there is none
void link_set_up(enum wire wire, bool up);
void link_remove(enum wire wire);
void link_add(const char* name);  // an Ethernet link that is up and leads nowhere
void link_delete(const char* name);
void link_rename(const char* from, const char* to);  // may cost it its addresses
bool link_takes_all_multicast(const char* name);
void forwarding_set(bool on);
void firewall_enable(void);  // or skips
void privilege_lose(void);   // keeps the right to open the device's file
int module_load(const char* path);
int module_unload(void);
