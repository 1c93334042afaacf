#include "trial.h"

#include "../../../kernel/common/header.h"

namespace ipoption::nfqueue {
namespace {

// Adds IP options that are only padding.
Buffer WithOptions(Buffer packet, int family) {
  const Buffer padding =
      family == 4 ? Buffer{1, 1, 1, 1} : Buffer{IPPROTO_UDP, 0, 1, 4, 0, 0, 0, 0};
  packet.insert(packet.begin() + (family == 4 ? 20 : 40), padding.begin(), padding.end());
  family == 4 ? packet[0]++ : packet[6] = IPOPTION_PROTO_HOPOPTS;
  ipoption_header_finish(packet.data(), packet.size(), family);
  return packet;
}

}  // namespace

void TryReplacements(Turns& turns, Turn& turn, Queue& queue, Features& features) {
  const int family = turn.plan.filter.family;
  sockaddr_in address4 = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {}};
  sockaddr_in6 address6 = {AF_INET6, 0, 0, IN6ADDR_LOOPBACK_INIT, 0};
  auto address =
      family == 4 ? reinterpret_cast<sockaddr*>(&address4) : reinterpret_cast<sockaddr*>(&address6);
  socklen_t size = family == 4 ? sizeof address4 : sizeof address6;
  Fd udp(socket(address->sa_family, SOCK_DGRAM, 0));
  if (bind(udp.get(), address, size) || getsockname(udp.get(), address, &size) ||
      connect(udp.get(), address, size))
    return;

  turn.plan.trial_port = family == 4 ? address4.sin_port : address6.sin6_port;
  if (!turns.Write(turn) && send(udp.get(), "?", 1, 0) > 0)
    AwaitInput(queue.fd(), Now() + 100 * kMillisecond);
  auto arrived = [&] { return queue.Receive(1) && !queue.packets().empty(); };
  if (arrived()) {
    // A replacement that the kernel takes comes back at once.
    const Bytes data = queue.packets()[0].data;
    const Buffer original(data.begin(), data.end());
    auto takes = [&](const Buffer& replacement) {
      queue.Decide(queue.packets()[0].id, Queue::MoveTo(queue.number()), replacement);
      queue.Send();
      return arrived();
    };
    features.replaces = takes(original);
    features.replaces_headers = features.replaces && takes(WithOptions(original, family));
    features.replacements_tried = true;
    if (features.replaces_headers) queue.Decide(queue.packets()[0].id, Queue::kDrop);
    queue.Send();
  }
  turn.plan.trial_port = 0;
  turns.Write(turn);
}

}  // namespace ipoption::nfqueue
