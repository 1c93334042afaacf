#include "pipeline.h"

#include <sched.h>

#include "../process/privilege.h"

namespace ipoption::nfqueue {
namespace {

// About the size of a conntrack entry.
constexpr uint32_t kConnectionBytes = 320;

// Enough to read a full queue at the default queueBytes.
constexpr int kBatchesPerDrain = 256;

bool IsInbound(const Packet& packet) { return packet.direction == IPOPTION_IN; }

}  // namespace

bool RecordSpace::Put(const ipoption_record& record, Bytes packet) {
  if (!records || record.size > bytes) return false;
  memcpy(next, &record, sizeof record);
  memcpy(next + sizeof record, packet.data, packet.size);
  next += record.size;
  bytes -= record.size;
  records--;
  return true;
}

Status Pipeline::Open() {
  Status status = departures_.Open();
  return status.ok() ? revisits_.Open() : status;
}

void Pipeline::Close() {
  departures_.Close();
  revisits_ = {};
}

void Pipeline::Configure(const ipoption_config& config, const Features& features) {
  config_ = config;
  features_ = features;
  ipoption_filter_init(&filter_, &config);
  ipoption_limiter_set(&limiter_, &config);
  queue.SetLimit(config.queue_bytes, config.flags & IPOPTION_F_FALLBACK_DROP);
}

void Pipeline::SetTurn(uint64_t tag, uint32_t ifindex) {
  departures_.SetTag(tag);
  filter_.ifindex = ifindex;
  if (ledger.head().count == 0) own_change_ns_ = revisits_.ChangedBy();
}

bool Pipeline::Receive(RecordSpace* out) {
  if (!ledger) return true;
  size_t most = out ? std::min<size_t>(out->records, Queue::kBatch) : Queue::kBatch;
  const Ledger::Known known = ledger.known();
  ledger.Count(1);
  size_t count = queue.Receive(most);
  std::vector<Packet>& packets = queue.packets();
  if (count) {
    now_ = Now();
    wall_ns_ = Now(CLOCK_REALTIME);
    links.Update();
    if (filter_.flags & IPOPTION_F_LISTEN && std::any_of(packets.begin(), packets.end(), IsInbound))
      ipsec.Update();
    ledger.CatchUp();
    if (links.selected()) filter_.ifindex = links.selected();
    transit_.NewBatch();
    revisits_.NewBatch(wall_ns_);
    for (Packet& packet : packets) Arrive(packet, out);
  }
  ledger.Count(-1);
  const uint64_t newest_ns = packets.empty() ? 0 : packets.back().time_ns;
  departures_.NoteAnswers(count < most ? kNever : newest_ns, wall_ns_);
  ledger.ForgetRescued(known, packets, count < most);
  return count < most;
}

void Pipeline::Drain() {
  for (int i = 0; i < kBatchesPerDrain && !Receive(nullptr); i++) continue;
}

void Pipeline::Adopt(Packet packet) {
  packet.held = true;
  packet.direction = IPOPTION_TRANSIT;
  packet.time_ns = 0;  // so that it is not taken for a revisit
  Arrive(packet, nullptr, true);
}

uint64_t Pipeline::lag() const {
  uint64_t time_ns = queue.packets().empty() ? 0 : queue.packets().back().time_ns;
  return time_ns && time_ns <= wall_ns_ ? wall_ns_ - time_ns : kNever;
}

// Whether a packet that `listen` selects came in the clear against an IPsec policy, so that the
// node will drop it. One that recvLocal selects too is still shown, since recvLocal only watches.
bool Pipeline::EvadesIpsec(const Packet& packet, const ipoption_class& cls) const {
  return packet.direction == IPOPTION_IN && !packet.decrypted &&
         ipoption_filter_listens(&filter_, &cls, packet.ifindex) &&
         !ipsec.AllowClear(packet, cls.protocol) &&
         !(filter_.flags & IPOPTION_F_RECVLOCAL &&
           ipoption_filter_matches(&filter_, &cls, packet.ifindex));
}

bool Pipeline::Wants(const Packet& packet, const ipoption_class& cls) const {
  return packet.direction == IPOPTION_TRANSIT
             ? ipoption_filter_matches(&filter_, &cls, packet.ifindex)
             : ipoption_filter_copies_local(&filter_, &cls, packet.ifindex, packet.direction);
}

void Pipeline::Arrive(Packet& packet, RecordSpace* out, bool gone) {
  const uint32_t family = filter_.family;
  const uint64_t fingerprint = Fingerprint(packet.data, packet.time_ns);
  packet.ifindex = links.Ingress(packet);
  if (!family || packet.family != family || packet.data.size < (family == 4 ? 20 : 40)) {
    if (packet.held && !gone) queue.Decide(packet.id, Queue::kAccept);
    return;
  }
  Held held;
  held.ifindex = packet.ifindex;
  if (packet.held) {
    ledger.head().last_id.store(packet.id, std::memory_order_relaxed);
    if (!(held.backup = ledger.Keep(packet, fingerprint))) {
      if (!gone) queue.Decide(packet.id, fallback());
      return TurnAway(held, kQueueFull);
    }
    held.backup->gone = gone;
  }

  ipoption_class cls;
  ipoption_classify(packet.data.data, packet.data.size, family, &cls);
  // A local copy can be a fragment too: Linux reassembles IPv6 only after the input hook.
  bool reassemble = cls.flags & IPOPTION_C_FRAGMENT &&
                    (packet.held ? ipoption_filter_reassembles(&filter_, &cls, packet.ifindex)
                                 : packet.direction == IPOPTION_IN);
  if ((!reassemble && !Wants(packet, cls)) || EvadesIpsec(packet, cls))
    return Release(held, kUnwanted);
  // Membership messages are copied at the same hook as transit packets.
  if (packet.direction == IPOPTION_TRANSIT && !packet.held &&
      ipoption_filter_wants_membership(&filter_, &cls, packet.ifindex)) {
    packet.direction = IPOPTION_IN;
  }
  if (packet.direction == IPOPTION_TRANSIT) {
    // A bridge in a VRF passes PREROUTING under br_netfilter, and again as the VRF's link.
    const bool twice = packet.bridge_port && links.InVrf(packet.ifindex);
    if (revisits_.IsRevisit(fingerprint, packet.time_ns, twice) ||
        !transit_.IsTransit(packet, cls)) {
      return Release(held, kUnwanted);
    }
    if (!packet.held) revisits_.Remember(fingerprint);
  }

  held.since = now_;
  held.charge = Charge(packet.data.size) + (packet.unconfirmed ? kConnectionBytes : 0);
  if (packet.held && held.backup->rescued) {
    expired_ = true;
    return TurnAway(held, kExpired);
  }
  if (abandoning_) return TurnAway(held, *abandoning_);
  if (packet.cut) return TurnAway(held, kFailed);
  if (reassemble) return Reassemble(packet, std::move(held), out);
  Offer(packet, cls, std::move(held), out);
}

void Pipeline::Offer(const Packet& packet, const ipoption_class& cls, Held&& held,
                     RecordSpace* out) {
  if (!WithinRate(packet.time_ns)) return TurnAway(held, kRateLimited);
  if (!Fits(held.charge)) return TurnAway(held, kQueueFull);

  ipoption_record record = {};
  record.id = ++last_id_;
  record.time_ns = packet.time_ns ? packet.time_ns : wall_ns_;
  record.length = packet.data.size;
  record.size = sizeof record + IPOPTION_ALIGN(record.length);
  record.ifindex = packet.ifindex;
  record.family = packet.family;
  record.direction = packet.direction;
  record.flags = packet.held ? IPOPTION_R_HELD : 0;

  stats_.seen++;
  stats_.pending++;
  if (packet.held) {
    stats_.pending_bytes += held.charge;
    held_.Add(record.id, std::move(held));
    if (out && unread_.empty() && out->Put(record, packet.data)) return;
  }
  Unread unread = {record, {packet.data.begin(), packet.data.end()}};
  if (!packet.held) {
    stats_.pending_bytes += Charge(record.length);
    FinishChecksums(unread.packet, packet.family, packet.direction, cls);
  }
  unread_.Add(record.id, std::move(unread));
  if (out) Read(*out);
}

// A batch is read at one time, so the limit goes by when each packet arrived.
bool Pipeline::WithinRate(uint64_t time_ns) {
  if (!limiter_.interval_ns) return true;
  uint64_t age = time_ns && time_ns < wall_ns_ ? std::min(wall_ns_ - time_ns, now_) : 0;
  last_arrival_ = std::max(last_arrival_, now_ - age);
  return ipoption_limiter_take(&limiter_, last_arrival_);
}

bool Pipeline::Fits(uint32_t charge) const {
  return stats_.pending_bytes + fragment_bytes_ + charge <= config_.queue_bytes;
}

void Pipeline::Read(RecordSpace& out) {
  while (!unread_.empty() && out.Put(unread_.oldest().record, unread_.oldest().packet)) {
    const ipoption_record& record = unread_.oldest().record;
    if (!(record.flags & IPOPTION_R_HELD)) {
      stats_.copied++;
      stats_.pending--;
      stats_.pending_bytes -= Charge(record.length);
    }
    unread_.Erase(unread_.oldest_id());
  }
}

void Pipeline::Release(const Held& held, Fate fate) {
  Queue::Verdict verdict = fallback();
  if (fate == kUnwanted || fate == kReinjected) verdict = Queue::kAccept;
  if (fate == kDropped) verdict = Queue::kDrop;
  if (fate == kHandedOver) verdict = Queue::kRepeat;
  if (!held.fragments) return Decide(held.backup, verdict, fate);
  // A datagram counts once, by its oldest fragment: if the kernel has dropped any, it has that one.
  for (Backup* backup : held.fragments->backups) {
    Decide(backup, verdict, std::exchange(fate, kUncounted));
  }
}

void Pipeline::Decide(Backup* backup, Queue::Verdict verdict, Fate fate) {
  if (!backup) return;
  if (verdict == Queue::kAccept) revisits_.Remember(backup->fingerprint);
  departures_.Release(backup, verdict, fate);
}

bool Pipeline::Flush() {
  if (!departures_.leaving()) return true;
  if (!HasCapability(CAP_NET_ADMIN)) return false;
  // A firewall reload may have dropped held packets, which must then re-enter in order; a single
  // packet has no order to keep. Drain makes room for the kernel's answers, which say who is gone.
  if (ledger.head().count > 1) {
    uint64_t changed_ns = revisits_.ChangedBy();
    if (departures_.NoteReload(changed_ns == own_change_ns_ ? 0 : changed_ns)) Drain();
  }
  // A packet needs two steps at most. Packets that are released meanwhile may have to wait.
  for (size_t steps = 2 * departures_.leaving(); steps-- && departures_.leaving();) {
    if (departures_.Step()) {
      Drain();
    } else if (departures_.leaving() && departures_.burst_ended()) {
      sched_yield();
      if (!Receive(nullptr)) Receive(nullptr);
    }
  }
  return true;
}

void Pipeline::FlushAll() {
  while (Flush() && (!Receive(nullptr) || has_verdicts())) continue;
}

// Counts and releases a packet that the reader will never see.
void Pipeline::TurnAway(const Held& held, Fate cause) {
  bool copy = !held.backup && !held.fragments;
  stats_.seen++;
  Counter(stats_, copy && cause == kHandedOver ? kClosed : cause)++;
  Release(held, cause);
}

// Counts a held packet and forgets it. Releases it too, unless Substitute has done that.
void Pipeline::Finish(uint64_t id, const Held& held, Fate fate, bool substituted) {
  if (!substituted) Release(held, fate);
  Counter(stats_, fate)++;
  stats_.pending--;
  stats_.pending_bytes -= held.charge;
  held_.Erase(id);
  if (!unread_.empty()) unread_.Erase(id);
}

uint64_t Pipeline::expire_at() const {
  uint64_t since = held_.empty() ? kNever : held_.oldest().since;
  if (!datagrams_.empty()) since = std::min(since, datagrams_.front().held.since);
  return since == kNever ? kNever : since + config_.hold_ms * kMillisecond;
}

void Pipeline::Expire() {
  uint64_t now = Now();
  auto overdue = [&](const Held& held) {
    return held.since + config_.hold_ms * kMillisecond <= now;
  };
  while (!held_.empty() && overdue(held_.oldest())) {
    stats_.expired_id = held_.oldest_id();
    Finish(held_.oldest_id(), held_.oldest(), kExpired);
    expired_ = true;
  }
  while (!datagrams_.empty() && overdue(datagrams_.front().held))
    Forget(datagrams_.begin(), kExpired);
}

// The packets still get a verdict: the kernel's answer tells which it has dropped, and those that
// came after the link was up again are still there.
void Pipeline::Evict(uint32_t ifindex) {
  std::vector<uint64_t> ids;
  held_.ForEach([&](uint64_t id, const Held& held) {
    if (held.ifindex == ifindex) ids.push_back(id);
  });
  for (uint64_t id : ids) Finish(id, *held_.Find(id), kEvicted);
  for (Datagram& datagram : datagrams_) {
    if (datagram.held.ifindex == ifindex) GiveUp(datagram, kEvicted);
  }
}

void Pipeline::Abandon(bool hand_over) {
  abandoning_ = hand_over ? kHandedOver : kClosed;
  while (!held_.empty()) Finish(held_.oldest_id(), held_.oldest(), *abandoning_);
  while (!datagrams_.empty()) Forget(datagrams_.begin(), *abandoning_);
  stats_.closed += std::exchange(stats_.pending, 0);  // copies
  stats_.pending_bytes = 0;
  unread_ = {};
}

ipoption_stats& Pipeline::stats() {
  uint32_t overflow = queue.TakeOverflow();
  stats_.seen += overflow;
  stats_.queue_full += overflow;
  return stats_;
}

}  // namespace ipoption::nfqueue
