#include "pcb.h"

#include <sched.h>

#include "../process/privilege.h"

namespace ipoption::nfqueue {
namespace {

// About what an entry of connection tracking takes.
constexpr uint32_t kConnectionBytes = 320;

// More than the default queueBytes lets wait.
constexpr int kBatchesPerDrain = 256;

bool HasLocal(const std::vector<Packet>& packets) {
  return std::any_of(packets.begin(), packets.end(),
                     [](const Packet& packet) { return packet.direction == IPOPTION_IN; });
}

}  // namespace

bool Room::Put(const ipoption_record& record, Bytes packet) {
  if (!records || record.size > bytes) return false;
  memcpy(next, &record, sizeof record);
  memcpy(next + sizeof record, packet.data, packet.size);
  next += record.size;
  bytes -= record.size;
  records--;
  return true;
}

// The kernel does not tell what a packet takes. Its bookkeeping is about this much.
uint32_t Pcb::Charge(size_t length) { return length + 768; }

Status Pcb::Open() {
  Status status = custody_.Open();
  return status.ok() ? repeats_.Open() : status;
}

void Pcb::Close() {
  custody_.Close();
  repeats_.Close();
}

void Pcb::Configure(const ipoption_config& config, const Features& features) {
  config_ = config;
  features_ = features;
  ipoption_filter_init(&filter_, &config);
  ipoption_limiter_set(&limiter_, &config);
  queue.SetLimit(config.queue_bytes, config.flags & IPOPTION_F_FALLBACK_DROP);
}

void Pcb::Place(uint64_t tag, uint32_t ifindex) {
  custody_.SetTag(tag);
  filter_.ifindex = ifindex;
  // The rules have just been written, and that drops no packet.
  if (ledger.head().count == 0) placed_ns_ = repeats_.ChangedBy();
}

bool Pcb::Receive(Room* room) {
  if (!ledger) return true;
  size_t most = room ? std::min<size_t>(room->records, Queue::kBatch) : Queue::kBatch;
  ledger.Count(1);
  size_t count = queue.Receive(most);
  std::vector<Packet>& packets = queue.packets();
  if (count) {
    now_ = Now();
    wall_ns_ = Now(CLOCK_REALTIME);
    links.Update();
    if (filter_.flags & IPOPTION_F_LISTEN && HasLocal(packets)) ipsec.Update();
    if (ledger.CatchUp()) custody_.NoteTaken();
    if (links.selected()) filter_.ifindex = links.selected();
    transit_.NewBatch();
    repeats_.NewBatch(wall_ns_);
    for (Packet& packet : packets) Arrive(packet, room);
  }
  ledger.Count(-1);
  custody_.NoteAnswers(count < most      ? kNever
                       : packets.empty() ? 0
                                         : packets.back().time_ns,
                       wall_ns_);
  return count < most;
}

void Pcb::Drain() {
  for (int i = 0; i < kBatchesPerDrain && !Receive(nullptr); i++) continue;
}

void Pcb::Adopt(Packet packet) {
  packet.held = true;
  packet.direction = IPOPTION_TRANSIT;
  packet.time_ns = 0;  // it is no repeat
  Arrive(packet, nullptr, true);
}

uint64_t Pcb::lag() const {
  uint64_t time_ns = queue.packets().empty() ? 0 : queue.packets().back().time_ns;
  return time_ns && time_ns <= wall_ns_ ? wall_ns_ - time_ns : kNever;
}

// recvLocal only watches, and shows such a packet as it would show any other.
bool Pcb::EvadesIpsec(const Packet& packet, const ipoption_class& cls) const {
  return packet.direction == IPOPTION_IN && !packet.decrypted &&
         ipoption_filter_listens(&filter_, &cls, packet.ifindex) &&
         !ipsec.AllowClear(packet, cls.protocol) &&
         !(filter_.flags & IPOPTION_F_RECVLOCAL &&
           ipoption_filter_matches(&filter_, &cls, packet.ifindex));
}

bool Pcb::Wants(const Packet& packet, const ipoption_class& cls) const {
  return packet.direction == IPOPTION_TRANSIT
             ? ipoption_filter_matches(&filter_, &cls, packet.ifindex)
             : ipoption_filter_copies_local(&filter_, &cls, packet.ifindex, packet.direction);
}

void Pcb::Arrive(Packet& packet, Room* room, bool gone) {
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
    if (!(held.carrier = ledger.Keep(packet, fingerprint))) {
      if (!gone) queue.Decide(packet.id, fallback());
      return TurnAway(held, kQueueFull);
    }
    held.carrier->gone = gone;
  }

