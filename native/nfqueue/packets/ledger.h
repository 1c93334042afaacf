// A backup of each packet that waits in the kernel, in memory shared with the guardian.
//
// The kernel drops queued packets when the firewall is reloaded, and only the backups are then
// left. The guardian reads them if the socket's process dies. While that process is stopped, the
// guardian rescues overdue packets from the queue, and notes them here so that none leaves twice.
#pragma once

#include <atomic>
#include <unordered_set>

#include "../../../kernel/include/ipoption.h"
#include "../netlink/queue.h"

namespace ipoption::nfqueue {

// Identifies a packet even when it is queued again, under a new id.
inline uint64_t Fingerprint(Bytes packet, uint64_t time_ns) { return Hash(packet, time_ns); }

// What has become of a packet. From kReinjected on, each has a counter.
enum Fate : uint8_t {
  kUncounted,  // a fragment whose datagram is counted by another
  kUnwanted,   // the socket does not want it
  kReinjected,
  kDropped,
  kQueueFull,
  kRateLimited,
  kExpired,
  kClosed,
  kEvicted,
  kFailed,
  kHandedOver
};

// In the ledger, the packet's bytes follow this, and then its conntrack attributes.
struct Backup {
  Bytes data() const { return {this + 1, length}; }
  Packet packet() const { return {arrival, data(), {data().end(), connection_size}}; }

  Arrival arrival;
  uint64_t fingerprint;   // of the packet as it came
  uint32_t first_length;  // before any replacement
  uint32_t length;
  uint16_t connection_size;
  uint8_t size_class;
  std::atomic<bool> waiting;  // not yet released, so the guardian must do that if the socket dies
  bool rescued;               // by the guardian, which has given it the fallback
  bool changed;               // the bytes are a replacement
  bool missed;                // the kernel no longer had it when its verdict came
  bool gone;                  // the kernel has dropped it, or will, so it can only re-enter
  Fate fate;
  Queue::Verdict verdict;
};

// While a socket holds packets, it increments Head::heartbeats at least this often.
inline uint64_t HeartbeatPeriod(const ipoption_config& config) {
  return std::max(10 * kMillisecond, config.hold_ms * kMillisecond / 8);
}

class Ledger {
 public:
  struct alignas(64) Head {
    // The socket writes these.
    std::atomic<uint32_t> thread;  // a robust futex, which the kernel wakes when that thread dies
    std::atomic<uint32_t> heartbeats;  // stands still if that thread is stopped
    std::atomic<uint32_t> count;       // of backups, plus one during a read from the kernel
    std::atomic<uint32_t> last_id;
    std::atomic<uint64_t> used;           // bytes
    std::atomic<uint32_t> rescued_start;  // in the ring of rescued packets' fingerprints
    std::atomic<uint32_t> losses_forgotten;
    // The guardian writes these.
    std::atomic<uint32_t> rescued_end;
    std::atomic<uint32_t> rescuing;  // it has rescued packets and not yet noted them
    std::atomic<uint32_t> losses;    // how often it could not note them all
    std::atomic<uint32_t> has_heirs;
  };

  Ledger() = default;
  Ledger(const Ledger&) = delete;
  ~Ledger() { Close(); }

  Status Create(uint32_t queue_bytes);
  // The guardian calls this instead of Create, and trusts no byte of what it maps.
  Status Map(const Fd& memory_file);
  void Close();
  explicit operator bool() const { return head_; }
  int fd() const { return file_.get(); }
  Head& head() const { return *head_; }
  // Only one thread at a time writes the count, so this needs no locked instruction.
  void Count(int change) {
    head_->count.store(head_->count.load(std::memory_order_relaxed) + change,
                       std::memory_order_relaxed);
  }

  // Returns null if the ledger is full.
  Backup* Keep(const Packet& packet, uint64_t fingerprint);
  void Free(Backup* backup);
  // The packets that are not yet released, oldest first, each with its fingerprint.
  std::vector<std::pair<Packet, uint64_t>> Waiting() const;

  void NoteRescued(uint64_t fingerprint);
  std::unordered_set<uint64_t> AllRescued() const;
  // Whether the guardian has rescued packets without noting them. If so, no backup may re-enter.
  bool notes_lost() const { return head_->losses != head_->losses_forgotten; }
  // Marks the backups of packets that the guardian has newly rescued.
  void CatchUp() {
    if (head_->rescuing || head_->rescued_end != rescued_read_) ReadRescued();
  }
  bool WasRescued(uint64_t fingerprint) const {
    return !rescued_.empty() && rescued_.count(fingerprint);
  }

  // The notes must stay until the queue has no unread message about a rescued packet. A read proves
  // that only for what was known before it: the process may be stopped right after the read, and
  // the packets that are rescued then leave new messages behind.
  struct Known {
    uint32_t rescued_end, losses;
  };
  Known known() const { return {rescued_read_, head_->losses}; }
  void ForgetRescued(Known before_read, const std::vector<Packet>& read, bool emptied);

 private:
  static constexpr size_t kSizeClasses = 10;

  void ReadRescued();
  bool CameAfterRescue(const Packet& packet) const;
  template <typename Each>
  void ForEachBackup(Each each) const;

  Fd file_;
  size_t size_ = 0;
  Head* head_ = nullptr;
  uint64_t* rescued_ring_ = nullptr;
  size_t ring_size_ = 0;
  uint8_t* backups_ = nullptr;
  size_t capacity_ = 0;

  std::vector<Backup*> free_[kSizeClasses];
  std::unordered_set<uint64_t> rescued_;
  uint32_t rescued_read_ = 0;
  uint64_t rescued_read_ns_ = 0;  // by the wall clock, as packets are stamped
};

}  // namespace ipoption::nfqueue
