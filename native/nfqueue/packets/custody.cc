#include "custody.h"

#include "changes.h"
#include "fragments.h"

namespace ipoption::nfqueue {

uint64_t& Counter(ipoption_stats& stats, Fate fate) {
  using Stats = ipoption_stats;
  static constexpr uint64_t Stats::*kCounters[] = {
      &Stats::reinjected,   &Stats::dropped, &Stats::queue_full,
      &Stats::rate_limited, &Stats::expired, &Stats::closed,
      &Stats::evicted,      &Stats::failed,  &Stats::handed_over};
  return stats.*kCounters[fate - kReinjected];
}

const char* Custody::Obstacle(const Packet& packet) const {
  if (packet.cut) return "it is longer than 65531 bytes";
  if (ipsec.Protect(packet, Inspect(packet.data, packet.family).protocol)) {
    return "an IPsec policy protects it";
  }
  return reentry.Obstacle(packet, links);
}

// Verdicts go to the kernel together, and re-entries follow them.
bool Custody::Step() {
  size_t count = 0;
  bool entering = false, doubted = false;
  std::optional<uint64_t> clashes;
  for (; count < leaving_.size() && count < kBurst && !queue.full() && !doubted && !clashes;
       count++) {
    Kept& kept = *leaving_[count];
    if (kept.gone) {
      entering = true;
      connections_.MayClash(kept.packet());
      continue;
    }
    if (kept.verdict != Queue::kDrop) {
      doubted = kept.arrival.time_ns <= doubt_until_ns_ && !kept.taken;
      if (entering || (doubted && count)) break;
      if (kept.verdict == Queue::kAccept && connections_.MayClash(kept.packet())) {
        if (count) break;  // an earlier verdict may make the entry
        if (!AvoidClash(kept)) clashes = connections_.Clashes();
        if ((entering = kept.gone)) continue;
      }
    }
    kept.waiting.store(false, std::memory_order_relaxed);
    queue.Decide(kept.arrival.id, kept.verdict, kept.changed ? kept.data() : Bytes());
  }
  queue.Send();
  if (clashes && connections_.Clashes() != clashes) Recount(*leaving_[0], kEvicted);

  // Whatever the guardian has not taken by now, it no longer can.
  if (ledger.CatchUp()) NoteTaken();
  for (size_t i = 0; i < count; i++) {
    Kept& kept = *leaving_[i];
    if (kept.taken) {
      Recount(kept, kExpired);
    } else if (kept.gone) {
      if (kept.verdict != Queue::kDrop && !Reenter(kept)) Recount(kept, kEvicted);
    } else if (kept.verdict != Queue::kDrop) {
      unanswered_.push_back(&kept);
      continue;
    }
    ledger.Free(&kept);
  }
  connections_.NoteDepartures();
  leaving_.erase(leaving_.begin(), leaving_.begin() + count);
  burst_ += count;
  return doubted;
}

// A packet that came before its connection's first had left has an entry of its own, with its own
// translation and mark, and the kernel drops most of them. Returns false if it may drop this one.
bool Custody::AvoidClash(Kept& kept) {
  Packet packet = kept.packet();
  packet.mark = 0;  // the rules give it that of its connection
  Buffer entry = connections_.Find(packet);
  if (entry.empty() || Connections::Merges(packet, entry)) return true;
  if (Obstacle(packet)) return connections_.MakeWay(packet, entry);
  queue.Decide(packet.id, Queue::kDrop);
  kept.arrival.mark = 0;
  return kept.gone = true;
}

bool Custody::Reenter(Kept& kept) {
  const Packet packet = kept.packet();
  if (ledger.head().unsure || Obstacle(packet)) return false;
  Buffer bytes(packet.data.begin(), packet.data.end());
  if (!packet.new_flow) {
    Buffer found = queue.shows_connections() ? Buffer() : connections_.Find(packet);
    Untranslate(bytes, packet.family, ParseConnection(found.empty() ? packet.connection : found));
  }
  // Connection tracking has put it together. In one piece it would be too big to be forwarded.
  std::vector<Buffer> pieces;
  if (kept.first_length > links.Find(packet.ifindex)->state.mtu) {
    pieces = Split(bytes, packet.family, kLeastMtu6, Random());
  }
  if (pieces.empty()) pieces.push_back(std::move(bytes));

  kept.waiting = false;
  // With the next tag, the packet meets its own group again.
  const uint64_t tag = tag_ + (kept.verdict == Queue::kRepeat);
  return std::all_of(pieces.begin(), pieces.end(),
                     [&](const Buffer& piece) { return reentry.Enter(packet, piece, tag, links); });
}

// A packet is counted when it is released. This is for one that the guardian had taken by then, or
// that is lost.
void Custody::Recount(Kept& kept, Fate truth) {
  const Fate fate = std::exchange(kept.fate, kUncounted);
  if (fate == kUncounted || (fate == kPassed && truth == kExpired)) return;
  fate == kPassed ? stats_.seen++ : Counter(stats_, fate)--;
  Counter(stats_, truth)++;
  stats_.lost += truth == kEvicted;
  if (fate != kReinjected && fate != kDropped) return;
  stats_.late_verdicts++;
  late_++;
}

void Custody::NoteAnswers(uint64_t newest_ns, uint64_t wall_ns) {
  auto settle = [this](size_t count) {
    answered_count_ -= std::min(count, answered_count_);
    for (; count--; unanswered_.pop_front()) ledger.Free(unanswered_.front());
  };
  // Those that were missed were released before any that still wait, but for other missed ones.
  auto place =
      std::find_if(leaving_.begin(), leaving_.end(), [](Kept* kept) { return !kept->missed; });
  for (uint32_t id : queue.missed()) {
    auto missed = std::find_if(unanswered_.begin(), unanswered_.end(),
                               [id](Kept* kept) { return kept->arrival.id == id; });
    if (missed == unanswered_.end()) continue;
    Kept* kept = *missed;
    settle(missed - unanswered_.begin());
    unanswered_.pop_front();
    answered_count_ -= answered_count_ > 0;
    kept->gone = kept->missed = kept->waiting = true;
    place = leaving_.insert(place, kept) + 1;
  }

  if (newest_ns == kNever) answered_count_ = unanswered_.size();
  if (newest_ns > answered_by_ns_ && (answered_by_ns_ || newest_ns == kNever)) {
    settle(answered_count_);
    ledger.ForgetTaken();
    answered_by_ns_ = 0;
  }
  if (!answered_by_ns_ || answered_by_ns_ > wall_ns) {
    answered_count_ = unanswered_.size();
    answered_by_ns_ = wall_ns;
  }
}

}  // namespace ipoption::nfqueue
