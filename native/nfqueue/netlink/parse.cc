#include "parse.h"

// The C library's network headers must precede the kernel's.
#include <net/if.h>
#include <netinet/in.h>
//
#include <endian.h>
#include <linux/if_bridge.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/netconf.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>
#include <linux/netfilter/nfnetlink_log.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/rtnetlink.h>

#include <cerrno>

#include "../../../kernel/common/classify.h"

namespace ipoption::nfqueue {
namespace {

constexpr size_t kCopyMax = 0xffff - NLA_HDRLEN;
constexpr size_t kIoamEnabled = 53;      // DEVCONF_IOAM6_ENABLED, from Linux 5.15
constexpr size_t kForceForwarding = 59;  // DEVCONF_FORCE_FORWARDING, from Linux 6.17
constexpr uint32_t kLowerUp = 1 << 16;   // IFF_LOWER_UP, which the C library lacks
constexpr int kPriority = 21;            // NFQA_PRIORITY, from Linux 5.18

uint32_t Be32(Bytes value) { return be32toh(value.As<uint32_t>()); }
uint64_t Be64(Bytes value) { return be64toh(value.As<uint64_t>()); }

// The kernel numbers address families and netfilter's families alike.
uint8_t FamilyOf(Bytes body) {
  auto family = body.As<uint8_t>();
  return family == AF_INET ? 4 : family == AF_INET6 ? 6 : 0;
}

bool Is(const Message& message, int subsystem, int type) {
  return message.type == (subsystem << 8 | type) && message.body.size >= sizeof(nfgenmsg);
}

Bytes NetfilterAttributes(const Message& message) { return message.body.From(sizeof(nfgenmsg)); }

uint64_t Nanoseconds(Bytes time) { return Be64(time) * 1000000000 + Be64(time.From(8)) * 1000; }

void NoteConnection(Bytes attributes, Packet& packet) {
  uint32_t status = Be32(Find(attributes, CTA_STATUS));
  packet.unconfirmed = !(status & (IPS_CONFIRMED | IPS_TEMPLATE));
  if (packet.unconfirmed || status & IPS_NAT_MASK) packet.connection = attributes;
}

Tuple ParseTuple(Bytes attributes) {
  Tuple tuple;
  ForEachAttribute(Find(attributes, CTA_TUPLE_IP), [&](int type, Bytes value) {
    (type == CTA_IP_V4_SRC || type == CTA_IP_V6_SRC ? tuple.source : tuple.destination) = value;
  });
  ForEachAttribute(Find(attributes, CTA_TUPLE_PROTO), [&](int type, Bytes value) {
    bool id = type == CTA_PROTO_ICMP_ID || type == CTA_PROTO_ICMPV6_ID;
    if (type == CTA_PROTO_NUM) tuple.protocol = value.As<uint8_t>();
    if (type == CTA_PROTO_SRC_PORT || id) tuple.source_port = value;
    if (type == CTA_PROTO_DST_PORT || id) tuple.destination_port = value;
  });
  return tuple;
}

bool ParseQueued(const Message& message, Packet& packet) {
  Bytes header;
  ForEachAttribute(NetfilterAttributes(message), [&](int type, Bytes value) {
    if (type == NFQA_PACKET_HDR) header = value;
    if (type == NFQA_PAYLOAD) packet.data = value;
    if (type == NFQA_IFINDEX_INDEV) packet.ifindex = Be32(value);
    if (type == NFQA_IFINDEX_PHYSINDEV) packet.bridge_port = Be32(value);
    if (type == NFQA_HWADDR) packet.sender = value.From(4).As<MacAddress>();
    if (type == NFQA_TIMESTAMP) packet.time_ns = Nanoseconds(value);
    if (type == NFQA_MARK) packet.mark = Be32(value);
    if (type == kPriority) packet.priority = Be32(value);
    if (type == NFQA_CT) NoteConnection(value, packet);
    if (type == NFQA_CAP_LEN) packet.cut = true;
  });
  if (header.size < sizeof(nfqnl_msg_packet_hdr)) return false;
  packet.id = Be32(header);
  packet.held = true;
  packet.direction = IPOPTION_TRANSIT;
  if (header.As<nfqnl_msg_packet_hdr>().hook != NF_INET_PRE_ROUTING) packet.family = 0;
  return true;
}

bool ParseLogged(const Message& message, Packet& packet) {
  Bytes header;
  uint32_t egress = 0;
  ForEachAttribute(NetfilterAttributes(message), [&](int type, Bytes value) {
    if (type == NFULA_PACKET_HDR) header = value;
    if (type == NFULA_PAYLOAD) packet.data = value;
    if (type == NFULA_IFINDEX_INDEV) packet.ifindex = Be32(value);
    if (type == NFULA_IFINDEX_PHYSINDEV) packet.bridge_port = Be32(value);
    if (type == NFULA_IFINDEX_OUTDEV) egress = Be32(value);
    if (type == NFULA_TIMESTAMP) packet.time_ns = Nanoseconds(value);
    if (type == NFULA_PREFIX) packet.decrypted = value.As<char>();  // only that rule has a prefix
    if (type == NFULA_MARK) packet.mark = Be32(value);
  });
  if (header.size < sizeof(nfulnl_msg_packet_hdr)) return false;
  switch (header.As<nfulnl_msg_packet_hdr>().hook) {
    case NF_INET_PRE_ROUTING:
      packet.direction = IPOPTION_TRANSIT;
      break;
    case NF_INET_LOCAL_IN:
      packet.direction = IPOPTION_IN;
      break;
    case NF_INET_LOCAL_OUT:
      packet.direction = IPOPTION_OUT;
      packet.ifindex = egress;
      break;
    default:
      return false;
  }
  // NFLOG does not say that it has cut a packet short, so this compares the length in its header.
  if (packet.data.size == kCopyMax) {
    const uint8_t* ip = packet.data.data;
    size_t length = packet.family == 4 ? ipoption_get16(ip + 2) : 40 + ipoption_get16(ip + 4);
    packet.cut = length != kCopyMax;
  }
  return true;
}

void ParseLinkKind(Bytes info, LinkNews& link) {
  std::string kind = Text(Find(info, IFLA_INFO_KIND));
  Bytes data = Find(info, IFLA_INFO_DATA);
  if (kind == "bridge") {
    link.kind = LinkNews::kBridge;
    link.filters_vlans = Find(data, IFLA_BR_VLAN_FILTERING).As<uint8_t>();
  } else if (kind == "vlan") {
    link.kind = LinkNews::kVlan;
    link.vlan = Find(data, IFLA_VLAN_ID).As<uint16_t>();
  } else if (kind == "vrf") {
    link.kind = LinkNews::kVrf;
  }
}

void ParseLinkSettings(Bytes families, LinkNews& link) {
  Bytes v4 = Find(Find(families, AF_INET), IFLA_INET_CONF);
  Bytes v6 = Find(Find(families, AF_INET6), IFLA_INET6_CONF);
  auto on = [](Bytes all, size_t at) { return all.From(at * sizeof(int32_t)).As<int32_t>() != 0; };
  link.forwards_broadcasts = on(v4, IPV4_DEVCONF_BC_FORWARDING - 1);
  link.forces_forwarding = on(v6, kForceForwarding);
  link.records_ioam = on(v6, kIoamEnabled);
  link.segment_routing = on(v6, DEVCONF_SEG6_ENABLED) || on(v6, DEVCONF_RPL_SEG_ENABLED);
}

}  // namespace

bool IsMiss(const Message& message) {
  return ParseOutcome(message) == ENOENT &&
         message.body.As<nlmsgerr>().msg.nlmsg_type == (NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_VERDICT);
}

Connection ParseConnection(Bytes attributes) {
  return {ParseTuple(Find(attributes, CTA_TUPLE_ORIG)),
          ParseTuple(Find(attributes, CTA_TUPLE_REPLY)), Be32(Find(attributes, CTA_STATUS))};
}

bool ParsePacket(const Message& message, Packet& packet) {
  packet.family = FamilyOf(message.body);
  if (Is(message, NFNL_SUBSYS_QUEUE, NFQNL_MSG_PACKET)) return ParseQueued(message, packet);
  return Is(message, NFNL_SUBSYS_ULOG, NFULNL_MSG_PACKET) && ParseLogged(message, packet);
}

std::optional<LinkNews> ParseLink(const Message& message) {
  auto header = message.body.As<ifinfomsg>();
  // Messages of AF_BRIDGE tell of a bridge's ports, not of the links themselves.
  if ((message.type != RTM_NEWLINK && message.type != RTM_DELLINK) ||
      header.ifi_family != AF_UNSPEC || header.ifi_index <= 0) {
    return {};
  }
  LinkNews link;
  link.ifindex = header.ifi_index;
  link.removed = message.type == RTM_DELLINK;
  link.up = header.ifi_flags & IFF_UP && !link.removed;
  link.has_carrier = link.up && header.ifi_flags & kLowerUp;
  bool parent_elsewhere = false;
  ForEachAttribute(message.body.From(sizeof header), [&](int type, Bytes value) {
    if (type == IFLA_MASTER) link.master = value.As<uint32_t>();
    if (type == IFLA_LINK) link.parent = value.As<uint32_t>();
    if (type == IFLA_LINK_NETNSID) parent_elsewhere = true;
    if (type == IFLA_ADDRESS && value.size == 6) link.address = value.As<MacAddress>();
    if (type == IFLA_IFNAME) link.names.push_back(Text(value));
    if (type == IFLA_PROP_LIST) {
      ForEachAttribute(value, [&](int property, Bytes name) {
        if (property == IFLA_ALT_IFNAME) link.names.push_back(Text(name));
      });
    }
    if (type == IFLA_MTU) link.mtu = value.As<uint32_t>();
    if (type == IFLA_AF_SPEC) ParseLinkSettings(value, link);
    if (type == IFLA_LINKINFO) ParseLinkKind(value, link);
  });
  if (parent_elsewhere) link.parent = 0;
  if (link.names.empty()) return {};
  return link;
}

std::optional<PvidNews> ParsePvid(const Message& message) {
  auto header = message.body.As<ifinfomsg>();
  if (message.type != RTM_NEWLINK || header.ifi_family != AF_BRIDGE) return {};
  Bytes settings = Find(message.body.From(sizeof header), IFLA_AF_SPEC);
  // A network card describes its built-in switch with the same message, but with these flags.
  if (Find(settings, IFLA_BRIDGE_FLAGS).size) return {};
  PvidNews news = {static_cast<uint32_t>(header.ifi_index), 0};
  ForEachAttribute(settings, [&](int type, Bytes value) {
    auto vlan = value.As<bridge_vlan_info>();
    if (type == IFLA_BRIDGE_VLAN_INFO && vlan.flags & BRIDGE_VLAN_INFO_PVID) news.pvid = vlan.vid;
  });
  return news;
}

std::optional<ForwardingNews> ParseForwarding(const Message& message) {
  ForwardingNews news;
  news.family = FamilyOf(message.body);
  if (message.type != RTM_NEWNETCONF || !news.family) return {};
  ForEachAttribute(message.body.From(NLMSG_ALIGN(sizeof(netconfmsg))), [&](int type, Bytes value) {
    auto number = value.As<int32_t>();
    if (type == NETCONFA_IFINDEX) news.ifindex = number;
    if (type == NETCONFA_FORWARDING) news.unicast = number != 0;
    if (type == NETCONFA_MC_FORWARDING) news.multicast = number != 0;
    if (type == NETCONFA_RP_FILTER) news.checks_source = number != 0;
  });
  return news;
}

std::optional<TableNews> ParseTable(const Message& message) {
  if (!Is(message, NFNL_SUBSYS_NFTABLES, NFT_MSG_NEWTABLE) || !FamilyOf(message.body)) return {};
  Bytes attributes = NetfilterAttributes(message);
  return TableNews{Text(Find(attributes, NFTA_TABLE_NAME)), FamilyOf(message.body),
                   Be32(Find(attributes, NFTA_TABLE_OWNER)) != 0};
}

}  // namespace ipoption::nfqueue
