// Answers for each packet in a socket's queue until it has left the kernel.
//
// Most leave by a verdict. But a verdict cannot serve a packet that the kernel has dropped in a
// reload of the firewall, that connection tracking would take for a second first packet, or that
// has changed more than the kernel allows. Those re-enter from their copy, in their place in line.
#pragma once

#include <deque>

#include "../netlink/ipsec.h"
#include "connections.h"
#include "ledger.h"
#include "reentry.h"

namespace ipoption::nfqueue {

uint64_t& Counter(ipoption_stats& stats, Fate fate);

// What a socket's packets depend on. A guardian has one queue and one Reentry for all.
struct Surroundings {
  Queue& queue;
  Links& links;
  Reentry& reentry;
  Ledger& ledger;
  IpsecPolicies& ipsec;
};

class Custody : private Surroundings {
 public:
  Custody(const Surroundings& around, ipoption_stats& stats)
      : Surroundings(around), stats_(stats) {}

  Status Open() { return connections_.Open(queue.shows_connections()); }
  void Close() { connections_ = {}; }
  void SetTag(uint64_t tag) { tag_ = tag; }

  // Why this packet cannot re-enter, or nothing.
  const char* Obstacle(const Packet& packet) const;

  // Packets leave in the order of these calls, which end the caller's use of `kept`.
  void Release(Kept* kept, Queue::Verdict verdict, Fate fate) {
    kept->verdict = verdict;
    kept->fate = fate;
    leaving_.push_back(kept);
  }
  size_t leaving() const { return leaving_.size() + queue.has_verdicts(); }

  // The kernel may have dropped what arrived until then. Returns whether that is news.
  bool Doubt(uint64_t time_ns) { return std::exchange(doubt_until_ns_, time_ns) < time_ns; }
  // Lets the next few go, which takes CAP_NET_ADMIN. Returns true if the kernel's answers must
  // be read before any more do.
  bool Step();
  // Whether so many have left since the last pause that the next link needs one.
  bool burst_ended() { return burst_ >= kBurst && std::exchange(burst_, 0); }
  // After each read from the queue. `newest_ns` is when its last packet arrived, or kNever if it
  // has left nothing unread.
  void NoteAnswers(uint64_t newest_ns, uint64_t wall_ns);
  void NoteTaken() { answered_by_ns_ = 0; }

  // How many of the reader's verdicts have turned out to be late.
  uint32_t TakeLate() { return std::exchange(late_, 0); }

 private:
  // These leave without a pause, and thousands at once would overflow the queue of the next link.
  static constexpr size_t kBurst = 128;

  bool AvoidClash(Kept& kept);
  bool Reenter(Kept& kept);
  void Recount(Kept& kept, Fate truth);

  ipoption_stats& stats_;
  Connections connections_;
  uint64_t tag_ = 0;
  uint64_t doubt_until_ns_ = 0;
  uint32_t late_ = 0;
  size_t burst_ = 0;

  std::vector<Kept*> leaving_;
  // The kernel answers only a verdict that finds no packet, and behind all that is unread.
  std::deque<Kept*> unanswered_;
  size_t answered_count_ = 0;  // are answered once a packet is read that arrived after
  uint64_t answered_by_ns_ = 0;
};

}  // namespace ipoption::nfqueue
