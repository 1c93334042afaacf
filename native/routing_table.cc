#include "routing_table.h"

// The C library's network headers must precede the kernel's.
#include <net/if.h>
#include <netinet/in.h>
#ifdef __FreeBSD__
#include <netlink/netlink_route.h>

#include "routing_freebsd.h"
#else
#include <linux/if.h>
#include <linux/rtnetlink.h>
#endif

#include <map>

#include "backend.h"

namespace ipoption::routing {
namespace {

using netlink::Attributes;
using netlink::Bytes;
using netlink::BytesOf;
using netlink::Find;
using netlink::Message;

// If more links than this have changed at once, the change is reported for all links.
constexpr size_t kNamedLinksMax = 16;

// Policy rules and next-hop objects change routes too. Older kernels have no next-hop objects.
constexpr int kGroups[] = {RTNLGRP_LINK,       RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR,
                           RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE,  RTNLGRP_IPV4_RULE,
                           RTNLGRP_IPV6_RULE,  RTNLGRP_NEXTHOP};

template <typename Header>
Bytes AttributeOf(const Message& message, int type) {
  return Find(message.body.From(sizeof(Header)), type);
}

Buffer AddressIn(Bytes value) {
  return value.size == 4 || value.size == 16 ? Buffer(value.begin(), value.end()) : Buffer();
}

Link ParseLink(const Message& message) {
  auto header = message.body.As<ifinfomsg>();
  Link link;
  link.ifindex = header.ifi_index;
  link.mtu = AttributeOf<ifinfomsg>(message, IFLA_MTU).As<uint32_t>();
  link.up = (header.ifi_flags & IFF_UP) && (header.ifi_flags & IFF_RUNNING);
#ifdef __FreeBSD__
  // Here IFF_RUNNING says nothing of the carrier.
  link.up &= AttributeOf<ifinfomsg>(message, IFLA_OPERSTATE).As<uint8_t>() != IF_OPER_DOWN;
#else
  // A new link has IFF_RUNNING before the kernel has looked at its carrier.
  link.up &= (header.ifi_flags & IFF_LOWER_UP) != 0;
#endif
  link.name = netlink::Text(AttributeOf<ifinfomsg>(message, IFLA_IFNAME));
  return link;
}

bool IsOurOwn(const Link& link) { return link.name.rfind(kReentryLinkPrefix, 0) == 0; }

void AddAddress(const Message& message, std::map<uint32_t, Link>& links) {
  auto header = message.body.As<ifaddrmsg>();
  // On a point-to-point link IFA_ADDRESS is the peer's.
  Buffer bytes = AddressIn(AttributeOf<ifaddrmsg>(message, IFA_LOCAL));
  if (bytes.empty()) bytes = AddressIn(AttributeOf<ifaddrmsg>(message, IFA_ADDRESS));
  uint32_t flags = header.ifa_flags | AttributeOf<ifaddrmsg>(message, IFA_FLAGS).As<uint32_t>();
  auto link = links.find(header.ifa_index);
  if (link == links.end() || bytes.empty() || (flags & IFA_F_DADFAILED)) return;
  link->second.addresses.push_back({std::move(bytes), header.ifa_prefixlen});
}

// The answers for no route, and for routes of the types unreachable, prohibit, blackhole and throw.
bool MeansNoRoute(int error) {
  for (int known : {ENETUNREACH, ESRCH, ENODEV, EHOSTUNREACH, EACCES, EINVAL, EAGAIN}) {
    if (error == known) return true;
  }
  return false;
}

void Note(std::set<uint32_t>& links, uint32_t ifindex) {
  if (links.count(0)) return;
  links.insert(ifindex);
  if (!ifindex || links.size() > kNamedLinksMax) links = {0};
}

// The kernel removes IPv4 routes together with their link or source address, and sends no
// notification for them. So those changes count as route changes too.
void Note(Changes& changes, const Message& message) {
  switch (message.type) {
    case RTM_NEWLINK:
    case RTM_DELLINK: {
      Link link = ParseLink(message);
      if (IsOurOwn(link)) break;
      Note(changes.links, link.ifindex);
      if (!link.up) Note(changes.routes, link.ifindex);
      break;
    }
    case RTM_DELADDR:
      Note(changes.routes, message.body.As<ifaddrmsg>().ifa_index);
      [[fallthrough]];
    case RTM_NEWADDR:
#ifdef __FreeBSD__
      // FreeBSD does not announce the routes that a new address brings either.
      Note(changes.routes, message.body.As<ifaddrmsg>().ifa_index);
#endif
      Note(changes.addresses, message.body.As<ifaddrmsg>().ifa_index);
      break;
    case RTM_NEWROUTE:
    case RTM_DELROUTE:
      Note(changes.routes, AttributeOf<rtmsg>(message, RTA_OIF).As<uint32_t>());
      break;
    default:
      Note(changes.routes, 0);
  }
}

}  // namespace

Status FindRoute(Netlink& kernel, Bytes destination, uint32_t zone, [[maybe_unused]] uint32_t mark,
                 Route& route) {
  rtmsg header = {};
  header.rtm_family = destination.size == 4 ? AF_INET : AF_INET6;
  header.rtm_dst_len = 8 * destination.size;
  Attributes attributes;
#ifdef __FreeBSD__
  if (zone && freebsd::IsLinkGroup(destination)) {
    route.ifindex = zone;
    freebsd::AddSource(destination, zone, false, route);
    return {};
  }
  attributes.Add(RTA_DST, freebsd::TableKey(destination, zone));
  attributes.Add(RTA_TABLE, BytesOf(freebsd::Fib()));
#else
  attributes.Add(RTA_DST, destination);
  if (zone) attributes.Add(RTA_OIF, BytesOf(zone));
  if (mark) attributes.Add(RTA_MARK, BytesOf(mark));
#endif

  int error =
      kernel.Ask(RTM_GETROUTE, NLM_F_ACK, BytesOf(header), attributes, [&](const Message& answer) {
        auto attribute = [&](int type) { return AttributeOf<rtmsg>(answer, type); };
        int type = answer.body.As<rtmsg>().rtm_type;
        if (type == RTN_UNREACHABLE || type == RTN_PROHIBIT || type == RTN_BLACKHOLE) return;
        route.ifindex = attribute(RTA_OIF).As<uint32_t>();
        route.mtu = Find(attribute(RTA_METRICS), RTAX_MTU).As<uint32_t>();
#ifdef __FreeBSD__
        bool host_route = answer.body.As<rtmsg>().rtm_dst_len == header.rtm_dst_len;
        freebsd::AddSource(destination, zone, host_route, route);
#else
    route.local = type == RTN_LOCAL || type == RTN_ANYCAST;
    route.source = AddressIn(attribute(RTA_PREFSRC));
#endif
        route.gateway = AddressIn(attribute(RTA_GATEWAY));
        // A gateway of the other family comes in RTA_VIA, behind that family's number.
        if (route.gateway.empty())
          route.gateway = AddressIn(attribute(RTA_VIA).From(sizeof(rtvia)));
      });
  // A kernel without IPv6 has no route to such an address.
  if (MeansNoRoute(error) || (error == EOPNOTSUPP && destination.size == 16)) return {};
  return {error, "sendmsg"};
}

Status FindLink(Netlink& kernel, uint32_t ifindex, Link& link) {
  ifinfomsg header = {};
  header.ifi_index = static_cast<int>(ifindex);
  int error = kernel.Ask(RTM_GETLINK, NLM_F_ACK, BytesOf(header), {},
                         [&](const Message& answer) { link = ParseLink(answer); });
  return {error == ENODEV ? 0 : error, "sendmsg"};
}

Status ListLinks(Netlink& kernel, std::vector<Link>& links) {
  std::map<uint32_t, Link> found;
  auto read = [&](const Message& message) {
    if (message.type == RTM_NEWADDR) return AddAddress(message, found);
    Link link = ParseLink(message);
    if (message.type == RTM_NEWLINK && !IsOurOwn(link)) found[link.ifindex] = link;
  };
  int error = netlink::RetryDump([&] {
    found.clear();
    int first = kernel.Ask(RTM_GETLINK, NLM_F_DUMP, BytesOf(ifinfomsg{}), {}, read);
    if (first && first != EINTR) return first;
    int second = kernel.Ask(RTM_GETADDR, NLM_F_DUMP, BytesOf(ifaddrmsg{}), {}, read);
    return second ? second : first;
  });
  if (error && error != EINTR) return {error, "sendmsg"};
  for (auto& [ifindex, link] : found) links.push_back(std::move(link));
  return {};
}

Status Subscribe(Netlink& kernel) {
  for (int group : kGroups) {
    Status status = kernel.Subscribe(group);
    if (!status.ok() && group != RTNLGRP_NEXTHOP) return status;
  }
  return {};
}

void Unsubscribe(Netlink& kernel) {
  for (int group : kGroups) {
    setsockopt(kernel.fd(), SOL_NETLINK, NETLINK_DROP_MEMBERSHIP, &group, sizeof group);
  }
  ReadChanges(kernel);
}

Changes ReadChanges(Netlink& kernel) {
  Changes changes;
  [[maybe_unused]] size_t bytes = 0;
  bool complete = kernel.ReadNotifications([&](const Message& message) {
    bytes += sizeof(nlmsghdr) + message.body.size;
    Note(changes, message);
  });
#ifdef __FreeBSD__
  complete &= !freebsd::MayHaveOverflowed(kernel.fd(), bytes);
#endif
  // If the kernel has dropped notifications, anything may have changed.
  return complete ? changes : Changes{{0}, {0}, {0}};
}

}  // namespace ipoption::routing