  ipoption_class cls;
  ipoption_classify(packet.data.data, packet.data.size, family, &cls);
  // Unlike IPv4, IPv6 puts fragments together only after the input hook.
  bool reassemble = cls.flags & IPOPTION_C_FRAGMENT &&
                    (packet.held ? ipoption_filter_reassembles(&filter_, &cls, packet.ifindex)
                                 : packet.direction == IPOPTION_IN);
  if ((!reassemble && !Wants(packet, cls)) || EvadesIpsec(packet, cls))
    return Release(held, kPassed);
  // Membership messages are copied at the same hook as transit packets.
  if (packet.direction == IPOPTION_TRANSIT && !packet.held &&
      ipoption_filter_wants_membership(&filter_, &cls, packet.ifindex)) {
    packet.direction = IPOPTION_IN;
  }
  if (packet.direction == IPOPTION_TRANSIT) {
    // A bridge in a VRF passes PREROUTING under br_netfilter, and again as the VRF's link.
    const bool twice = packet.bridge_port && links.InVrf(packet.ifindex);
    if (repeats_.IsRepeat(fingerprint, packet.time_ns, twice) || !transit_.IsTransit(packet, cls)) {
      return Release(held, kPassed);
    }
    if (!packet.held) repeats_.Remember(fingerprint);
  }

  held.since = now_;
  held.charge = Charge(packet.data.size) + (packet.unconfirmed ? kConnectionBytes : 0);
  if (packet.held && held.carrier->taken) {
    expired_ = true;
    return TurnAway(held, kExpired);
  }
  if (abandoning_) return TurnAway(held, *abandoning_);
  if (packet.cut) return TurnAway(held, kFailed);
  if (reassemble) return Reassemble(packet, std::move(held), room);
  Offer(packet, cls, std::move(held), room);
}

void Pcb::Offer(const Packet& packet, const ipoption_class& cls, Held&& held, Room* room) {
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
    if (room && unread_.empty() && room->Put(record, packet.data)) return;
  }
  Unread unread = {record, {packet.data.begin(), packet.data.end()}};
  if (!packet.held) {
    stats_.pending_bytes += Charge(record.length);
    FinishChecksums(unread.packet, packet.family, packet.direction, cls);
  }
  unread_.Add(record.id, std::move(unread));
  if (room) Read(*room);
}

// A batch is read at one time, so the limit goes by when each packet arrived.
bool Pcb::WithinRate(uint64_t time_ns) {
  if (!limiter_.interval_ns) return true;
  uint64_t age = time_ns && time_ns < wall_ns_ ? std::min(wall_ns_ - time_ns, now_) : 0;
  last_arrival_ = std::max(last_arrival_, now_ - age);
  return ipoption_limiter_take(&limiter_, last_arrival_);
}

bool Pcb::Fits(uint32_t charge) const {
  return stats_.pending_bytes + fragment_bytes_ + charge <= config_.queue_bytes;
}

void Pcb::Read(Room& room) {
  while (!unread_.empty() && room.Put(unread_.oldest().record, unread_.oldest().packet)) {
    const ipoption_record& record = unread_.oldest().record;
    if (!(record.flags & IPOPTION_R_HELD)) {
      stats_.copied++;
      stats_.pending--;
      stats_.pending_bytes -= Charge(record.length);
    }
    unread_.Erase(unread_.oldest_id());
  }
}

