// One socket's packets, from the kernel's message to the verdict: the filter, the limits, the
// records that wait for the reader, and the counters. The caller serialises all calls.
#pragma once

#include <list>
#include <memory>

#include "../rules/features.h"
#include "changes.h"
#include "departures.h"
#include "fragments.h"
#include "id_map.h"
#include "revisits.h"
#include "transit.h"

namespace ipoption::nfqueue {

// What is left of the buffer that the reader has given for records.
struct RecordSpace {
  uint8_t* next;
  size_t bytes;
  uint32_t records;

  bool Put(const ipoption_record& record, Bytes packet);
};

class Pipeline : private Dependencies {
 public:
  explicit Pipeline(const Dependencies& dependencies)
      : Dependencies(dependencies), departures_(dependencies, stats_), transit_(links) {}

  Status Open();
  void Close();
  void Configure(const ipoption_config& config, const Features& features);
  // Sets the tag of the socket's turn, and the link that its filter selects.
  void SetTurn(uint64_t tag, uint32_t ifindex);

  // Reads a batch from the kernel, and returns true if the kernel has no more. Records go into
  // `out` while they fit, and the rest wait for Read.
  bool Receive(RecordSpace* out);
  // Reads batches until the kernel has no more, or a flood has gone on for too long.
  void Drain();
  // How long the last packet of the last batch had waited in the kernel.
  uint64_t lag() const;
  // Moves waiting records into `out`.
  void Read(RecordSpace& out);
  bool has_records() const { return !unread_.empty(); }
  // Takes on a packet that the kernel has dropped, so that it can re-enter.
  void Adopt(Packet packet);
  // Why the packet with this id cannot be replaced by these bytes. Changes nothing.
  Status CheckReplacement(uint64_t id, Bytes replacement);
  // Fails only for a replacement, whose original then stays held.
  Status Apply(const ipoption_verdict& verdict, Bytes replacement, uint32_t& late);

  // Releases the packets that have a verdict. Returns false if this thread lacks CAP_NET_ADMIN.
  bool Flush();
  // Flushes and reads until the kernel has no more packets or answers.
  void FlushAll();
  bool has_verdicts() const { return departures_.leaving(); }
  uint32_t TakeLate() { return departures_.TakeLate(); }

  // Expire is due at expire_at(). expired() says whether a packet has expired since TakeExpired.
  uint64_t expire_at() const;
  void Expire();
  bool expired() const { return expired_; }
  bool TakeExpired() { return std::exchange(expired_, false); }

  // The link has gone down, and the kernel has dropped the packets that came from it.
  void Evict(uint32_t ifindex);
  // Releases every packet, now and as it comes. With `hand_over` each passes the rules again, which
  // by then lead to the group's other members; otherwise it takes the fallback.
  void Abandon(bool hand_over);

  ipoption_stats& stats();

 private:
  // A datagram's fragments wait in the kernel as they came, while the reader gets them joined.
  struct Fragments {
    std::vector<Backup*> backups;
    Buffer head;  // the joined packet's first bytes, which name its flow
    size_t longest = 0;
    uint32_t id = 0;
  };

  struct Held {
    Backup* backup = nullptr;              // null for a copy
    std::unique_ptr<Fragments> fragments;  // if set, in place of `backup`
    uint64_t since = 0;
    uint32_t charge = 0;
    uint32_t ifindex = 0;
  };

  struct Unread {
    ipoption_record record;
    Buffer packet;
  };

  struct Datagram {
    ipoption_fragment_key key;
    Held held;
    Reassembly parts;
    std::vector<Backup*> repeats;  // repeated fragments; they are in held.fragments too
  };
  using Datagrams = std::list<Datagram>;

  // NFQUEUE does not say how much memory a packet takes. Its overhead is about this much.
  static uint32_t Charge(size_t length) { return length + 768; }

  bool EvadesIpsec(const Packet& packet, const ipoption_class& cls) const;
  bool Wants(const Packet& packet, const ipoption_class& cls) const;
  void Arrive(Packet& packet, RecordSpace* out, bool gone = false);
  void Offer(const Packet& packet, const ipoption_class& cls, Held&& held, RecordSpace* out);
  bool WithinRate(uint64_t time_ns);
  bool Fits(uint32_t charge) const;
  Queue::Verdict fallback() const {
    return config_.flags & IPOPTION_F_FALLBACK_DROP ? Queue::kDrop : Queue::kAccept;
  }
  void Release(const Held& held, Fate fate);
  void Decide(Backup* backup, Queue::Verdict verdict, Fate fate);
  void TurnAway(const Held& held, Fate cause);
  void Finish(uint64_t id, const Held& held, Fate fate, bool substituted = false);

  // In pipeline_fragments.cc.
  void Reassemble(const Packet& packet, Held&& piece, RecordSpace* out);
  void Complete(Datagrams::iterator datagram, Packet packet, RecordSpace* out);
  void GiveUp(Datagram& datagram, Fate cause);
  void Forget(Datagrams::iterator datagram, Fate cause);

  // In pipeline_verdicts.cc.
  struct ReplacementPlan {
    Status status;
    bool in_place = true;  // the verdict carries the new bytes; otherwise they re-enter
    bool new_flow = false;
  };
  ReplacementPlan PlanReplacement(const Held& held, Bytes replacement);
  const char* ReentryObstacle(Packet original, Bytes replacement, bool new_flow) const;
  const char* InPlaceObstacle(const Backup& original, Bytes packet) const;
  const char* FitInPlace();
  Status Substitute(const ReplacementPlan& plan);

  ipoption_stats stats_ = {};
  Departures departures_;
  TransitTest transit_;
  Revisits revisits_;

  ipoption_config config_ = {};
  ipoption_filter filter_ = {};
  ipoption_limiter limiter_ = {};
  Features features_;

  uint64_t now_ = 0;  // when the current batch was read, by the monotonic and the wall clock
  uint64_t wall_ns_ = 0;
  uint64_t last_arrival_ = 0;
  uint64_t own_change_ns_ = 0;  // when our own rules last changed, which drops no packet
  uint64_t last_id_ = 0;
  IdMap<Held> held_;      // all that await a verdict, read or not
  IdMap<Unread> unread_;  // all that await the reader, held or copied
  Datagrams datagrams_;   // incomplete, oldest first
  uint64_t fragment_bytes_ = 0;
  // PlanReplacement fills these, and Substitute uses them. As members they save allocations.
  Buffer replacement_;
  std::vector<Buffer> split_;  // the replacement's fragments, if it needs any
  std::vector<Bytes> pieces_;  // what leaves: replacement_, or else split_
  std::vector<Backup*> originals_;
  std::vector<Backup*> substitutes_;
  bool expired_ = false;
  std::optional<Fate> abandoning_;
};

}  // namespace ipoption::nfqueue
