// The namespace's links and their forwarding settings, kept current by the kernel's notifications.
#pragma once

#include <map>
#include <set>
#include <tuple>
#include <vector>

#include "../../../kernel/common/filter.h"
#include "parse.h"

namespace ipoption::nfqueue {

// What the rules must know of the links.
struct Topology {
  uint32_t link = 0;                // the socket's
  uint32_t bridge = 0;              // under that link, if it is a VLAN
  uint32_t vrf = 0;                 // the VRF that this link is in
  std::vector<uint32_t> multicast;  // where routed multicast comes in
  // For each bridge and VLAN, the link addresses that are the node's. Empty without a bridge.
  std::set<std::pair<std::string, MacAddress>> addresses;
  bool has_bridged_vlan = false;
  std::vector<uint32_t> broadcasts;  // where directed broadcasts are forwarded from

  auto fields() const {
    return std::tie(link, bridge, vrf, multicast, addresses, has_bridged_vlan, broadcasts);
  }
};

struct Link {
  LinkNews state;
  uint64_t serial = 0;  // differs from that of an earlier link with the same index
  uint16_t pvid = 0;    // of a bridge or its port: the VLAN of untagged frames
  bool checks_source = false;
  bool unicast = false;
  bool multicast = false;
};

// The link of a socket.
struct LinkChoice {
  uint32_t ifindex = 0;  // 0 for all, or IPOPTION_NO_LINK
  std::string name;      // if there is one, the index follows it
};

class Links {
 public:
  Status Open(int family);

  int fd() const { return news_.fd(); }
  // Takes in the notifications that wait.
  void Update();
  // Whether notifications were lost, so that the links may be out of date until another Update.
  bool stale() const { return stale_; }
  // Whether there were any notifications since TakeDowned.
  bool changed() const { return changed_; }
  std::vector<uint32_t> TakeDowned();

  const std::map<uint32_t, Link>& all() const { return links_; }
  const Link* Find(uint32_t ifindex) const;
  // The settings under conf/all.
  const Link& common() const { return common_; }
  bool Is(uint32_t ifindex, LinkNews::Kind kind) const;
  bool InVrf(uint32_t ifindex) const {
    return Find(ifindex) && Is(Find(ifindex)->state.master, LinkNews::kVrf);
  }

  // Finds the link of `config`. Fails if no link has its name, unless the socket already follows
  // that.
  Status Resolve(const ipoption_config& config, LinkChoice& choice) const;
  // Keeps `choice` on its link until that is removed, or another link gets the name.
  void Follow(LinkChoice& choice) const;
  void Select(LinkChoice choice) { choice_ = std::move(choice); }
  uint32_t selected() const { return choice_.ifindex; }
  // For other questions about the namespace's links and routes.
  Netlink& kernel() { return questions_; }

  // The link that a packet has come in by. For VRFs and bridges, netfilter names another.
  uint32_t Ingress(const Arrival& packet) const;
  Topology topology(uint32_t selected) const;

 private:
  int Dump();
  int DumpOnce();
  void Learn(const Message& message);
  uint32_t BridgeUnder(const Link& link) const;

  int family_ = 0;
  Netlink news_;
  Netlink questions_;
  std::map<uint32_t, Link> links_;
  Link common_;
  LinkChoice choice_;
  uint64_t last_serial_ = 0;
  bool changed_ = false;
  bool stale_ = false;
  std::vector<uint32_t> downed_;
};

}  // namespace ipoption::nfqueue
