// A map for ids that only grow, and that are erased in any order but mostly oldest first.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

namespace ipoption::nfqueue {

template <typename T>
class IdMap {
 public:
  bool empty() const { return !count_; }
  uint64_t oldest_id() const { return slots_[first_].id; }
  const T& oldest() const { return *slots_[first_].value; }

  // `id` is greater than any before it. This and Erase invalidate every pointer into the map.
  void Add(uint64_t id, T&& value) {
    slots_.emplace_back(id, std::move(value));
    count_++;
  }

  T* Find(uint64_t id) {
    Slot* slot = FindSlot(id);
    return slot ? &*slot->value : nullptr;
  }

  void Erase(uint64_t id) {
    Slot* slot = FindSlot(id);
    if (!slot) return;
    slot->value.reset();
    count_--;
    if (!count_ || slots_.size() > 2 * count_ + kSlack) return Compact();
    while (!slots_[first_].value) first_++;
  }

  // Oldest first. `each(id, value)` must not add or erase.
  template <typename Each>
  void ForEach(Each each) const {
    for (const Slot& slot : slots_) {
      if (slot.value) each(slot.id, *slot.value);
    }
  }

 private:
  static constexpr size_t kSlack = 256;

  struct Slot {
    Slot(uint64_t key, T&& entry) : id(key), value(std::move(entry)) {}

    uint64_t id;
    std::optional<T> value;  // empty once erased
  };

  Slot* FindSlot(uint64_t id) {
    if (!count_) return nullptr;
    if (slots_[first_].id == id) return &slots_[first_];
    auto slot = std::lower_bound(slots_.begin() + first_, slots_.end(), id,
                                 [](const Slot& other, uint64_t key) { return other.id < key; });
    return slot != slots_.end() && slot->id == id && slot->value ? &*slot : nullptr;
  }

  void Compact() {
    auto is_gap = [](const Slot& slot) { return !slot.value; };
    slots_.erase(count_ ? std::remove_if(slots_.begin(), slots_.end(), is_gap) : slots_.begin(),
                 slots_.end());
    if (slots_.capacity() > 8 * (count_ + kSlack)) slots_.shrink_to_fit();
    first_ = 0;
  }

  std::vector<Slot> slots_;
  size_t first_ = 0;  // the oldest slot that has a value
  size_t count_ = 0;
};

}  // namespace ipoption::nfqueue
