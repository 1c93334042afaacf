// Reads the netlink messages that the kernel sends. Makes no system call and trusts no byte.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "../system.h"

namespace ipoption::nfqueue {

using MacAddress = std::array<uint8_t, 6>;

// What the kernel says of a packet from NFQUEUE or NFLOG.
struct Arrival {
  uint64_t time_ns = 0;  // since 1970; 0 if the kernel took no time
  uint32_t id = 0;       // names a held packet in its verdict
  uint32_t mark = 0;
  uint32_t priority = 0;
  uint32_t ifindex = 0;      // egress for IPOPTION_OUT, otherwise ingress
  uint32_t bridge_port = 0;  // with br_netfilter
  MacAddress sender = {};
  uint8_t family = 0;  // 4 or 6; 0 if another program's rule has queued it
  uint8_t direction = 0;
  bool held = false;         // waits in the kernel for a verdict
  bool decrypted = false;    // by IPsec; known only of what a socket listens to
  bool cut = false;          // longer than a netlink attribute can be
  bool unconfirmed = false;  // its connection's entry was not yet in the table
  bool new_flow = false;     // the reader has changed its addresses or ports
};

struct Packet : Arrival {
  Bytes data;
  Bytes connection;  // its conntrack attributes, if unconfirmed or under NAT
};

constexpr uint32_t kLoopback = 1;  // the loopback link's index

inline bool IsMulticast(Bytes packet, int family) {
  return family == 4 ? packet.data[16] >> 4 == 0xe : packet.data[24] == 0xff;
}

// Fills `packet`, which must still have its default values.
bool ParsePacket(const Message& message, Packet& packet);
// Whether this answers a verdict that found no packet. Its sequence number is then the id.
bool IsMiss(const Message& message);

// One direction of a connection, as its packets arrive.
struct Tuple {
  Bytes source, destination;
  Bytes source_port, destination_port;  // both are the id in ICMP
  uint8_t protocol = 0;
};

struct Connection {
  Tuple original, reply;
  uint32_t status = 0;  // IPS_*
};

Connection ParseConnection(Bytes attributes);

struct LinkNews {
  enum Kind { kOther, kBridge, kVlan, kVrf };

  uint32_t ifindex = 0;
  uint32_t master = 0;
  uint32_t parent = 0;  // of a VLAN or the like, if it is in this namespace
  Kind kind = kOther;
  uint32_t mtu = 0;
  uint16_t vlan = 0;
  bool filters_vlans = false;      // a bridge with vlan_filtering
  bool forces_forwarding = false;  // IPv6
  bool segment_routing = false;    // SRv6 or RPL
  bool records_ioam = false;
  bool forwards_broadcasts = false;
  bool up = false;
  bool has_carrier = false;
  bool removed = false;
  std::optional<MacAddress> address;
  std::vector<std::string> names;  // with the alternative ones
};

std::optional<LinkNews> ParseLink(const Message& message);

// The VLAN of untagged frames on a bridge or its port.
struct PvidNews {
  uint32_t ifindex = 0;
  uint16_t pvid = 0;
};

std::optional<PvidNews> ParsePvid(const Message& message);

// A notification carries only the setting that changed, and for force_forwarding none.
struct ForwardingNews {
  uint8_t family = 0;
  int32_t ifindex = 0;  // or NETCONFA_IFINDEX_*
  std::optional<bool> unicast;
  std::optional<bool> multicast;
  std::optional<bool> checks_source;
};

std::optional<ForwardingNews> ParseForwarding(const Message& message);

struct TableNews {
  std::string name;
  uint8_t family = 0;
  bool owned = false;  // by a netlink socket
};

std::optional<TableNews> ParseTable(const Message& message);

}  // namespace ipoption::nfqueue
