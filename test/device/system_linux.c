// The test network on Linux: two namespaces, veth, ip(8) and nft(8).
#define _GNU_SOURCE
#include "harness.h"

#ifdef __linux__
#include <arpa/inet.h>
#include <linux/capability.h>
#include <linux/if.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <pthread.h>
#include <sched.h>
#include <sys/syscall.h>

// <net/if.h> clashes with the kernel's headers above.
unsigned if_nametoindex(const char* name);

static int wires[2];
static cpu_set_t all_cpus;

static FILE* command_open(const char* command) {
  FILE* input = popen(command, "w");
  CHECK(input);
  return input;
}

static void sysctl_set(const char* name, const char* value) {
  char path[128];
  snprintf(path, sizeof(path), "/proc/sys/net/%s", name);
  int fd = open(path, O_WRONLY);
  CHECK(fd >= 0 && write(fd, value, strlen(value)) > 0);
  close(fd);
}

static int namespace_create(void) {
  CHECK(unshare(CLONE_NEWNET) == 0);
  int fd = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC);
  CHECK(fd >= 0);
  return fd;
}

static int wire_open(const char* name) {
  int fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), room = 16 << 20, on = 1;
  struct sockaddr_ll link = {.sll_family = AF_PACKET,
                             .sll_protocol = htons(ETH_P_ALL),
                             .sll_ifindex = (int)if_nametoindex(name)};
  CHECK(fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room)) == 0);
  CHECK(setsockopt(fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof(on)) == 0);
  CHECK(bind(fd, (struct sockaddr*)&link, sizeof(link)) == 0);
  return fd;
}

static void router_configure(void) {
  FILE* ip = command_open("ip -batch -");
  fputs("link set lo up\nlink set ra up\nlink set rb up\n", ip);
  for (int version = 4; version <= 6; version += 2) {
    int prefix = version == 4 ? 24 : 64;
    const char* neighbour = "neigh add %s dev %s lladdr 02:00:00:00:%s\n";
    fprintf(ip, "address add %s/%d dev ra\n", address_text(ROUTER_A, version), prefix);
    fprintf(ip, "address add %s/%d dev rb\n", address_text(ROUTER_B, version), prefix);
    fprintf(ip, neighbour, address_text(HOST_A, version), "ra", "00:02");
    fprintf(ip, neighbour, address_text(HOST_B, version), "rb", "01:02");
    fprintf(ip, neighbour, address_text(GATEWAY, version), "rb", "01:09");
    fprintf(ip, "route add %s via %s\n", address_text(BEYOND, version),
            address_text(GATEWAY, version));
  }
  fputs("neigh add fe80::9 dev rb lladdr 02:00:00:00:01:09\n", ip);
  EQUAL(pclose(ip), 0);
}

static bool addresses_are_usable(void) {
  for (enum address which = ROUTER_A; which <= ROUTER_B; which += ROUTER_B - ROUTER_A) {
    struct sockaddr_in6 own = {.sin6_family = AF_INET6};
    int fd = socket(AF_INET6, SOCK_DGRAM, 0);
    inet_pton(AF_INET6, address_text(which, 6), &own.sin6_addr);
    int result = bind(fd, (struct sockaddr*)&own, sizeof(own));
    close(fd);
    if (result != 0) return false;
  }
  return true;
}

static void cpu_leave(void) { CHECK(sched_setaffinity(0, sizeof(all_cpus), &all_cpus) == 0); }

// Frames keep their order only within one CPU's backlog, and settle() relies on that order.
// Children may use every CPU, so that they still race the test.
static void cpu_keep(void) {
  cpu_set_t one;
  CPU_ZERO(&one);
  CPU_SET(sched_getcpu(), &one);
  CHECK(sched_getaffinity(0, sizeof(all_cpus), &all_cpus) == 0);
  CHECK(sched_setaffinity(0, sizeof(one), &one) == 0);
  EQUAL(pthread_atfork(NULL, NULL, cpu_leave), 0);
}

void network_enter(void) {
  cpu_keep();
  int router = namespace_create();
  sysctl_set("ipv6/conf/default/accept_dad", "0");
  sysctl_set("ipv4/conf/all/rp_filter", "0");
  sysctl_set("ipv4/conf/default/rp_filter", "0");
  sysctl_set("ipv4/conf/all/accept_source_route", "1");
  sysctl_set("ipv4/conf/default/accept_source_route", "1");
  sysctl_set("ipv4/icmp_ratemask", "0");
  sysctl_set("ipv6/icmp/ratelimit", "0");
  forwarding_set(true);

  // The packet sockets keep this one.
  close(namespace_create());
  sysctl_set("ipv6/conf/default/disable_ipv6", "1");
  FILE* ip = command_open("ip -batch -");
  for (enum wire wire = A; wire <= B; wire++) {
    int mtu = wire == A ? 1500 : MTU_B;
    fprintf(ip,
            "link add name far%d up mtu %d type veth peer name %s mtu %d "
            "address 02:00:00:00:0%d:01 netns /proc/%d/fd/%d\n",
            wire, mtu, LINK_NAME(wire), mtu, wire, getpid(), router);
  }
  EQUAL(pclose(ip), 0);
  wires[A] = wire_open("far0");
  wires[B] = wire_open("far1");

  CHECK(setns(router, CLONE_NEWNET) == 0);
  close(router);
  router_configure();
  // Worker threads finish what ip(8) began. Until one has seen a link's carrier, the link drops
  // what is written to it, and the write still succeeds.
  EVENTUALLY(addresses_are_usable() && probe_reaches(A) && probe_reaches(B));
  settle(NULL, NULL);
}

