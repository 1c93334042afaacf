#include "ledger.h"

#include <sys/mman.h>
#include <sys/stat.h>

namespace ipoption::nfqueue {
namespace {

constexpr size_t kPage = 64 << 10;  // the largest
constexpr size_t kLeastEntry = 256;
constexpr size_t kLeastSize = 1 << 20, kUsualSize = 16 << 20;
constexpr size_t kResident = 1 << 20;  // more is given back once the ledger is empty
constexpr int kSeals = F_SEAL_SHRINK | F_SEAL_GROW;

}  // namespace

// Only the pages in use take memory. Besides what is held, there must be room for a backlog that
// is being turned away, for what has just left, and for entries to be rounded up.
Status Ledger::Create(uint32_t queue_bytes) {
  uint64_t size = kUsualSize;
  while (size < 8 * uint64_t{queue_bytes}) size *= 2;
  if (!(file_ = Fd(memfd_create("pf-ipoption", MFD_CLOEXEC | MFD_ALLOW_SEALING)))) {
    return Failed("memfd_create");
  }
  while (ftruncate(fd(), size) < 0) {
    if ((size /= 2) >= kLeastSize) continue;
    return {errno, "ftruncate", "the limit on file size is too low for the nfqueue back end"};
  }
  fcntl(fd(), F_ADD_SEALS, kSeals);
  return Map();
}

Status Ledger::Share(Fd file) {
  file_ = std::move(file);
  Status status = Map();
  file_ = {};
  return status;
}

Status Ledger::Map() {
  struct stat file = {};
  if ((fcntl(fd(), F_GET_SEALS) & kSeals) != kSeals || fstat(fd(), &file) < 0 ||
      file.st_size < off_t{kLeastSize}) {
    return {EINVAL, "mmap"};
  }
  void* memory = mmap(nullptr, file.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd(), 0);
  if (memory == MAP_FAILED) return Failed("mmap");
  size_ = file.st_size;
  head_ = static_cast<Head*>(memory);
  taken_ring_ = reinterpret_cast<uint64_t*>(static_cast<uint8_t*>(memory) + kPage);
  ring_size_ = size_ / 1024;
  entries_ = reinterpret_cast<uint8_t*>(taken_ring_ + ring_size_);
  room_ = size_ - kPage - ring_size_ * sizeof(uint64_t);
  return {};
}

void Ledger::Close() {
  if (head_) munmap(std::exchange(head_, nullptr), size_);
  file_ = {};
}

Kept* Ledger::Keep(const Packet& packet, uint64_t fingerprint) {
  uint8_t size_class = 0;
  while (kLeastEntry << size_class < sizeof(Kept) + packet.data.size + packet.connection.size) {
    if (++size_class == kSizeClasses) return nullptr;
  }
  Kept* kept;
  if (auto& free = free_[size_class]; !free.empty()) {
    kept = free.back();
    free.pop_back();
  } else {
    uint64_t used = head_->used;
    if (used + (kLeastEntry << size_class) > room_) return nullptr;
    kept = reinterpret_cast<Kept*>(entries_ + used);
    kept->size_class = size_class;
    head_->used = used + (kLeastEntry << size_class);
  }
  kept->arrival = packet;
  kept->fingerprint = fingerprint;
  kept->length = kept->first_length = packet.data.size;
  kept->connection_size = packet.connection.size;
  kept->taken = WasTaken(fingerprint);
  kept->changed = kept->missed = kept->gone = false;
  auto bytes = reinterpret_cast<uint8_t*>(kept + 1);
  std::copy(packet.connection.begin(), packet.connection.end(),
            std::copy(packet.data.begin(), packet.data.end(), bytes));
  kept->waiting.store(!kept->taken, std::memory_order_release);
  Count(1);
  return kept;
}

void Ledger::Free(Kept* kept) {
  kept->waiting.store(false, std::memory_order_relaxed);
  free_[kept->size_class].push_back(kept);
  Count(-1);
  if (head_->count || head_->used <= kResident) return;
  madvise(entries_, head_->used.exchange(0), MADV_REMOVE);
  for (auto& free : free_) free = {};
}

template <typename Each>
void Ledger::ForEachEntry(Each each) const {
  const size_t used = std::min<uint64_t>(head_->used, room_);
  for (size_t at = 0, size; at + kLeastEntry <= used; at += size) {
    auto& kept = *reinterpret_cast<Kept*>(entries_ + at);
    size = kLeastEntry << kept.size_class % kSizeClasses;
    if (at + size <= used) each(kept, Bytes(&kept + 1, size - sizeof kept));
  }
}

std::vector<std::pair<Packet, uint64_t>> Ledger::Waiting() const {
  std::vector<std::pair<Packet, uint64_t>> all;
  ForEachEntry([&](const Kept& kept, Bytes rest) {
    if (!kept.waiting) return;
    Bytes data = rest.First(kept.length);
    all.push_back(
        {{kept.arrival, data, rest.From(data.size).First(kept.connection_size)}, kept.fingerprint});
  });
  // Ids wrap.
  std::stable_sort(all.begin(), all.end(), [last = head_->last_id.load()](auto& one, auto& other) {
    return int32_t(one.first.id - last) < int32_t(other.first.id - last);
  });
  return all;
}

void Ledger::NoteTaken(uint64_t fingerprint) {
  uint32_t end = head_->taken_end;
  if (end - head_->taken_start >= ring_size_) return head_->unsure.store(true);
  taken_ring_[end % ring_size_] = fingerprint;
  head_->taken_end = end + 1;
}

std::unordered_set<uint64_t> Ledger::AllTaken() const {
  std::unordered_set<uint64_t> all;
  for (uint32_t at = head_->taken_start, left = ring_size_; left-- && at != head_->taken_end;) {
    all.insert(taken_ring_[at++ % ring_size_]);
  }
  return all;
}

bool Ledger::ReadTaken() {
  for (uint64_t until = Now() + kSecond; head_->taking; usleep(100)) {
    // The guardian has died or been stopped in the middle.
    if (Now() > until) head_->unsure = head_->taking.exchange(false);
  }
  taken_read_ = head_->taken_end;
  taken_ = AllTaken();
  ForEachEntry([this](Kept& kept, Bytes) {
    if (!WasTaken(kept.fingerprint)) return;
    kept.taken = true;
    kept.waiting = false;
  });
  return true;
}

void Ledger::ForgetTaken() {
  if (head_->unsure && !head_->count) head_->unsure = false;
  if (taken_.empty()) return;
  taken_ = {};
  head_->taken_start = taken_read_;
}

}  // namespace ipoption::nfqueue
