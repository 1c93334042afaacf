#ifdef __FreeBSD__
#include "routing_freebsd.h"

#include <netinet/in.h>
#include <sys/sysctl.h>

namespace ipoption::routing::freebsd {
namespace {

using netlink::Bytes;
using netlink::BytesOf;

union SocketAddress {
  sockaddr_in6 inet6;
  sockaddr_in inet;
  sockaddr any;
};

bool IsScoped(Bytes address) {
  auto inet6 = address.As<in6_addr>();
  return IN6_IS_ADDR_LINKLOCAL(&inet6) || IN6_IS_ADDR_MC_LINKLOCAL(&inet6);
}

bool IsMulticast(Bytes address) {
  return address.size == 4 ? address.data[0] >> 4 == 14 : address.data[0] == 0xff;
}

SocketAddress AddressOf(Bytes address, uint32_t zone, uint16_t port) {
  SocketAddress result = {};
  if (address.size == 4) {
    result.inet = {sizeof result.inet, AF_INET, htons(port), address.As<in_addr>(), {}};
  } else {
    result.inet6 = {sizeof result.inet6,         AF_INET6, htons(port), 0, address.As<in6_addr>(),
                    IsScoped(address) ? zone : 0};
  }
  return result;
}

}  // namespace

bool IsLinkGroup(Bytes destination) { return IsScoped(destination) && IsMulticast(destination); }

Buffer TableKey(Bytes destination, uint32_t zone) {
  Buffer key(destination.begin(), destination.end());
  if (IsScoped(destination)) {
    key[2] = zone >> 8;
    key[3] = zone;
  }
  return key;
}

uint32_t Fib() {
  uint32_t fib = 0;
  size_t size = sizeof fib;
  sysctlbyname("net.my_fibnum", &fib, &size, nullptr, 0);
  return fib;
}

bool MayHaveOverflowed(int fd, size_t bytes) {
  int room = 0;
  socklen_t size = sizeof room;
  getsockopt(fd, SOL_SOCKET, SO_RCVBUF, &room, &size);
  // The kernel also charges each message's overhead to the buffer, so half of it counts as full.
  return bytes > static_cast<size_t>(room) / 2;
}

void AddSource(Bytes destination, uint32_t zone, bool host_route, Route& route) {
  constexpr uint16_t kDiscardPort = 9;
  SocketAddress own = AddressOf(destination, zone, 0);
  SocketAddress peer = AddressOf(destination, zone, kDiscardPort);
  netlink::Fd probe(socket(peer.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  // A local address always has a host route. Other addresses may too, but binding to them fails.
  route.local =
      host_route && !IsMulticast(destination) && bind(probe.get(), &own.any, own.any.sa_len) == 0;

  socklen_t size = sizeof own;
  if (connect(probe.get(), &peer.any, peer.any.sa_len) < 0 ||
      getsockname(probe.get(), &own.any, &size) < 0) {
    return;
  }
  Bytes source = destination.size == 4 ? BytesOf(own.inet.sin_addr) : BytesOf(own.inet6.sin6_addr);
  route.source.assign(source.begin(), source.end());
}

}  // namespace ipoption::routing::freebsd
#endif