void Pcb::Release(const Held& held, Fate fate) {
  Queue::Verdict verdict = fallback();
  if (fate == kPassed || fate == kReinjected) verdict = Queue::kAccept;
  if (fate == kDropped) verdict = Queue::kDrop;
  if (fate == kHandedOver) verdict = Queue::kRepeat;
  if (!held.fragments) return Decide(held.carrier, verdict, fate);
  // A datagram counts once. If the kernel has dropped any of its fragments, then the oldest.
  for (Kept* carrier : held.fragments->carriers) {
    Decide(carrier, verdict, std::exchange(fate, kUncounted));
  }
}

void Pcb::Decide(Kept* carrier, Queue::Verdict verdict, Fate fate) {
  if (!carrier) return;
  if (verdict == Queue::kAccept) repeats_.Remember(carrier->fingerprint);
  custody_.Release(carrier, verdict, fate);
}

bool Pcb::Flush() {
  if (!custody_.leaving()) return true;
  if (!HasCapability(CAP_NET_ADMIN)) return false;
  // One packet alone cannot get out of order. The kernel's answers need room.
  if (ledger.head().count > 1) {
    uint64_t changed_ns = repeats_.ChangedBy();
    if (custody_.Doubt(changed_ns == placed_ns_ ? 0 : changed_ns)) Drain();
  }
  // Each packet takes two steps at the most. What is turned away meanwhile may have to wait.
  for (size_t steps = 2 * custody_.leaving(); steps-- && custody_.leaving();) {
    if (custody_.Step()) {
      Drain();
    } else if (custody_.leaving() && custody_.burst_ended()) {
      sched_yield();
      if (!Receive(nullptr)) Receive(nullptr);
    }
  }
  return true;
}

void Pcb::FlushAll() {
  while (Flush() && (!Receive(nullptr) || has_verdicts())) continue;
}

// For a packet that was never pending.
void Pcb::TurnAway(const Held& held, Fate cause) {
  bool copy = !held.carrier && !held.fragments;
  stats_.seen++;
  Counter(stats_, copy && cause == kHandedOver ? kClosed : cause)++;
  Release(held, cause);
}

// For a held packet that has been released.
void Pcb::Settle(uint64_t id, const Held& held, Fate fate) {
  Counter(stats_, fate)++;
  stats_.pending--;
  stats_.pending_bytes -= held.charge;
  held_.Erase(id);
  if (!unread_.empty()) unread_.Erase(id);
}

void Pcb::Finish(uint64_t id, const Held& held, Fate fate) {
  Release(held, fate);
  Settle(id, held, fate);
}

uint64_t Pcb::expire_at() const {
  uint64_t since = held_.empty() ? kNever : held_.oldest().since;
  if (!datagrams_.empty()) since = std::min(since, datagrams_.front().held.since);
  return since == kNever ? kNever : since + config_.hold_ms * kMillisecond;
}

void Pcb::Expire() {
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

// The verdicts tell which packets were lost, and serve those that came once the link was up again.
void Pcb::Evict(uint32_t ifindex) {
  std::vector<uint64_t> ids;
  held_.ForEach([&](uint64_t id, const Held& held) {
    if (held.ifindex == ifindex) ids.push_back(id);
  });
  for (uint64_t id : ids) Finish(id, *held_.Find(id), kEvicted);
  for (Datagram& datagram : datagrams_) {
    if (datagram.held.ifindex == ifindex) GiveUp(datagram, kEvicted);
  }
}

void Pcb::Abandon(bool hand_over) {
  abandoning_ = hand_over ? kHandedOver : kClosed;
  while (!held_.empty()) Finish(held_.oldest_id(), held_.oldest(), *abandoning_);
  while (!datagrams_.empty()) Forget(datagrams_.begin(), *abandoning_);
  stats_.closed += std::exchange(stats_.pending, 0);  // copies
  stats_.pending_bytes = 0;
  unread_ = {};
}

ipoption_stats& Pcb::stats() {
  uint32_t overflow = queue.TakeOverflow();
  stats_.seen += overflow;
  stats_.queue_full += overflow;
  return stats_;
}

}  // namespace ipoption::nfqueue