int wire_fd(enum wire wire) { return wires[wire]; }

void wire_write(enum wire wire, const uint8_t* frame, size_t size) {
  ssize_t written;
  // Frames in a backlog count against the send buffer, which so keeps the backlog from overflowing.
  while ((written = write(wires[wire], frame, size)) < 0 && errno == EAGAIN)
    CHECK(poll_for(wires[wire], POLLOUT, PATIENCE_MS));
  // Frames are lost on a wire that a test has cut.
  CHECK(written > 0 || errno == ENOBUFS || errno == ENETDOWN || errno == ENXIO);
}

size_t wire_read(enum wire wire, uint8_t* frame) {
  ssize_t size = read(wires[wire], frame, FRAME_MAX);
  CHECK(size > 0 || errno == EAGAIN);
  return size > 0 ? (size_t)size : 0;
}

void link_set_up(enum wire wire, bool up) {
  struct ifreq request = {.ifr_flags = up ? IFF_UP | IFF_MULTICAST : IFF_MULTICAST};
  int fd = track(socket(AF_INET, SOCK_DGRAM, 0));
  strcpy(request.ifr_name, LINK_NAME(wire));
  CHECK(ioctl(fd, SIOCSIFFLAGS, &request) == 0);
  release(fd);
}

void link_remove(enum wire wire) { link_delete(LINK_NAME(wire)); }

void link_add(const char* name) {
  FILE* ip = command_open("ip -batch -");
  fprintf(ip, "link add name %s up type veth\n", name);
  EQUAL(pclose(ip), 0);
}

void link_delete(const char* name) {
  FILE* ip = command_open("ip -batch -");
  fprintf(ip, "link delete %s\n", name);
  EQUAL(pclose(ip), 0);
}

// Before 6.2, only a link that is down can be renamed.
void link_rename(const char* from, const char* to) {
  FILE* ip = command_open("ip -batch -");
  fprintf(ip, "link set %1$s down\nlink set %1$s name %2$s\nlink set %2$s up\n", from, to);
  EQUAL(pclose(ip), 0);
}

// The link's flag shows only what an administrator has asked for.
bool link_takes_all_multicast(const char* name) {
  char command[128];
  snprintf(command, sizeof(command), "ip -details link show %s | grep -q 'allmulti [1-9]'", name);
  return system(command) == 0;
}

void forwarding_set(bool on) {
  sysctl_set("ipv4/ip_forward", on ? "1" : "0");
  sysctl_set("ipv6/conf/all/forwarding", on ? "1" : "0");
}

void firewall_enable(void) {
  static bool enabled;
  if (enabled) return;
  enabled = true;
  FILE* nft = command_open("nft -f -");
  fprintf(nft,
          "table inet test {\n"
          "  chain pre { type filter hook prerouting priority 0\n"
          "    udp dport %1$d ip dscp cs1 drop; udp dport %1$d ip dscp set cs1\n"
          "    udp dport %1$d ip6 dscp cs1 drop; udp dport %1$d ip6 dscp set cs1\n"
          "    udp dport %2$d drop; udp dport %4$d meta mark set 1; }\n"
          "  chain through { type filter hook forward priority 0; udp dport %3$d drop; }\n"
          "  chain out { type filter hook output priority 0; udp dport %3$d drop; }\n"
          "  chain in { type filter hook input priority 0; meta l4proto %5$d drop; }\n"
          "}\n",
          PORT_ONCE, PORT_DENY_IN, PORT_DENY_OUT, PORT_VIA_GATEWAY, PROTOCOL_DENY_LOCAL);
  EQUAL(pclose(nft), 0);
  for (int version = 4; version <= 6; version += 2) {
    FILE* ip = command_open(version == 4 ? "ip -4 -batch -" : "ip -6 -batch -");
    fprintf(ip, "route add default via %s table 1\nrule add fwmark 1 table 1\n",
            address_text(GATEWAY, version));
    EQUAL(pclose(ip), 0);
  }
}

void privilege_lose(void) {
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct none[2] = {{0}};
  CHECK(syscall(SYS_capset, &header, none) == 0);
}

int module_load(const char* path) {
  int fd = track(open(path, O_RDONLY));
  int result = (int)syscall(SYS_finit_module, fd, "", 0);
  release(fd);
  return result;
}

int module_unload(void) { return (int)syscall(SYS_delete_module, "ipoption", O_NONBLOCK); }
#endif
