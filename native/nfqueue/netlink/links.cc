#include "links.h"

#include <linux/netconf.h>
#include <linux/rtnetlink.h>
#include <sys/socket.h>

namespace ipoption::nfqueue {
namespace {

bool HasName(const LinkNews& link, const std::string& name) {
  return std::count(link.names.begin(), link.names.end(), name);
}

}  // namespace

Status Links::Open(int family) {
  family_ = family;
  Status status = questions_.Open(NETLINK_ROUTE);
  if (status.ok()) status = news_.Open(NETLINK_ROUTE);
  if (status.ok()) status = news_.Subscribe(RTNLGRP_LINK);
  if (status.ok()) {
    status = news_.Subscribe(family == 4 ? RTNLGRP_IPV4_NETCONF : RTNLGRP_IPV6_NETCONF);
  }
  if (!status.ok()) return status;
  int error = Dump();
  return {error == EINTR ? 0 : error, "sendmsg"};
}

int Links::DumpOnce() {
  auto learn = [this](const Message& message) { Learn(message); };
  Buffer links, ports, settings;
  AppendMessage(links, RTM_GETLINK, NLM_F_DUMP, BytesOf(ifinfomsg{}),
                Attributes().Add(IFLA_EXT_MASK, BytesOf<uint32_t>(RTEXT_FILTER_SKIP_STATS)));
  ifinfomsg bridged = {};
  bridged.ifi_family = AF_BRIDGE;
  AppendMessage(ports, RTM_GETLINK, NLM_F_DUMP, BytesOf(bridged),
                Attributes().Add(IFLA_EXT_MASK, BytesOf<uint32_t>(RTEXT_FILTER_BRVLAN_COMPRESSED)));
  AppendMessage(settings, RTM_GETNETCONF, NLM_F_DUMP, BytesOf(netconfmsg{AddressFamily(family_)}),
                {});
  int error = questions_.Ask(std::move(links), learn);
  questions_.Ask(std::move(ports), learn);
  int next = questions_.Ask(std::move(settings), learn);
  if (error || next) return error && error != EINTR ? error : next ? next : error;
  // The kernel does not flag every interrupted dump. A dump skips a link only if another is removed
  // meanwhile, so a removal counts as an interruption.
  bool complete = news_.ReadNotifications([&](const Message& message) {
    if (message.type == RTM_DELLINK) error = EINTR;
    Learn(message);
  });
  return complete ? error : EINTR;
}

// Each attempt adds to what the earlier ones found, so a link is missed only if all skip it.
int Links::Dump() {
  std::map<uint32_t, Link> before = std::exchange(links_, {});
  int error = RetryDump([this] { return DumpOnce(); });
  stale_ = error;
  if (error && error != EINTR) {
    links_ = std::move(before);
    return error;
  }
  for (const auto& [ifindex, link] : before) {
    const Link* now = Find(ifindex);
    if (link.state.up && !(now && now->state.up)) downed_.push_back(ifindex);
  }
  Follow(choice_);
  return error;
}

void Links::Learn(const Message& message) {
  changed_ = true;
  if (auto news = ParseLink(message)) {
    Link& link = links_[news->ifindex];
    if (link.state.up && !news->up) downed_.push_back(news->ifindex);
    link.state = *news;
    if (!link.serial) link.serial = ++last_serial_;
    if (news->removed) links_.erase(news->ifindex);
    if (HasName(*news, choice_.name) || news->ifindex == selected()) Follow(choice_);
  } else if (auto port = ParsePvid(message); port && Find(port->ifindex)) {
    links_[port->ifindex].pvid = port->pvid;
  } else if (auto settings = ParseForwarding(message); settings && settings->family == family_) {
    if (settings->ifindex <= 0 && settings->ifindex != NETCONFA_IFINDEX_ALL) return;
    // A notification without these is about force_forwarding, whose value only a dump shows.
    stale_ |= !settings->unicast && !settings->multicast && !settings->checks_source;
    // A new link's settings are announced before the link is.
    Link& link = settings->ifindex > 0 ? links_[settings->ifindex] : common_;
    link.unicast = settings->unicast.value_or(link.unicast);
    link.multicast = settings->multicast.value_or(link.multicast);
    link.checks_source = settings->checks_source.value_or(link.checks_source);
  }
}

void Links::Update() {
  if (!news_.ReadNotifications([this](const Message& message) { Learn(message); })) stale_ = true;
  if (stale_) Dump();
}

std::vector<uint32_t> Links::TakeDowned() {
  changed_ = false;
  return std::exchange(downed_, {});
}

const Link* Links::Find(uint32_t ifindex) const {
  auto found = links_.find(ifindex);
  return found == links_.end() ? nullptr : &found->second;
}

bool Links::Is(uint32_t ifindex, LinkNews::Kind kind) const {
  const Link* link = ifindex ? Find(ifindex) : nullptr;
  return link && link->state.kind == kind;
}

Status Links::Resolve(const ipoption_config& config, LinkChoice& choice) const {
  choice = {config.ifindex, config.ifname};
  if (choice.name.empty()) return {};
  choice.ifindex = choice.name == choice_.name ? selected() : IPOPTION_NO_LINK;
  Follow(choice);
  if (choice.ifindex != IPOPTION_NO_LINK || choice.name == choice_.name) return {};
  return {ENODEV, "sendmsg", "there is no interface \"" + choice.name + '"'};
}

void Links::Follow(LinkChoice& choice) const {
  if (choice.name.empty()) return;
  if (!Find(choice.ifindex)) choice.ifindex = IPOPTION_NO_LINK;
  for (const auto& [ifindex, link] : links_) {
    if (HasName(link.state, choice.name)) choice.ifindex = ifindex;
  }
}

uint32_t Links::BridgeUnder(const Link& link) const {
  const LinkNews& state = link.state;
  return state.kind == LinkNews::kVlan && Is(state.parent, LinkNews::kBridge) ? state.parent : 0;
}

uint32_t Links::Ingress(const Arrival& packet) const {
  // At the input hook, netfilter gives the VRF as the ingress. If the socket has one link, the
  // rules have already checked that the packet came by it.
  if (packet.direction == IPOPTION_IN && Is(packet.ifindex, LinkNews::kVrf)) {
    const Link* link = Find(selected());
    if (link && link->state.master == packet.ifindex) return selected();
  }
  if (!packet.bridge_port || packet.direction != IPOPTION_TRANSIT) return packet.ifindex;

  // br_netfilter runs the hook before an untagged frame is put into the VLAN of its port.
  const Link *bridge = Find(packet.ifindex), *port = Find(packet.bridge_port);
  if (bridge && port && bridge->state.filters_vlans && port->pvid != bridge->pvid) {
    for (const auto& [ifindex, link] : links_) {
      if (link.state.vlan == port->pvid && BridgeUnder(link) == packet.ifindex) return ifindex;
    }
  }
  return packet.ifindex;
}

Topology Links::topology(uint32_t selected) const {
  Topology topology;
  topology.link = selected;
  if (const Link* link = Find(selected)) {
    topology.bridge = BridgeUnder(*link);
    if (Is(link->state.master, LinkNews::kVrf)) topology.vrf = link->state.master;
  }
  bool has_bridge = false;
  for (const auto& [ifindex, link] : links_) {
    if (link.multicast) topology.multicast.push_back(ifindex);
    if (link.multicast && BridgeUnder(link)) topology.multicast.push_back(link.state.parent);
    if (link.state.forwards_broadcasts) topology.broadcasts.push_back(ifindex);
    has_bridge |= link.state.kind == LinkNews::kBridge;
    topology.has_bridged_vlan |= BridgeUnder(link) != 0;
  }
  for (const auto& [ifindex, link] : links_) {
    if (!has_bridge || !link.state.address) continue;
    const MacAddress address = *link.state.address;
    auto note = [&](uint32_t index) {
      if (!Is(index, LinkNews::kBridge) && !Is(index, LinkNews::kVlan)) return;
      topology.addresses.emplace(Find(index)->state.names[0], address);
    };
    // A bridge also takes in frames for its ports, and for the links that are stacked on it.
    note(link.state.master);
    for (uint32_t lower = ifindex, depth = 0; Find(lower) && depth < 8; depth++) {
      note(lower);
      lower = Find(lower)->state.parent;
    }
  }
  return topology;
}

}  // namespace ipoption::nfqueue
