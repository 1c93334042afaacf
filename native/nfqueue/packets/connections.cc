#include "connections.h"

#include <netinet/in.h>
//
#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nfnetlink_conntrack.h>

#include "changes.h"

namespace ipoption::nfqueue {
namespace {

// A flow that has been silent for this long may have lost its conntrack entry.
constexpr uint64_t kFlowPause = kSecond;

// The attributes that select an entry in a request: its original tuple and its zone.
Attributes NameOf(Bytes entry) {
  Attributes name;
  name.Add(CTA_TUPLE_ORIG | NLA_F_NESTED, netlink::Find(entry, CTA_TUPLE_ORIG));
  if (Bytes zone = netlink::Find(entry, CTA_ZONE); zone.size) name.Add(CTA_ZONE, zone);
  return name;
}

Attributes NameOf(const Endpoints& ends, int family, bool backwards) {
  const bool v4 = family == 4;
  Attributes addresses, ports;
  addresses.Add(v4 ? CTA_IP_V4_SRC : CTA_IP_V6_SRC, ends.address[backwards]);
  addresses.Add(v4 ? CTA_IP_V4_DST : CTA_IP_V6_DST, ends.address[!backwards]);
  ports.Add(CTA_PROTO_NUM, BytesOf(ends.protocol));
  if (ends.protocol == (v4 ? +IPPROTO_ICMP : +IPPROTO_ICMPV6)) {
    const uint8_t echo = v4 ? 8 : 1;  // the bit that tells a request from its reply
    ports.Add(v4 ? CTA_PROTO_ICMP_ID : CTA_PROTO_ICMPV6_ID, ends.port[0])
        .Add(v4 ? CTA_PROTO_ICMP_TYPE : CTA_PROTO_ICMPV6_TYPE,
             BytesOf<uint8_t>(ends.transport.As<uint8_t>() ^ (backwards ? echo : 0)))
        .Add(v4 ? CTA_PROTO_ICMP_CODE : CTA_PROTO_ICMPV6_CODE, ends.transport.From(1).First(1));
  } else if (ends.port[0].size) {
    ports.Add(CTA_PROTO_SRC_PORT, ends.port[backwards])
        .Add(CTA_PROTO_DST_PORT, ends.port[!backwards]);
  }
  return Attributes().Nest(CTA_TUPLE_ORIG,
                           Attributes().Nest(CTA_TUPLE_IP, addresses).Nest(CTA_TUPLE_PROTO, ports));
}

Buffer StatisticsRequest() {
  return NetfilterMessage(NFNL_SUBSYS_CTNETLINK, IPCTNL_MSG_CT_GET_STATS_CPU, NLM_F_DUMP, 0, 0, {});
}

}  // namespace

Status Connections::Open(bool entries_attached) {
  entries_attached_ = entries_attached;
  return socket_.Open(NETLINK_NETFILTER);
}

// Guesses, where packets come without entries, whether this one came before its flow's first left.
bool Connections::CameEarly(const Packet& packet) {
  const ipoption_flow id = FlowOf(packet.data, packet.family);
  const uint64_t transport = Hash({id.key, id.key_size}, uint64_t{id.icmp_id} << 8 | id.protocol);
  Flow& flow = flows_[Hash({id.addresses, id.addresses_size}, transport)];
  newest_ns_ = packet.time_ns;
  bool first = packet.time_ns - flow.last_ns > kFlowPause && packet.time_ns > flow.last_ns;
  flow.last_ns = std::max(flow.last_ns, packet.time_ns);
  if (!first) return packet.time_ns <= flow.opened_ns;
  flow.opened_ns = kNever;
  opening_.push_back(&flow);
  return false;
}

void Connections::NoteDepartures() {
  if (opening_.empty()) return;
  const uint64_t now = Now(CLOCK_REALTIME);
  for (Flow* flow : opening_) flow->opened_ns = flow->last_ns = now;
  opening_.clear();
  if (now - purged_ns_ < kFlowPause) return;
  purged_ns_ = now;
  for (auto flow = flows_.begin(); flow != flows_.end();) {
    bool old = flow->second.last_ns + kFlowPause < newest_ns_ || flow->second.last_ns > now;
    flow = old ? flows_.erase(flow) : std::next(flow);
  }
}

// A kernel that lacks nf_conntrack_netlink runs modprobe for each request, so it is asked no more.
Buffer Connections::Ask(int type, int family, const Attributes& about) {
  Buffer answer;
  if (!socket_) return answer;
  int error = socket_.Ask(
      NetfilterMessage(NFNL_SUBSYS_CTNETLINK, type, NLM_F_ACK, family, 0, about),
      [&](const Message& message) { Append(answer, message.body.From(sizeof(nfgenmsg))); });
  if (error == EINVAL && socket_.Ask(StatisticsRequest()) == EINVAL) socket_ = {};
  return answer;
}

// After destination NAT, a packet matches only the reverse of its connection's other tuple.
Buffer Connections::Find(const Packet& packet) {
  if (entries_attached_) return Ask(IPCTNL_MSG_CT_GET, packet.family, NameOf(packet.connection));
  Endpoints ends = EndpointsOf(packet.data, packet.family);
  if (ends.quoted.size) ends = EndpointsOf(ends.quoted, packet.family);
  Buffer entry = Ask(IPCTNL_MSG_CT_GET, packet.family, NameOf(ends, packet.family, false));
  return entry.empty() ? Ask(IPCTNL_MSG_CT_GET, packet.family, NameOf(ends, packet.family, true))
                       : entry;
}

bool Connections::Merges(const Packet& packet, Bytes entry) {
  auto plain = [](Bytes one) {
    return !(ParseConnection(one).status & (IPS_NAT_MASK | IPS_EXPECTED | IPS_SEEN_REPLY)) &&
           !netlink::Find(one, CTA_HELP).size;
  };
  auto mark = [](Bytes one) { return netlink::Find(one, CTA_MARK).As<uint32_t>(); };
  return ParseConnection(entry).original.protocol == IPPROTO_UDP && plain(entry) &&
         plain(packet.connection) && mark(entry) == mark(packet.connection);
}

// The kernel resolves most UDP clashes itself. For other protocols, an entry can be exchanged for a
// new one unnoticed if it has seen no reply and NAT has not changed its source port.
bool Connections::DeleteIfReplaceable(const Packet& packet, Bytes entry) {
  auto [original, reply, status] = ParseConnection(entry);
  if (!packet.unconfirmed || original.protocol == IPPROTO_UDP ||
      status & (IPS_SEEN_REPLY | IPS_EXPECTED) ||
      original.source_port.As<uint16_t>() != reply.destination_port.As<uint16_t>()) {
    return false;
  }
  Ask(IPCTNL_MSG_CT_DELETE, packet.family, NameOf(entry));
  return true;
}

uint64_t Connections::Clashes() {
  uint64_t sum = 0;
  socket_.Ask(StatisticsRequest(), [&](const Message& message) {
    Bytes counters = message.body.From(sizeof(nfgenmsg));
    sum += be32toh(netlink::Find(counters, CTA_STATS_INSERT_FAILED).As<uint32_t>());
  });
  return sum;
}

}  // namespace ipoption::nfqueue
