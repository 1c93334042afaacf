// The reader's verdicts, and its replacements for packets.
#include "../../../kernel/common/header.h"
#include "pcb.h"

namespace ipoption::nfqueue {
namespace {

// A verdict cannot add a packet, so a replacement must fit into as many as are held. If it can, it
// is cut where the original was. IPv4 fragments can be cut again on the way out.
std::vector<Buffer> Refragment(const Buffer& packet, int family, size_t longest, size_t count,
                               uint32_t id) {
  const size_t limit = family == 4 ? Queue::kPacketMax : std::max(longest, kLeastMtu6);
  for (size_t mtu : {longest, limit}) {
    if (packet.size() <= mtu) return {packet};
    std::vector<Buffer> pieces = Split(packet, family, mtu, id, count);
    if (!pieces.empty() && pieces.back().size() <= limit) return pieces;
  }
  return {};
}

bool HasIoam(Bytes packet) {
  constexpr uint32_t kIoam = 0x31;
  ipoption_class cls;
  return ipoption_classify(packet.data, packet.size, 6, &cls) && cls.types.word[0] >> kIoam & 1;
}

}  // namespace

Status Pcb::Write(Bytes verdicts, uint32_t& late) {
  while (verdicts.size) {
    auto verdict = verdicts.As<ipoption_verdict>();
    bool reinject = verdict.verdict == IPOPTION_REINJECT;
    size_t size = sizeof verdict + IPOPTION_ALIGN(verdict.length);
    if ((!reinject && (verdict.verdict != IPOPTION_DROP || verdict.length)) ||
        verdict.length > IPOPTION_PACKET_MAX || size > verdicts.size) {
      return {EINVAL, "sendmsg"};
    }

    const Held* held = held_.Find(verdict.id);
    if (held && held->carrier && held->carrier->taken) {
      Finish(verdict.id, *std::exchange(held, nullptr), kExpired);
      expired_ = true;
    }
    if (!held || unread_.Find(verdict.id)) {
      stats_.late_verdicts++;
      late++;
    } else if (!verdict.length) {
      Finish(verdict.id, *held, reinject ? kReinjected : kDropped);
    } else {
      Status status = Replace(*held, verdicts.From(sizeof verdict).First(verdict.length));
      if (!status.ok()) return status;
      Settle(verdict.id, *held, kReinjected);
    }
    verdicts = verdicts.From(size);
  }
  return {};
}

// A verdict takes a replacement where it can. Any other re-enters, and its original is dropped.
Status Pcb::Replace(const Held& held, Bytes replacement) {
  const int family = filter_.family;
  const Fragments* fragments = held.fragments.get();
  Buffer& packet = replacement_;
  packet.assign(replacement.begin(), replacement.end());
  if (!ipoption_header_finish(packet.data(), packet.size(), family)) return {EBADMSG, "sendmsg"};
  const Identity before = fragments ? fragments->identity : Identity(held.carrier->data(), family);
  const Identity after(packet, family);
  if (family == 6 && !AcceptableIpv6(packet, after.hop_options == before.hop_options)) {
    return {EBADMSG, "sendmsg"};
  }

  std::vector<Buffer> split;
  auto view = [&] {
    split.empty() ? pieces_.assign(1, packet) : pieces_.assign(split.begin(), split.end());
  };
  if (fragments) {
    carriers_ = fragments->carriers;
    split = Refragment(packet, family, fragments->longest, carriers_.size(), fragments->id);
  } else {
    carriers_.assign(1, held.carrier);
  }
  view();
  // Connection tracking, marks and the PREROUTING rules must see another flow anew.
  const bool new_flow = !after.SameFlow(before);
  const char* change = new_flow                     ? "change addresses, ports or protocol"
                       : fragments && split.empty() ? "send more fragments than came"
                                                    : FitInPlace(carriers_, pieces_);
  if (!change) return Substitute(carriers_, pieces_, true, false);

  Packet original = carriers_[0]->packet();
  if (new_flow) original.mark = 0;
  const char* obstacle = custody_.Obstacle(original);
  if (!obstacle && family == 6 && links.Find(original.ifindex)->state.records_ioam &&
      HasIoam(packet)) {
    obstacle = "the kernel would add this node to its IOAM trace once more (ioam6_enabled)";
  }
  if (obstacle) {
    return Refused(std::string("the nfqueue back end cannot ") + change +
                   " unless the packet re-enters, and " + obstacle);
  }
  split.clear();
  if (fragments && packet.size() > fragments->longest) {
    split = Split(packet, family, fragments->longest, fragments->id);
  }
  view();
  return Substitute(carriers_, pieces_, false, new_flow);
}

// The kernel would drop such a replacement without a word.
const char* Pcb::InPlaceObstacle(const Kept& carrier, Bytes packet) const {
  const int family = filter_.family;
  if (packet.size > Queue::kPacketMax) return "take more than 65531 bytes";
  if (!features_.replaces) return "change a packet in a user namespace";
  if (packet.size < ipoption_options_end(carrier.data().data, family)) {
    return "take a packet shorter than the original's header";
  }
  if (features_.replaces_headers) return nullptr;
  if (FixedHeaders(packet, family) != FixedHeaders(carrier.data(), family)) {
    return "change IP options, extension headers or fragments on this kernel";
  }
  return HasTransportHeader(packet, family) ? nullptr
                                            : "cut a transport header short on this kernel";
}

// Gives each piece the carrier that it fits, since fragments may have come in any order.
const char* Pcb::FitInPlace(std::vector<Kept*>& carriers, const std::vector<Bytes>& pieces) const {
  for (size_t i = 0; i < pieces.size(); i++) {
    auto fits = std::find_if(carriers.begin() + i, carriers.end(),
                             [&](Kept* carrier) { return !InPlaceObstacle(*carrier, pieces[i]); });
    if (fits == carriers.end()) return InPlaceObstacle(*carriers[i], pieces[i]);
    std::swap(carriers[i], *fits);
  }
  return nullptr;
}

Status Pcb::Substitute(const std::vector<Kept*>& carriers, const std::vector<Bytes>& pieces,
                       bool in_place, bool new_flow) {
  substitutes_.clear();
  for (size_t i = 0; i < pieces.size(); i++) {
    const Kept& carrier = *carriers[in_place ? i : 0];
    Packet packet = carrier.packet();
    packet.data = pieces[i];
    if ((packet.new_flow = new_flow)) packet.mark = 0;
    Kept* kept = ledger.Keep(packet, carrier.fingerprint);
    if (!kept) {
      for (Kept* earlier : substitutes_) ledger.Free(earlier);
      return {ENOMEM, "sendmsg"};
    }
    kept->first_length = carrier.first_length;
    kept->taken |= carrier.taken;
    kept->changed = true;
    kept->gone = !in_place;
    substitutes_.push_back(kept);
  }
  for (size_t i = 0; i < carriers.size(); i++) {
    in_place&& i < pieces.size() ? ledger.Free(carriers[i])
                                 : Decide(carriers[i], Queue::kDrop, kUncounted);
  }
  for (Kept* kept : substitutes_) {
    repeats_.Remember(Fingerprint(kept->data(), kept->arrival.time_ns));
    custody_.Release(kept, Queue::kAccept, kept == substitutes_[0] ? kReinjected : kUncounted);
  }
  return {};
}

}  // namespace ipoption::nfqueue
