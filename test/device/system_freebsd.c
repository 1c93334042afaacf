// The test network on FreeBSD: a VNET jail in a VNET jail, epair(4), bpf(4) and ipfw(8).
#include "harness.h"

#ifdef __FreeBSD__
// clang-format off
#include <sys/param.h>
#include <sys/jail.h>
#include <sys/linker.h>
#include <sys/module.h>
#include <sys/sysctl.h>
#include <sys/uio.h>
#include <net/if.h>
#include <net/bpf.h>
#include <net/if_dl.h>
#include <net/if_types.h>
#include <net/route.h>
#include <netinet/in.h>
#include <netinet/in_var.h>
#include <netinet6/in6_var.h>
#include <netinet6/nd6.h>
#include <arpa/inet.h>
// clang-format on

#include "system_freebsd.h"

enum { BPF_SIZE = 512 << 10 };

static struct {
  int fd;
  size_t at, size;
  uint8_t buffer[BPF_SIZE];
} wires[2];

void sysctl_set(const char* name, int value) {
  CHECK(sysctlbyname(name, NULL, NULL, &value, sizeof(value)) == 0);
}

void link_control(int address_family, unsigned long command, void* request) {
  int fd = socket(address_family, SOCK_DGRAM, 0);
  if (ioctl(fd, command, request) != 0)
    fail(__FILE__, __LINE__, "ioctl %#lx: errno %d", command, errno);
  close(fd);
}

void link_raise(const char* name, bool up) {
  struct ifreq request = {0};
  strcpy(request.ifr_name, name);
  link_control(AF_INET, SIOCGIFFLAGS, &request);
  request.ifr_flags = (short)(up ? request.ifr_flags | IFF_UP : request.ifr_flags & ~IFF_UP);
  link_control(AF_INET, SIOCSIFFLAGS, &request);
}

// Runs a program with one more argument: a file that holds the input.
static void command_run(char* const arguments[], const char* input) {
  char path[] = "/tmp/ipoption.XXXXXX";
  char* line[8] = {0};
  int fd = mkstemp(path), status = -1;
  size_t count = 0;
  CHECK(fd >= 0 && write(fd, input, strlen(input)) >= 0 && close(fd) == 0);
  for (; arguments[count]; count++) line[count] = arguments[count];
  line[count] = path;
  pid_t child = fork();
  if (child == 0) {
    execv(line[0], line);
    _exit(127);
  }
  waitpid(child, &status, 0);
  unlink(path);
  EQUAL(status, 0);
}

// The jail lasts as long as its processes.
static int jail_enter(int children, int vnet) {
  struct iovec parameters[] = {{"path", 5},          {"/", 2},
                               {"vnet", 5},          {&vnet, sizeof(vnet)},
                               {"children.max", 13}, {&children, sizeof(children)}};
  int id = jail_set(parameters, COUNT(parameters), JAIL_CREATE | JAIL_ATTACH);
  CHECK(id > 0);
  return id;
}

static void wire_create(enum wire wire) {
  struct ifreq far = {.ifr_name = "epair"}, near;
  u_int size = BPF_SIZE, on = 1, direction = BPF_D_IN;
  link_control(AF_INET, SIOCIFCREATE2, &far);
  near = far;
  near.ifr_name[strlen(near.ifr_name) - 1] = 'b';
  near.ifr_data = (caddr_t)LINK_NAME(wire);
  link_control(AF_INET, SIOCSIFNAME, &near);
  link_raise(far.ifr_name, true);

  int fd = wires[wire].fd = open("/dev/bpf", O_RDWR | O_NONBLOCK | O_CLOEXEC);
  CHECK(fd >= 0 && ioctl(fd, BIOCSBLEN, &size) == 0 && size == BPF_SIZE);
  CHECK(ioctl(fd, BIOCSETIF, &far) == 0 && ioctl(fd, BIOCIMMEDIATE, &on) == 0);
  CHECK(ioctl(fd, BIOCSHDRCMPLT, &on) == 0 && ioctl(fd, BIOCSDIRECTION, &direction) == 0);
}

