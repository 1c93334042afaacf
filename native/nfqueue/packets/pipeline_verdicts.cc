// The reader's verdicts, and its replacements for packets.
#include "../../../kernel/common/replacement.h"
#include "pipeline.h"

namespace ipoption::nfqueue {
namespace {

// A verdict cannot add a packet, so a replacement must fit into the `count` fragments that are
// held. If possible none gets longer than `longest`; in IPv4 they may, as Linux splits them again.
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

Status Pipeline::CheckReplacement(uint64_t id, Bytes replacement) {
  if (!ipoption_linux_accepts(replacement.data, filter_.family)) return {EBADMSG, "sendmsg"};
  const Held* held = held_.Find(id);
  if (!held) return {};
  // A packet that can re-enter can take any change, so there is no need to see what has changed.
  if (held->backup && !held->backup->packet().mark &&
      !ReentryObstacle(held->backup->packet(), replacement, false)) {
    return {};
  }
  return PlanReplacement(*held, replacement).status;
}

Status Pipeline::Apply(const ipoption_verdict& verdict, Bytes replacement, uint32_t& late) {
  const Held* held = held_.Find(verdict.id);
  if (held && held->backup && held->backup->rescued) {
    Finish(verdict.id, *std::exchange(held, nullptr), kExpired);
    expired_ = true;
  }
  if (!held) {
    stats_.late_verdicts++;
    late++;
  } else if (!replacement.size) {
    Finish(verdict.id, *held, verdict.verdict == IPOPTION_REINJECT ? kReinjected : kDropped);
  } else {
    ReplacementPlan plan = PlanReplacement(*held, replacement);
    Status status = plan.status.ok() ? Substitute(plan) : plan.status;
    if (!status.ok()) return status;
    Finish(verdict.id, *held, kReinjected, true);
  }
  return {};
}

// A replacement goes with the verdict if it can, and otherwise re-enters in the original's stead.
Pipeline::ReplacementPlan Pipeline::PlanReplacement(const Held& held, Bytes replacement) {
  const int family = filter_.family;
  const Fragments* fragments = held.fragments.get();
  Buffer& packet = replacement_;
  packet.assign(replacement.begin(), replacement.end());
  if (!ipoption_header_finish(packet.data(), packet.size(), family)) return {{EBADMSG, "sendmsg"}};
  const ipoption_flow before = FlowOf(fragments ? fragments->head : held.backup->data(), family);

  auto cut_into = [&](std::vector<Buffer> split) {
    split_ = std::move(split);
    split_.empty() ? pieces_.assign(1, packet) : pieces_.assign(split_.begin(), split_.end());
  };
  if (fragments) {
    originals_ = fragments->backups;
    cut_into(Refragment(packet, family, fragments->longest, originals_.size(), fragments->id));
  } else {
    originals_.assign(1, held.backup);
    pieces_.assign(1, packet);
  }
  // A packet of another flow must pass connection tracking and the PREROUTING rules again.
  const bool new_flow = !ipoption_flow_equal(before, FlowOf(packet, family));
  const char* change = new_flow                      ? "change addresses, ports or protocol"
                       : fragments && split_.empty() ? "send more fragments than came"
                                                     : FitInPlace();
  if (!change) return {};

  if (const char* obstacle = ReentryObstacle(originals_[0]->packet(), packet, new_flow)) {
    return {Refused(std::string("the nfqueue back end cannot ") + change +
                    " unless the packet re-enters, and " + obstacle)};
  }
  const bool too_long = fragments && packet.size() > fragments->longest;
  cut_into(too_long ? Split(packet, family, fragments->longest, fragments->id)
                    : std::vector<Buffer>());
  return {{}, false, new_flow};
}

const char* Pipeline::ReentryObstacle(Packet original, Bytes replacement, bool new_flow) const {
  if (new_flow) original.mark = 0;
  if (const char* obstacle = departures_.Obstacle(original)) return obstacle;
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

// Why a verdict cannot carry `packet`, or null. The kernel would drop it and report nothing.
const char* Pipeline::InPlaceObstacle(const Backup& original, Bytes packet) const {
  const int family = filter_.family;
  if (packet.size > Queue::kPacketMax) return "take more than 65531 bytes";
  if (!features_.replaces) return "change a packet in a user namespace";
  if (packet.size < ipoption_options_end(original.data().data, family)) {
    return "take a packet shorter than the original's header";
  }
  if (features_.replaces_headers) return nullptr;
  if (HashOfOptions(packet, family) != HashOfOptions(original.data(), family)) {
    return "change IP options, extension headers or fragments on this kernel";
  }
  return HasTransportHeader(packet, family) ? nullptr
                                            : "cut a transport header short on this kernel";
}

// Pairs each piece with an original whose verdict can carry it, as fragments come in any order.
const char* Pipeline::FitInPlace() {
  for (size_t i = 0; i < pieces_.size(); i++) {
    auto fits = std::find_if(originals_.begin() + i, originals_.end(), [&](Backup* original) {
      return !InPlaceObstacle(*original, pieces_[i]);
    });
    if (fits == originals_.end()) return InPlaceObstacle(*originals_[i], pieces_[i]);
    std::swap(originals_[i], *fits);
  }
  return nullptr;
}

Status Pipeline::Substitute(const ReplacementPlan& plan) {
  substitutes_.clear();
  for (size_t i = 0; i < pieces_.size(); i++) {
    const Backup& original = *originals_[plan.in_place ? i : 0];
    Packet packet = original.packet();
    packet.data = pieces_[i];
    if ((packet.new_flow = plan.new_flow)) packet.mark = 0;
    Backup* backup = ledger.Keep(packet, original.fingerprint);
    if (!backup) {
      for (Backup* earlier : substitutes_) ledger.Free(earlier);
      return {ENOMEM, "sendmsg"};
    }
    backup->first_length = original.first_length;
    backup->rescued |= original.rescued;
    backup->changed = true;
    backup->gone = !plan.in_place;
    substitutes_.push_back(backup);
  }
  for (size_t i = 0; i < originals_.size(); i++) {
    const bool reused = plan.in_place && i < pieces_.size();
    reused ? ledger.Free(originals_[i]) : Decide(originals_[i], Queue::kDrop, kUncounted);
  }
  for (Backup* backup : substitutes_) {
    revisits_.Remember(Fingerprint(backup->data(), backup->arrival.time_ns));
    departures_.Release(backup, Queue::kAccept,
                        backup == substitutes_[0] ? kReinjected : kUncounted);
  }
  return {};
}

}  // namespace ipoption::nfqueue
