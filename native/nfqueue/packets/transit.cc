#include "transit.h"

#include <linux/in_route.h>
#include <linux/rtnetlink.h>

#include "../../../kernel/common/fragment.h"
#include "changes.h"

namespace ipoption::nfqueue {
namespace {

// Whether an SRv6 or RPL routing header names a further hop.
bool HasSegmentsLeft(Bytes packet) {
  ipoption_chain repeated;
  ipoption_chain_walk(packet.data, packet.size, &repeated);
  auto [next, length, type, left] = packet.From(repeated.next_at).As<std::array<uint8_t, 4>>();
  return repeated.next_at > 40 && (type == 3 || type == 4) && left;
}

}  // namespace

// Whether the rules' own test is enough. They only look for the destination in the local table.
bool TransitTest::RulesSuffice(const Packet& packet, const Link& link) const {
  if (packet.mark) return false;
  if (packet.family == 6 && packet.data.data[24] == 0xfe) return false;  // link-local
  if (packet.family == 4) {
    auto martian = [](uint8_t first) { return first == 0 || first == 127 || first >= 224; };
    const uint8_t* ip = packet.data.data;
    if (link.checks_source || links_.common().checks_source || martian(ip[12]) || martian(ip[16]))
      return false;
  }
  return !links_.Is(link.state.master, LinkNews::kVrf);
}

// Asks what the kernel would do with this packet if it went to `destination`.
TransitTest::Way TransitTest::Route(const Packet& packet, const uint8_t* destination) {
  const uint8_t* ip = packet.data.data;
  size_t size = packet.family == 4 ? 4 : 16;
  rtmsg route = {};
  route.rtm_family = AddressFamily(packet.family);
  route.rtm_dst_len = route.rtm_src_len = size * 8;
  route.rtm_tos = packet.family == 4 ? ip[1] & ~3 : 0;
  Attributes flow;
  flow.Add(RTA_SRC, {ip + (packet.family == 4 ? 12 : 8), size})
      .Add(RTA_DST, {destination, size})
      .Add(RTA_IIF, BytesOf(packet.ifindex))
      .Add(RTA_MARK, BytesOf(packet.mark));
  const Endpoints ends = EndpointsOf(packet.data, packet.family);
  if ((ends.protocol == IPPROTO_TCP || ends.protocol == IPPROTO_UDP) && ends.port[1].size == 2) {
    flow.Add(RTA_IP_PROTO, BytesOf(ends.protocol))
        .Add(RTA_SPORT, ends.port[0])
        .Add(RTA_DPORT, ends.port[1]);
  }
  Buffer question;
  AppendMessage(question, RTM_GETROUTE, NLM_F_ACK, BytesOf(route), flow);
  if (question == last_question_) return last_answer_;
  last_question_ = question;

  rtmsg answer = {};
  int error = links_.kernel().Ask(
      std::move(question), [&](const Message& message) { answer = message.body.As<rtmsg>(); });
  // EINVAL means a martian, and EXDEV rp_filter. A packet with no route still counts as transit.
  if (packet.family == 4 && (error == EINVAL || error == EXDEV)) return last_answer_ = kRefused;
  if (answer.rtm_type == RTN_BROADCAST && !(answer.rtm_flags & RTCF_LOCAL))
    return last_answer_ = kBroadcast;
  const uint8_t type = answer.rtm_type;
  bool local = type == RTN_LOCAL || type == RTN_BROADCAST || type == RTN_ANYCAST;
  return last_answer_ = local ? kDelivered : kForwarded;
}

// Whether a source route names another node. The kernel skips the hops that are the node's own.
bool TransitTest::HasHopsLeft(const Packet& packet, const ipoption_class& cls) {
  const uint8_t* option = packet.data.data + cls.route_at;
  if (!cls.route_at || option[1] < 3 || option[2] < 4) return false;
  for (size_t at = option[2] - 1; at + 4 <= option[1]; at += 4) {
    if (Route(packet, option + at) != kDelivered) return true;
  }
  return false;
}

// Asks each time, since the kernel announces no change to this setting.
bool TransitTest::RoutesSegments(uint32_t ifindex) {
  ifinfomsg link = {};
  link.ifi_index = ifindex;
  std::optional<LinkNews> news;
  links_.kernel().Ask(RTM_GETLINK, NLM_F_ACK, BytesOf(link), {},
                      [&](const Message& message) { news = ParseLink(message); });
  return news && news->segment_routing;
}

bool TransitTest::IsTransit(const Packet& packet, const ipoption_class& cls) {
  const Link* link = links_.Find(packet.ifindex);
  if (!link || cls.flags & IPOPTION_C_MEMBERSHIP) return false;
  if (IsMulticast(packet.data, packet.family)) return link->multicast;
  const uint8_t* ip = packet.data.data;

  if (packet.family == 6) {
    if (!links_.common().unicast && !link->state.forces_forwarding) return false;
    bool steered = ip[40] != cls.protocol && HasSegmentsLeft(packet.data);
    return (steered ? RoutesSegments(packet.ifindex) : RulesSuffice(packet, *link)) ||
           Route(packet, ip + 24) == kForwarded;
  }
  // The rules let a packet with a source route through whatever its destination.
  const bool broadcasts = link->state.forwards_broadcasts;
  if (!link->unicast && !broadcasts) return false;
  if (!cls.route_at && !broadcasts && RulesSuffice(packet, *link)) return true;
  Way way = Route(packet, ip + 16);
  if (way == kBroadcast) return true;
  return link->unicast && (way == kForwarded || (way == kDelivered && HasHopsLeft(packet, cls)));
}

}  // namespace ipoption::nfqueue
