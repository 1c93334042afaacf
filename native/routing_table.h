// Asks route netlink for routes, links and addresses, and reads its notifications.
#pragma once

#include <set>
#include <vector>

#include "netlink/socket.h"

namespace ipoption::routing {

using netlink::Buffer;
using netlink::Netlink;

// Addresses have 4 or 16 bytes, or none where the kernel names none.
struct Route {
  uint32_t ifindex = 0;  // 0 if there is no route
  uint32_t mtu = 0;      // 0 if it is the link's
  bool local = false;
  Buffer gateway;
  Buffer source;
};

struct Address {
  Buffer bytes;
  uint8_t prefix_length;
};

struct Link {
  uint32_t ifindex = 0;
  uint32_t mtu = 0;
  bool up = false;
  std::string name;
  std::vector<Address> addresses;
};

// `zone` is the link that the packet must leave by, or 0. `mark` is its firewall mark.
Status FindRoute(Netlink& kernel, netlink::Bytes destination, uint32_t zone, uint32_t mark,
                 Route& route);
// Without its addresses. The index stays 0 if there is no such link.
Status FindLink(Netlink& kernel, uint32_t ifindex, Link& link);
// In the order of their indexes.
Status ListLinks(Netlink& kernel, std::vector<Link>& links);

// For each kind of change, the links that it concerns. The set {0} means any link.
struct Changes {
  std::set<uint32_t> links, addresses, routes;
};

Status Subscribe(Netlink& kernel);
// Also discards what has not been read.
void Unsubscribe(Netlink& kernel);
Changes ReadChanges(Netlink& kernel);

}  // namespace ipoption::routing
