#include "departures.h"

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

const char* Departures::Obstacle(const Packet& packet) const {
  if (packet.cut) return "it is longer than 65531 bytes";
  if (ipsec.Protect(packet, Inspect(packet.data, packet.family).protocol)) {
    return "an IPsec policy protects it";
  }
  return reentry.Obstacle(packet, links);
}

// One step sends verdicts together and then makes re-entries, so it ends where a verdict would
// overtake a re-entry. A packet that a reload may have dropped gets a step of its own.
bool Departures::Step() {
  size_t count = 0;
  bool entering = false, may_be_dropped = false;
  std::optional<uint64_t> clashes;
  for (; count < leaving_.size() && count < kBurst && !queue.full() && !may_be_dropped && !clashes;
       count++) {
    Backup& backup = *leaving_[count];
    if (backup.gone) {
      entering = true;
      connections_.MayClash(backup.packet());
      continue;
    }
    if (backup.verdict != Queue::kDrop) {
      may_be_dropped = backup.arrival.time_ns <= reloaded_ns_ && !backup.rescued;
      if (entering || (may_be_dropped && count)) break;
      if (backup.verdict == Queue::kAccept && connections_.MayClash(backup.packet())) {
        if (count) break;  // an earlier verdict may put the entry into the table
        if (!AvoidClash(backup)) clashes = connections_.Clashes();
        if ((entering = backup.gone)) continue;
      }
    }
    backup.waiting.store(false, std::memory_order_relaxed);
    queue.Decide(backup.arrival.id, backup.verdict, backup.changed ? backup.data() : Bytes());
  }
  queue.Send();
  if (clashes && connections_.Clashes() != clashes) Recount(*leaving_[0], kEvicted);

  // The verdicts are in, so the guardian cannot rescue any of these that it has not by now.
  ledger.CatchUp();
  for (size_t i = 0; i < count; i++) {
    Backup& backup = *leaving_[i];
    if (backup.rescued) {
      Recount(backup, kExpired);
    } else if (backup.gone) {
      if (backup.verdict != Queue::kDrop && !Reenter(backup)) Recount(backup, kEvicted);
    } else if (backup.verdict != Queue::kDrop) {
      unanswered_.push_back(&backup);
      continue;
    }
    ledger.Free(&backup);
  }
  connections_.NoteDepartures();
  leaving_.erase(leaving_.begin(), leaving_.begin() + count);
  burst_ += count;
  return may_be_dropped;
}

// A packet that came before its connection's first had left has its own conntrack entry, and the
// kernel drops most such packets. This makes it re-enter if need be. Returns false if at risk.
bool Departures::AvoidClash(Backup& backup) {
  Packet packet = backup.packet();
  packet.mark = 0;  // the rules give it that of its connection
  Buffer entry = connections_.Find(packet);
  if (entry.empty() || Connections::Merges(packet, entry)) return true;
  if (Obstacle(packet)) return connections_.DeleteIfReplaceable(packet, entry);
  queue.Decide(packet.id, Queue::kDrop);
  backup.arrival.mark = 0;
  return backup.gone = true;
}

bool Departures::Reenter(Backup& backup) {
  const Packet packet = backup.packet();
  if (ledger.notes_lost() || Obstacle(packet)) return false;
  Buffer bytes(packet.data.begin(), packet.data.end());
  if (!packet.new_flow) {
    Buffer found = queue.shows_connections() ? Buffer() : connections_.Find(packet);
    Untranslate(bytes, packet.family, ParseConnection(found.empty() ? packet.connection : found));
  }
  // If connection tracking has reassembled the packet, it is too big to be forwarded in one piece.
  std::vector<Buffer> pieces;
  if (backup.first_length > links.Find(packet.ifindex)->state.mtu) {
    pieces = Split(bytes, packet.family, kLeastMtu6, Random());
  }
  if (pieces.empty()) pieces.push_back(std::move(bytes));

  backup.waiting = false;
  // A packet that is handed over gets the next higher tag, so that it meets its own group again.
  const uint64_t tag = tag_ + (backup.verdict == Queue::kRepeat);
  return std::all_of(pieces.begin(), pieces.end(),
                     [&](const Buffer& piece) { return reentry.Enter(packet, piece, tag, links); });
}

// A packet is counted at its release. This corrects the count if it was rescued or lost by then.
void Departures::Recount(Backup& backup, Fate actual) {
  const Fate fate = std::exchange(backup.fate, kUncounted);
  if (fate == kUncounted || (fate == kUnwanted && actual == kExpired)) return;
  fate == kUnwanted ? stats_.seen++ : Counter(stats_, fate)--;
  Counter(stats_, actual)++;
  stats_.lost += actual == kEvicted;
  if (fate != kReinjected && fate != kDropped) return;
  stats_.late_verdicts++;
  late_++;
}

void Departures::NoteAnswers(uint64_t newest_ns, uint64_t wall_ns) {
  auto settle = [this](size_t count) {
    answered_count_ -= std::min(count, answered_count_);
    for (; count--; unanswered_.pop_front()) ledger.Free(unanswered_.front());
  };
  // A packet whose verdict failed re-enters ahead of all that were released after it.
  auto place = std::find_if(leaving_.begin(), leaving_.end(),
                            [](Backup* backup) { return !backup->missed; });
  for (uint32_t id : queue.missed()) {
    auto missed = std::find_if(unanswered_.begin(), unanswered_.end(),
                               [id](Backup* backup) { return backup->arrival.id == id; });
    if (missed == unanswered_.end()) continue;
    Backup* backup = *missed;
    settle(missed - unanswered_.begin());
    unanswered_.pop_front();
    answered_count_ -= answered_count_ > 0;
    backup->gone = backup->missed = backup->waiting = true;
    place = leaving_.insert(place, backup) + 1;
  }

  if (newest_ns == kNever) answered_count_ = unanswered_.size();
  const bool answered = newest_ns > answered_by_ns_;
  if (answered) settle(answered_count_);
  if (answered || answered_by_ns_ > wall_ns) {
    answered_count_ = unanswered_.size();
    answered_by_ns_ = wall_ns;
  }
}

}  // namespace ipoption::nfqueue
