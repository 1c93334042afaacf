// The reader's verdicts, and its replacements for packets.
#include "../../../kernel/common/replacement.h"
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

constexpr uint8_t kIoam = 0x31;
constexpr int kHopOptionsMax = 8;  // the default of net.ipv6.max_hbh_opts_number

// The options in the hop-by-hop header of an IPv6 packet.
Bytes HopOptions(Bytes packet) {
  if (packet.data[6] != IPOPTION_PROTO_HOPOPTS) return {};
  return packet.First(ipoption_options_end(packet.data, 6)).From(42);
}

}  // namespace

Status Pcb::CheckReplacement(uint64_t id, Bytes replacement) {
  if (!ipoption_linux_accepts(replacement.data, filter_.family)) return {EBADMSG, "sendmsg"};
  const Held* held = held_.Find(id);
  if (!held) return {};
  // A packet that may re-enter can take any change, which saves looking at what has changed.
  if (held->carrier && !held->carrier->packet().mark &&
      !ReentryObstacle(held->carrier->packet(), replacement, false)) {
    return {};
  }
  return PlanReplacement(*held, replacement).status;
}

Status Pcb::Apply(const ipoption_verdict& verdict, Bytes replacement, uint32_t& late) {
  const Held* held = held_.Find(verdict.id);
  if (held && held->carrier && held->carrier->taken) {
    Finish(verdict.id, *std::exchange(held, nullptr), kExpired);
    expired_ = true;
  }
  if (!held) {
    stats_.late_verdicts++;
    late++;
  } else if (!replacement.size) {
    Finish(verdict.id, *held, verdict.verdict == IPOPTION_REINJECT ? kReinjected : kDropped);
  } else {
    Plan plan = PlanReplacement(*held, replacement);
    Status status = plan.status.ok() ? Substitute(plan) : plan.status;
    if (!status.ok()) return status;
    Settle(verdict.id, *held, kReinjected);
  }
  return {};
}

// A verdict takes a replacement where it can. Any other re-enters, and its original is dropped.
Pcb::Plan Pcb::PlanReplacement(const Held& held, Bytes replacement) {
  const int family = filter_.family;
  const Fragments* fragments = held.fragments.get();
  Buffer& packet = replacement_;
  packet.assign(replacement.begin(), replacement.end());
  if (!ipoption_header_finish(packet.data(), packet.size(), family)) return {{EBADMSG, "sendmsg"}};
  const ipoption_flow before = FlowOf(fragments ? fragments->head : held.carrier->data(), family);

  auto cut_into = [&](std::vector<Buffer> split) {
    split_ = std::move(split);
    split_.empty() ? pieces_.assign(1, packet) : pieces_.assign(split_.begin(), split_.end());
  };
  if (fragments) {
    carriers_ = fragments->carriers;
    cut_into(Refragment(packet, family, fragments->longest, carriers_.size(), fragments->id));
  } else {
    carriers_.assign(1, held.carrier);
    pieces_.assign(1, packet);
  }
  // Connection tracking, marks and the PREROUTING rules must see another flow anew.
  const bool new_flow = !ipoption_flow_equal(before, FlowOf(packet, family));
  const char* change = new_flow                      ? "change addresses, ports or protocol"
                       : fragments && split_.empty() ? "send more fragments than came"
                                                     : FitInPlace(carriers_, pieces_);
  if (!change) return {};

  if (const char* obstacle = ReentryObstacle(carriers_[0]->packet(), packet, new_flow)) {
    return {Refused(std::string("the nfqueue back end cannot ") + change +
                    " unless the packet re-enters, and " + obstacle)};
  }
  const bool too_long = fragments && packet.size() > fragments->longest;
  cut_into(too_long ? Split(packet, family, fragments->longest, fragments->id)
                    : std::vector<Buffer>());
  return {{}, false, new_flow};
}

const char* Pcb::ReentryObstacle(Packet original, Bytes replacement, bool new_flow) const {
  if (new_flow) original.mark = 0;
  if (const char* obstacle = custody_.Obstacle(original)) return obstacle;
  if (filter_.family == 4) return nullptr;

  // Linux processes the hop-by-hop options again when the packet re-enters.
  const Bytes options = HopOptions(replacement), before = HopOptions(original.data);
  const bool changed = !std::equal(options.begin(), options.end(), before.begin(), before.end());
  int count = 0;
  for (Bytes rest = options; rest.size; rest = rest.From(rest.data[0] ? 2 + rest.data[1] : 1)) {
    const uint8_t type = rest.data[0];
    if (type == kIoam && links.Find(original.ifindex)->state.records_ioam) {
      return "the kernel would add this node to its IOAM trace once more (ioam6_enabled)";
    }
    count += type > 1;
    if (changed && (type == IPOPTION_TYPE_CALIPSO || count > kHopOptionsMax)) {
      return "the kernel may then drop it for its CALIPSO label, or for having over 8 options";
    }
  }
  return nullptr;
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

Status Pcb::Substitute(const Plan& plan) {
  substitutes_.clear();
  for (size_t i = 0; i < pieces_.size(); i++) {
    const Kept& carrier = *carriers_[plan.in_place ? i : 0];
    Packet packet = carrier.packet();
    packet.data = pieces_[i];
    if ((packet.new_flow = plan.new_flow)) packet.mark = 0;
    Kept* kept = ledger.Keep(packet, carrier.fingerprint);
    if (!kept) {
      for (Kept* earlier : substitutes_) ledger.Free(earlier);
      return {ENOMEM, "sendmsg"};
    }
    kept->first_length = carrier.first_length;
    kept->taken |= carrier.taken;
    kept->changed = true;
    kept->gone = !plan.in_place;
    substitutes_.push_back(kept);
  }
  for (size_t i = 0; i < carriers_.size(); i++) {
    const bool reused = plan.in_place && i < pieces_.size();
    reused ? ledger.Free(carriers_[i]) : Decide(carriers_[i], Queue::kDrop, kUncounted);
  }
  for (Kept* kept : substitutes_) {
    repeats_.Remember(Fingerprint(kept->data(), kept->arrival.time_ns));
    custody_.Release(kept, Queue::kAccept, kept == substitutes_[0] ? kReinjected : kUncounted);
  }
  return {};
}

}  // namespace ipoption::nfqueue
