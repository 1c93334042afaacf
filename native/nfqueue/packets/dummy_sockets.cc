#include "dummy_sockets.h"

#include <linux/if_packet.h>

#include "output.h"

namespace ipoption::nfqueue {
namespace {

bool NeedsRawSocket(const ipoption_filter& filter, uint32_t protocol) {
  // There is no raw socket for protocol 0.
  return protocol && IPOPTION_SET_HAS(filter.listens, protocol) &&
         !(filter.flags & IPOPTION_F_COPY);
}

}  // namespace

Status DummySockets::Prepare(const ipoption_filter& filter) {
  for (uint32_t protocol = 0; protocol < 256; protocol++) {
    if (!NeedsRawSocket(filter, protocol) || raw_.count(protocol)) continue;
    Fd fd;
    Status status = OpenRawSocket(AddressFamily(filter.family), protocol, "to listen", fd);
    if (!status.ok()) return status;
    raw_[protocol] = std::move(fd);
  }
  if (!(filter.flags & IPOPTION_F_MEMBERSHIP) || packet_) return {};
  return OpenRawSocket(AF_PACKET, 0, "to take all multicast", packet_);
}

void DummySockets::Update(const ipoption_filter& filter, const Links& links) {
  const uint32_t selected = links.selected();
  // No link has the highest index.
  const int device = std::min<uint32_t>(selected, INT32_MAX);
  for (auto raw = raw_.begin(); raw != raw_.end();) {
    setsockopt(raw->second.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &device, sizeof device);
    raw = NeedsRawSocket(filter, raw->first) ? std::next(raw) : raw_.erase(raw);
  }

  if (!(filter.flags & IPOPTION_F_MEMBERSHIP)) {
    packet_ = {};
    return all_multicast_.clear();
  }
  auto wanted = [selected](uint32_t ifindex) { return !selected || ifindex == selected; };
  for (auto set = all_multicast_.begin(); set != all_multicast_.end();) {
    const Link* link = links.Find(set->first);
    bool stays = link && link->serial == set->second && wanted(set->first);
    if (!stays) SetAllMulticast(set->first, false);
    set = stays ? std::next(set) : all_multicast_.erase(set);
  }
  for (const auto& [ifindex, link] : links.all()) {
    if (wanted(ifindex) && all_multicast_.emplace(ifindex, link.serial).second) {
      SetAllMulticast(ifindex, true);
    }
  }
}

void DummySockets::SetAllMulticast(uint32_t ifindex, bool on) {
  packet_mreq request = {static_cast<int>(ifindex), PACKET_MR_ALLMULTI, 0, {}};
  setsockopt(packet_.get(), SOL_PACKET, on ? PACKET_ADD_MEMBERSHIP : PACKET_DROP_MEMBERSHIP,
             &request, sizeof request);
}

}  // namespace ipoption::nfqueue