static struct sockaddr_in inet_address(const char* text) {
  return (struct sockaddr_in){
      .sin_len = sizeof(struct sockaddr_in), .sin_family = AF_INET, .sin_addr = {inet_addr(text)}};
}

static struct sockaddr_in6 inet6_address(const char* text) {
  struct sockaddr_in6 result = {.sin6_len = sizeof(result), .sin6_family = AF_INET6};
  inet_pton(AF_INET6, text, &result.sin6_addr);
  return result;
}

static void inet6_address_add(const char* name, enum address which) {
  struct in6_aliasreq inet6 = {.ifra_addr = inet6_address(address_text(which, 6)),
                               .ifra_prefixmask = inet6_address("ffff:ffff:ffff:ffff::"),
                               .ifra_lifetime = {.ia6t_vltime = ND6_INFINITE_LIFETIME,
                                                 .ia6t_pltime = ND6_INFINITE_LIFETIME}};
  strcpy(inet6.ifra_name, name);
  link_control(AF_INET6, SIOCAIFADDR_IN6, &inet6);
}

void addresses_add(const char* name, enum address which) {
  struct in_aliasreq inet = {.ifra_addr = inet_address(address_text(which, 4)),
                             .ifra_mask = inet_address("255.255.255.0")};
  strcpy(inet.ifra_name, name);
  link_control(AF_INET, SIOCAIFADDR, &inet);
  if (which != LOOPBACK) inet6_address_add(name, which);
}

void tunnel_address_add(const char* name) {
  struct in_aliasreq inet = {.ifra_addr = inet_address("203.0.113.1"),
                             .ifra_dstaddr = inet_address("203.0.113.2"),
                             .ifra_mask = inet_address("255.255.255.255")};
  strcpy(inet.ifra_name, name);
  link_control(AF_INET, SIOCAIFADDR, &inet);
  inet6_address_add(name, FAR);
}

static void host_route_add(int flags, const void* host, const void* gateway) {
  struct {
    struct rt_msghdr header;
    char addresses[128];
  } message = {.header = {.rtm_version = RTM_VERSION,
                          .rtm_type = RTM_ADD,
                          .rtm_flags = RTF_UP | RTF_HOST | RTF_STATIC | flags,
                          .rtm_addrs = RTA_DST | RTA_GATEWAY}};
  memcpy(message.addresses, host, ((const struct sockaddr*)host)->sa_len);
  memcpy(message.addresses + SA_SIZE(host), gateway, ((const struct sockaddr*)gateway)->sa_len);
  message.header.rtm_msglen = sizeof(message.header) + SA_SIZE(host) + SA_SIZE(gateway);
  int fd = socket(PF_ROUTE, SOCK_RAW, 0);
  CHECK(write(fd, &message, message.header.rtm_msglen) > 0);
  close(fd);
}

void neighbour_add(const char* name, enum wire wire, enum address which) {
  struct sockaddr_in inet = inet_address(address_text(which, 4));
  struct sockaddr_in6 inet6 = inet6_address(address_text(which, 6));
  struct sockaddr_dl link = {
      .sdl_len = sizeof(link),
      .sdl_family = AF_LINK,
      .sdl_index = (u_short)if_nametoindex(name),
      .sdl_type = IFT_ETHER,
      .sdl_alen = 6,
      .sdl_data = {2, 0, 0, 0, (char)wire, (char)(ntohl(inet.sin_addr.s_addr) & 0xff)}};
  if (which == LINK_LOCAL)
    inet6.sin6_scope_id = link.sdl_index;
  else
    host_route_add(RTF_LLDATA, &inet, &link);
  host_route_add(RTF_LLDATA, &inet6, &link);
}

