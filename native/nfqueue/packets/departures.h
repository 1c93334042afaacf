// Takes packets from their verdict until they have left the kernel, in order.
//
// Most leave by an NFQUEUE verdict. That cannot serve a packet that the kernel has dropped in a
// firewall reload, that would clash with its connection's conntrack entry, or that has changed more
// than the kernel allows. Such a packet re-enters from its backup, and keeps its place.
#pragma once

#include <deque>

#include "../netlink/ipsec.h"
#include "connections.h"
#include "ledger.h"
#include "reentry.h"

namespace ipoption::nfqueue {

uint64_t& Counter(ipoption_stats& stats, Fate fate);

// The objects that a pipeline borrows. In the guardian, all pipelines share one Queue and Reentry.
struct Dependencies {
  Queue& queue;
  Links& links;
  Reentry& reentry;
  Ledger& ledger;
  IpsecPolicies& ipsec;
};

class Departures : private Dependencies {
 public:
  Departures(const Dependencies& dependencies, ipoption_stats& stats)
      : Dependencies(dependencies), stats_(stats) {}

  Status Open() { return connections_.Open(queue.shows_connections()); }
  void Close() { connections_ = {}; }
  void SetTag(uint64_t tag) { tag_ = tag; }

  // Why this packet cannot re-enter, or null.
  const char* Obstacle(const Packet& packet) const;

  // Packets leave in the order of these calls. The caller must not use `backup` afterwards.
  void Release(Backup* backup, Queue::Verdict verdict, Fate fate) {
    backup->verdict = verdict;
    backup->fate = fate;
    leaving_.push_back(backup);
  }
  size_t leaving() const { return leaving_.size() + queue.has_verdicts(); }

  // A reload may have dropped the packets that came before this time. Returns true for a new one.
  bool NoteReload(uint64_t time_ns) { return std::exchange(reloaded_ns_, time_ns) < time_ns; }
  // Releases the next few packets, which needs CAP_NET_ADMIN. Returns true if the caller must read
  // the kernel's answers before the next step.
  bool Step();
  // Whether so many have left since the last pause that the next link needs one.
  bool burst_ended() { return burst_ >= kBurst && std::exchange(burst_, 0); }
  // Call this after each read from the queue. `newest_ns` is when the last packet read had arrived,
  // or kNever if the queue is now empty.
  void NoteAnswers(uint64_t newest_ns, uint64_t wall_ns);

  // How many of the reader's verdicts have turned out to be late.
  uint32_t TakeLate() { return std::exchange(late_, 0); }

 private:
  // Packets that leave without a pause. Thousands at once would overflow the next link's queue.
  static constexpr size_t kBurst = 128;

  bool AvoidClash(Backup& backup);
  bool Reenter(Backup& backup);
  void Recount(Backup& backup, Fate actual);

  ipoption_stats& stats_;
  Connections connections_;
  uint64_t tag_ = 0;
  uint64_t reloaded_ns_ = 0;
  uint32_t late_ = 0;
  size_t burst_ = 0;

  std::vector<Backup*> leaving_;
  // Verdicts that may yet fail. The kernel reports only failures, behind all unread packets. So the
  // first answered_count_ have succeeded once we read a packet newer than answered_by_ns_.
  std::deque<Backup*> unanswered_;
  size_t answered_count_ = 0;
  uint64_t answered_by_ns_ = 0;
};

}  // namespace ipoption::nfqueue
