// One socket's packets, from the kernel's message to the verdict: the filter, the limits, the
// records that wait for the reader, and the counters. The caller serialises all calls.
#pragma once

#include <list>
#include <memory>

#include "../rules/features.h"
#include "changes.h"
#include "custody.h"
#include "fragments.h"
#include "id_map.h"
#include "repeats.h"
#include "transit.h"

namespace ipoption::nfqueue {

// The room that the reader offers for records.
struct Room {
  uint8_t* next;
  size_t bytes;
  uint32_t records;

  bool Put(const ipoption_record& record, Bytes packet);
};

class Pcb : private Surroundings {
 public:
  explicit Pcb(const Surroundings& around)
      : Surroundings(around), custody_(around, stats_), transit_(links) {}

  Status Open();
  void Close();
  void Configure(const ipoption_config& config, const Features& features);
  // Of the socket's turn, and its link.
  void Place(uint64_t tag, uint32_t ifindex);

  // Takes a batch from the kernel. Records go to `room` as far as they can, and else wait.
  // Returns true if the kernel has no more.
  bool Receive(Room* room);
  // Takes all that waits, within reason.
  void Drain();
  // How long the last packet of that batch had waited in the kernel.
  uint64_t lag() const;
  // Hands over records that wait.
  void Read(Room& room);
  bool has_records() const { return !unread_.empty(); }
  // Takes a packet that the kernel no longer has.
  void Adopt(Packet packet);
  // Why the packet with this id cannot be replaced by these bytes. Changes nothing.
  Status CheckReplacement(uint64_t id, Bytes replacement);
  // Fails only for a replacement, whose original then stays held.
  Status Apply(const ipoption_verdict& verdict, Bytes replacement, uint32_t& late);

  // Lets go the packets that are decided so far. Returns false if the calling thread could not.
  bool Flush();
  // Until the kernel has no more packets or answers.
  void FlushAll();
  bool has_verdicts() const { return custody_.leaving(); }
  uint32_t TakeLate() { return custody_.TakeLate(); }

  // Call Expire at expire_at().
  uint64_t expire_at() const;
  void Expire();
  bool expired() const { return expired_; }
  bool TakeExpired() { return std::exchange(expired_, false); }

  // The link has gone down, and the kernel has dropped the packets that came from it.
  void Evict(uint32_t ifindex);
  // Lets go of every packet, now and as it comes: to the rules again, which by then lead to other
  // members, or else to the fallback.
  void Abandon(bool hand_over);

  ipoption_stats& stats();

 private:
  // The fragments of a datagram wait in the kernel as they came. The reader gets their sum.
  struct Fragments {
    std::vector<Kept*> carriers;
    Buffer head;  // as much of the whole as names its flow
    size_t longest = 0;
    uint32_t id = 0;
  };

  struct Held {
    Kept* carrier = nullptr;               // none for a copy
    std::unique_ptr<Fragments> fragments;  // if set, in place of `carrier`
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
    std::vector<Kept*> repeats;  // also among held.fragments
  };
  using Datagrams = std::list<Datagram>;

  static uint32_t Charge(size_t length);

  bool EvadesIpsec(const Packet& packet, const ipoption_class& cls) const;
  bool Wants(const Packet& packet, const ipoption_class& cls) const;
  void Arrive(Packet& packet, Room* room, bool gone = false);
  void Offer(const Packet& packet, const ipoption_class& cls, Held&& held, Room* room);
  bool WithinRate(uint64_t time_ns);
  bool Fits(uint32_t charge) const;
  Queue::Verdict fallback() const {
    return config_.flags & IPOPTION_F_FALLBACK_DROP ? Queue::kDrop : Queue::kAccept;
  }
  void Release(const Held& held, Fate fate);
  void Decide(Kept* carrier, Queue::Verdict verdict, Fate fate);
  void TurnAway(const Held& held, Fate cause);
  void Settle(uint64_t id, const Held& held, Fate fate);
  void Finish(uint64_t id, const Held& held, Fate fate);

  // In pcb_fragments.cc.
  void Reassemble(const Packet& packet, Held&& piece, Room* room);
  void Complete(Datagrams::iterator datagram, Packet packet, Room* room);
  void GiveUp(Datagram& datagram, Fate cause);
  void Forget(Datagrams::iterator datagram, Fate cause);

  // In pcb_verdicts.cc.
  struct Plan {
    Status status;
    bool in_place = true;  // by the verdict; otherwise it re-enters
    bool new_flow = false;
  };
  Plan PlanReplacement(const Held& held, Bytes replacement);
  const char* ReentryObstacle(Packet original, Bytes replacement, bool new_flow) const;
  const char* InPlaceObstacle(const Kept& carrier, Bytes packet) const;
  const char* FitInPlace(std::vector<Kept*>& carriers, const std::vector<Bytes>& pieces) const;
  Status Substitute(const Plan& plan);

  ipoption_stats stats_ = {};
  Custody custody_;
  TransitTest transit_;
  Repeats repeats_;

  ipoption_config config_ = {};
  ipoption_filter filter_ = {};
  ipoption_limiter limiter_ = {};
  Features features_;

  uint64_t now_ = 0;  // these two as of the batch
  uint64_t wall_ns_ = 0;
  uint64_t last_arrival_ = 0;
  uint64_t placed_ns_ = 0;
  uint64_t last_id_ = 0;
  IdMap<Held> held_;      // read or not
  IdMap<Unread> unread_;  // held or not
  Datagrams datagrams_;   // incomplete, oldest first
  uint64_t fragment_bytes_ = 0;
  // PlanReplacement leaves these for Substitute.
  Buffer replacement_;
  std::vector<Buffer> split_;  // its fragments, if it is cut
  std::vector<Bytes> pieces_;  // the one or the others
  std::vector<Kept*> carriers_;
  std::vector<Kept*> substitutes_;  // a member only to save allocations
  bool expired_ = false;
  std::optional<Fate> abandoning_;
};

}  // namespace ipoption::nfqueue