void addresses_remove(const char* name, enum address which) {
  struct ifreq inet = {0};
  struct in6_ifreq inet6 = {.ifr_ifru.ifru_addr = inet6_address(address_text(which, 6))};
  *(struct sockaddr_in*)&inet.ifr_addr = inet_address(address_text(which, 4));
  strcpy(inet.ifr_name, name);
  strcpy(inet6.ifr_name, name);
  link_control(AF_INET, SIOCDIFADDR, &inet);
  link_control(AF_INET6, SIOCDIFADDR_IN6, &inet6);
}

void link_address_set(const char* name, enum wire wire, int last) {
  struct ifreq request = {.ifr_addr = {6, AF_LINK, {2, 0, 0, 0, (char)wire, (char)last}}};
  strcpy(request.ifr_name, name);
  link_control(AF_INET, SIOCSIFLLADDR, &request);
}

// A new VNET's ipfw, if it is loaded, may deny everything.
static void firewall_open(void) {
  if (modfind("ipfw") < 0) return;
  sysctl_set("net.inet.ip.fw.enable", 0);
  sysctl_set("net.inet6.ip6.fw.enable", 0);
}

static void router_configure(void) {
  firewall_open();
  forwarding_set(true);
  sysctl_set("net.inet.ip.sourceroute", 1);
  sysctl_set("net.inet6.ip6.dad_count", 0);
  addresses_add("lo0", LOOPBACK);
  for (enum wire wire = A; wire <= B; wire++) {
    struct ifreq request = {.ifr_mtu = wire == A ? 1500 : MTU_B};
    strcpy(request.ifr_name, LINK_NAME(wire));
    link_control(AF_INET, SIOCSIFMTU, &request);
    link_address_set(LINK_NAME(wire), wire, 1);
    link_set_up(wire, true);
    addresses_add(LINK_NAME(wire), wire == A ? ROUTER_A : ROUTER_B);
  }
  neighbour_add("ra", A, HOST_A);
  neighbour_add("rb", B, HOST_B);
  neighbour_add("rb", B, GATEWAY);
  neighbour_add("rb", B, LINK_LOCAL);
  struct sockaddr_in inet[] = {inet_address(address_text(BEYOND, 4)),
                               inet_address(address_text(GATEWAY, 4))};
  struct sockaddr_in6 inet6[] = {inet6_address(address_text(BEYOND, 6)),
                                 inet6_address(address_text(GATEWAY, 6))};
  host_route_add(RTF_GATEWAY, &inet[0], &inet[1]);
  host_route_add(RTF_GATEWAY, &inet6[0], &inet6[1]);
}

// Only a process outside the router's jail can move interfaces into it, so one stays behind.
void network_enter(void) {
  int channel[2], router, status = -1;
  jail_enter(2, JAIL_SYS_NEW);
  wire_create(A);
  wire_create(B);
  CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, channel) == 0);
  pid_t child = fork();
  CHECK(child >= 0);
  close(channel[child ? 1 : 0]);
  if (child == 0) {
    router = jail_enter(1, JAIL_SYS_NEW);
    CHECK(write(channel[1], &router, sizeof(router)) > 0 && read(channel[1], &router, 1) == 1);
    close(channel[1]);
    router_configure();
    return;
  }
  CHECK(read(channel[0], &router, sizeof(router)) == sizeof(router));
  for (enum wire wire = A; wire <= B; wire++) {
    struct ifreq request = {.ifr_jid = router};
    strcpy(request.ifr_name, LINK_NAME(wire));
    link_control(AF_INET, SIOCSIFVNET, &request);
  }
  CHECK(write(channel[0], "", 1) == 1);
  closefrom(3);
  waitpid(child, &status, 0);
  _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
}

int wire_fd(enum wire wire) { return wires[wire].fd; }

void wire_write(enum wire wire, const uint8_t* frame, size_t size) {
  // Frames are lost on a wire that a test has cut.
  CHECK(write(wires[wire].fd, frame, size) > 0 || errno == ENOBUFS || errno == ENETDOWN ||
        errno == ENXIO);
}

