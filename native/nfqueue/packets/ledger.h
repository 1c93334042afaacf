// A copy of each packet that waits in the kernel, in memory that a socket shares with its guardian.
//
// The kernel drops what waits in a queue when the firewall is reloaded, and the copy is then all
// that is left. The guardian reads the ledger of a socket whose process has died. While that
// process is stopped it takes overdue packets from the queue, and notes them here so that none
// leaves twice.
#pragma once

#include <atomic>
#include <unordered_set>

#include "../../../kernel/include/ipoption.h"
#include "../netlink/queue.h"

namespace ipoption::nfqueue {

// Tells a packet from all others, also when it is queued again.
inline uint64_t Fingerprint(Bytes packet, uint64_t time_ns) { return Hash(packet, time_ns); }

// What has become of a packet. The first is for a further fragment of one that is counted, and the
// second for a packet that the socket does not want. Each other has a counter.
enum Fate : uint8_t {
  kUncounted,
  kPassed,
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

// The packet's bytes follow, and then those of its connection.
struct Kept {
  Bytes data() const { return {this + 1, length}; }
  Packet packet() const { return {arrival, data(), {data().end(), connection_size}}; }

  Arrival arrival;
  uint64_t fingerprint;  // as it came
  uint32_t first_length;
  uint32_t length;
  uint16_t connection_size;
  uint8_t size_class;
  std::atomic<bool> waiting;  // not yet on its way, so the guardian must see to it
  bool taken;                 // by the guardian
  bool changed;
  bool missed;  // by its verdict
  bool gone;    // from the kernel, so it can only re-enter
  Fate fate;
  Queue::Verdict verdict;
};

// A socket that holds packets counts a beat at least this often.
inline uint64_t BeatPeriod(const ipoption_config& config) {
  return std::max(10 * kMillisecond, config.hold_ms * kMillisecond / 8);
}

class Ledger {
 public:
  struct alignas(64) Head {
    // The socket writes these.
    std::atomic<uint32_t> thread;  // a robust futex, which the kernel wakes when that thread dies
    std::atomic<uint32_t> beats;   // grows while that thread keeps time
    std::atomic<uint32_t> count;   // of entries, and one more during a read from the kernel
    std::atomic<uint32_t> last_id;
    std::atomic<uint64_t> used;  // bytes
    std::atomic<uint32_t> taken_start;
    // The guardian writes these.
    std::atomic<uint32_t> taken_end;
    std::atomic<uint32_t> taking;  // it has packets that it has not yet noted
    std::atomic<uint32_t> unsure;  // it could not note them all
    std::atomic<uint32_t> has_heirs;
  };

  Ledger() = default;
  Ledger(const Ledger&) = delete;
  ~Ledger() { Close(); }

  Status Create(uint32_t queue_bytes);
  // For the guardian, which trusts no byte of it.
  Status Share(Fd file);
  void Close();
  explicit operator bool() const { return head_; }
  int fd() const { return file_.get(); }
  Head& head() const { return *head_; }
  // Only one thread at a time writes it, so this needs no locked instruction.
  void Count(int change) {
    head_->count.store(head_->count.load(std::memory_order_relaxed) + change,
                       std::memory_order_relaxed);
  }

  // Nothing if there is no room.
  Kept* Keep(const Packet& packet, uint64_t fingerprint);
  void Free(Kept* kept);
  // The entries that are waiting, oldest first, each with its fingerprint.
  std::vector<std::pair<Packet, uint64_t>> Waiting() const;

  void NoteTaken(uint64_t fingerprint);
  std::unordered_set<uint64_t> AllTaken() const;
  // Learns what the guardian has taken, and marks those entries. Returns whether there was any.
  bool CatchUp() { return (head_->taking || head_->taken_end != taken_read_) && ReadTaken(); }
  bool WasTaken(uint64_t fingerprint) const { return !taken_.empty() && taken_.count(fingerprint); }
  // Once no message about them can be left unread.
  void ForgetTaken();

 private:
  static constexpr size_t kSizeClasses = 10;

  Status Map();
  bool ReadTaken();
  template <typename Each>
  void ForEachEntry(Each each) const;

  Fd file_;
  size_t size_ = 0;
  Head* head_ = nullptr;
  uint64_t* taken_ring_ = nullptr;
  size_t ring_size_ = 0;
  uint8_t* entries_ = nullptr;
  size_t room_ = 0;

  std::vector<Kept*> free_[kSizeClasses];
  std::unordered_set<uint64_t> taken_;
  uint32_t taken_read_ = 0;
};

}  // namespace ipoption::nfqueue
