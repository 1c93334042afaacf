// Where FreeBSD's route netlink differs from Linux's: what a query needs, and what a reply lacks.
#pragma once

#include "routing_table.h"

namespace ipoption::routing::freebsd {

// Whether it is a link-local IPv6 multicast address, to which the routing table has no route.
bool IsLinkGroup(netlink::Bytes destination);

// The destination as the routing table has it, with the zone embedded in a link-local address.
Buffer TableKey(netlink::Bytes destination, uint32_t zone);

// The number of the process's routing table, which its sockets also use to send.
uint32_t Fib();

// Sets `source` and `local`, which netlink omits, by connecting a UDP socket. Sends nothing.
void AddSource(netlink::Bytes destination, uint32_t zone, bool host_route, Route& route);

// Netlink does not report an overflow, so this guesses from the `bytes` that were waiting.
bool MayHaveOverflowed(int fd, size_t bytes);

}  // namespace ipoption::routing::freebsd