size_t wire_read(enum wire wire, uint8_t* frame) {
  __typeof(wires[0])* w = &wires[wire];
  if (w->at >= w->size) {
    ssize_t size = read(w->fd, w->buffer, BPF_SIZE);
    CHECK(size >= 0 || errno == EAGAIN);
    if (size <= 0) return 0;
    w->size = (size_t)size;
    w->at = 0;
  }
  struct bpf_hdr header;
  memcpy(&header, w->buffer + w->at, sizeof(header));
  CHECK(header.bh_caplen <= FRAME_MAX);
  memcpy(frame, w->buffer + w->at + header.bh_hdrlen, header.bh_caplen);
  w->at += BPF_WORDALIGN(header.bh_hdrlen + header.bh_caplen);
  return header.bh_caplen;
}

void link_set_up(enum wire wire, bool up) { link_raise(LINK_NAME(wire), up); }

void link_remove(enum wire wire) { link_delete(LINK_NAME(wire)); }

void link_add(const char* name) {
  struct ifreq request = {.ifr_name = "epair"};
  link_control(AF_INET, SIOCIFCREATE2, &request);
  link_rename(request.ifr_name, name);
  link_raise(name, true);
}

void link_delete(const char* name) {
  struct ifreq request = {0};
  strcpy(request.ifr_name, name);
  link_control(AF_INET, SIOCIFDESTROY, &request);
}

void link_rename(const char* from, const char* to) {
  struct ifreq request = {.ifr_data = (caddr_t)to};
  strcpy(request.ifr_name, from);
  link_control(AF_INET, SIOCSIFNAME, &request);
}

bool link_takes_all_multicast(const char* name) {
  struct ifreq request = {0};
  strcpy(request.ifr_name, name);
  link_control(AF_INET, SIOCGIFFLAGS, &request);
  return request.ifr_flags & IFF_ALLMULTI;
}

uint64_t link_drops(const char* name) {
  struct if_data data;
  struct ifreq request = {.ifr_data = (caddr_t)&data};
  strcpy(request.ifr_name, name);
  link_control(AF_INET, SIOCGIFDATA, &request);
  return data.ifi_oqdrops;
}

void forwarding_set(bool on) {
  sysctl_set("net.inet.ip.forwarding", on);
  sysctl_set("net.inet6.ip6.forwarding", on);
}

void firewall_enable(void) {
  static bool enabled;
  char rules[512];
  if (modfind("ipfw") < 0) skip("ipfw is not loaded");
  if (enabled) return;
  enabled = true;
  snprintf(rules, sizeof(rules),
           "add deny udp from any to any %1$d in dscp cs1\n"
           "add setdscp cs1 udp from any to any %1$d in\n"
           "add deny udp from any to any %2$d in\n"
           "add deny udp from any to any %3$d out\n"
           "add fwd %5$s udp from any to any %4$d in ip4\n"
           "add fwd %6$s udp from any to any %4$d in ip6\n"
           "add deny %7$d from any to any in\n"
           "add deny all from any to any in dscp cs2\n"
           "add allow all from any to any\n",
           PORT_ONCE, PORT_DENY_IN, PORT_DENY_OUT, PORT_VIA_GATEWAY, address_text(GATEWAY, 4),
           address_text(GATEWAY, 6), PROTOCOL_DENY_LOCAL);
  command_run((char*[]){"/sbin/ipfw", "-q", NULL}, rules);
  sysctl_set("net.inet6.ip6.fw.deny_unknown_exthdrs", 0);
  sysctl_set("net.inet.ip.fw.enable", 1);
  sysctl_set("net.inet6.ip6.fw.enable", 1);
}

void pf_enable(const char* rules) {
  if (modfind("pf") < 0) skip("pf is not loaded");
  command_run((char*[]){"/sbin/pfctl", "-q", "-e", "-f", NULL}, rules);
}

// The root of a jail that shares its parent's network stack has no say in it.
void privilege_lose(void) { jail_enter(0, JAIL_SYS_INHERIT); }

int module_load(const char* path) { return kldload(path) < 0 ? -1 : 0; }

int module_unload(void) { return kldunload(kldfind("ipoption.ko")); }
#endif
