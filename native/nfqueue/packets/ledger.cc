#include "ledger.h"

#include <sys/mman.h>
#include <sys/stat.h>

namespace ipoption::nfqueue {
namespace {

constexpr size_t kPage = 64 << 10;  // the largest page size of any architecture
constexpr size_t kLeastBackup = 256;
constexpr size_t kLeastSize = 1 << 20, kUsualSize = 16 << 20;
constexpr size_t kResident = 1 << 20;  // bytes that stay allocated once the ledger is empty
constexpr int kSeals = F_SEAL_SHRINK | F_SEAL_GROW;

}  // namespace

// The size is generous, as only pages in use take memory. Besides held packets it must hold a
// backlog that is being turned away and packets that have just left, all rounded up in size.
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
  return Map(file_);
}

Status Ledger::Map(const Fd& memory_file) {
  const int fd = memory_file.get();
  struct stat file = {};
  if ((fcntl(fd, F_GET_SEALS) & kSeals) != kSeals || fstat(fd, &file) < 0 ||
      file.st_size < off_t{kLeastSize}) {
    return {EINVAL, "mmap"};
  }
  void* memory = mmap(nullptr, file.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (memory == MAP_FAILED) return Failed("mmap");
  size_ = file.st_size;
  head_ = static_cast<Head*>(memory);
  rescued_ring_ = reinterpret_cast<uint64_t*>(static_cast<uint8_t*>(memory) + kPage);
  ring_size_ = size_ / 1024;
  backups_ = reinterpret_cast<uint8_t*>(rescued_ring_ + ring_size_);
  capacity_ = size_ - kPage - ring_size_ * sizeof(uint64_t);
  return {};
}

void Ledger::Close() {
  if (head_) munmap(std::exchange(head_, nullptr), size_);
  file_ = {};
}

Backup* Ledger::Keep(const Packet& packet, uint64_t fingerprint) {
  uint8_t size_class = 0;
  while (kLeastBackup << size_class < sizeof(Backup) + packet.data.size + packet.connection.size) {
    if (++size_class == kSizeClasses) return nullptr;
  }
  Backup* backup;
  if (auto& free = free_[size_class]; !free.empty()) {
    backup = free.back();
    free.pop_back();
  } else {
    uint64_t used = head_->used;
    if (used + (kLeastBackup << size_class) > capacity_) return nullptr;
    backup = reinterpret_cast<Backup*>(backups_ + used);
    backup->size_class = size_class;
    head_->used = used + (kLeastBackup << size_class);
  }
  backup->arrival = packet;
  backup->fingerprint = fingerprint;
  backup->length = backup->first_length = packet.data.size;
  backup->connection_size = packet.connection.size;
  backup->rescued = WasRescued(fingerprint);
  backup->changed = backup->missed = backup->gone = false;
  auto bytes = reinterpret_cast<uint8_t*>(backup + 1);
  std::copy(packet.connection.begin(), packet.connection.end(),
            std::copy(packet.data.begin(), packet.data.end(), bytes));
  backup->waiting.store(!backup->rescued, std::memory_order_release);
  Count(1);
  return backup;
}

void Ledger::Free(Backup* backup) {
  backup->waiting.store(false, std::memory_order_relaxed);
  free_[backup->size_class].push_back(backup);
  Count(-1);
  if (head_->count || head_->used <= kResident) return;
  madvise(backups_, head_->used.exchange(0), MADV_REMOVE);
  for (auto& free : free_) free = {};
}

template <typename Each>
void Ledger::ForEachBackup(Each each) const {
  const size_t used = std::min<uint64_t>(head_->used, capacity_);
  for (size_t at = 0, size; at + kLeastBackup <= used; at += size) {
    auto& backup = *reinterpret_cast<Backup*>(backups_ + at);
    size = kLeastBackup << backup.size_class % kSizeClasses;
    if (at + size <= used) each(backup, Bytes(&backup + 1, size - sizeof backup));
  }
}

std::vector<std::pair<Packet, uint64_t>> Ledger::Waiting() const {
  std::vector<std::pair<Packet, uint64_t>> all;
  ForEachBackup([&](const Backup& backup, Bytes rest) {
    if (!backup.waiting) return;
    Bytes data = rest.First(backup.length);
    all.push_back({{backup.arrival, data, rest.From(data.size).First(backup.connection_size)},
                   backup.fingerprint});
  });
  // Ids wrap.
  std::stable_sort(all.begin(), all.end(), [last = head_->last_id.load()](auto& one, auto& other) {
    return int32_t(one.first.id - last) < int32_t(other.first.id - last);
  });
  return all;
}

void Ledger::NoteRescued(uint64_t fingerprint) {
  uint32_t end = head_->rescued_end;
  if (end - head_->rescued_start >= ring_size_) {
    head_->losses++;
    return;
  }
  rescued_ring_[end % ring_size_] = fingerprint;
  head_->rescued_end = end + 1;
}

std::unordered_set<uint64_t> Ledger::AllRescued() const {
  std::unordered_set<uint64_t> all;
  for (uint32_t at = head_->rescued_start, left = ring_size_; left-- && at != head_->rescued_end;) {
    all.insert(rescued_ring_[at++ % ring_size_]);
  }
  return all;
}

void Ledger::ReadRescued() {
  for (uint64_t until = Now() + kSecond; head_->rescuing; usleep(100)) {
    // The guardian has died or been stopped in the middle of a rescue.
    if (Now() > until) head_->losses += head_->rescuing.exchange(false);
  }
  rescued_read_ = head_->rescued_end;
  rescued_read_ns_ = Now(CLOCK_REALTIME);
  rescued_ = AllRescued();
  ForEachBackup([this](Backup& backup, Bytes) {
    if (!WasRescued(backup.fingerprint)) return;
    backup.rescued = true;
    backup.waiting = false;
  });
}

// The time alone would mislead after the clock has been set back.
bool Ledger::CameAfterRescue(const Packet& packet) const {
  return packet.time_ns > rescued_read_ns_ && !WasRescued(Fingerprint(packet.data, packet.time_ns));
}

void Ledger::ForgetRescued(Known before_read, const std::vector<Packet>& read, bool emptied) {
  if (notes_lost() && emptied && !head_->count) head_->losses_forgotten = before_read.losses;
  if (rescued_.empty() || before_read.rescued_end != rescued_read_) return;
  if (!emptied && (read.empty() || !CameAfterRescue(read.back()))) return;
  rescued_ = {};
  head_->rescued_start = rescued_read_;
}

}  // namespace ipoption::nfqueue
