// The entries of one exchange: verdicts, replacements and sends, laid out as in the device ABI.
// The library writes them, so each is whole and aligned.
#pragma once

#include <bitset>
#include <cerrno>
#include <vector>

#include "status.h"

namespace ipoption {

using Entry = const ipoption_verdict*;

inline uint64_t AddressOf(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }
inline Entry EntryAt(uint64_t address) { return reinterpret_cast<Entry>(address); }

// Null for a verdict.
inline const ipoption_batch_send* AsSend(Entry entry) {
  if (entry->verdict != IPOPTION_SEND) return nullptr;
  return reinterpret_cast<const ipoption_batch_send*>(entry);
}

// The bytes of a replacement or a send.
inline const uint8_t* PacketOf(Entry entry) {
  size_t head = AsSend(entry) ? sizeof(ipoption_batch_send) : sizeof(ipoption_verdict);
  return reinterpret_cast<const uint8_t*>(entry) + head;
}

inline Entry After(Entry entry) {
  return EntryAt(AddressOf(PacketOf(entry) + IPOPTION_ALIGN(entry->length)));
}

// The replacements and sends of an exchange that failed. The other entries are not affected.
struct Refusals {
  void Add(Entry entry, Status status) {
    if (AsSend(entry) && (status.error == EAGAIN || status.error == ENOBUFS)) {
      blocked_lanes.set(IPOPTION_LANE_OF(AsSend(entry)->flags));
    }
    list.emplace_back(entry, std::move(status));
  }

  // Whether this is a send that would overtake one of its lane that found no room.
  bool Blocks(Entry entry) const {
    return AsSend(entry) && blocked_lanes[IPOPTION_LANE_OF(AsSend(entry)->flags)];
  }

  std::vector<std::pair<Entry, Status>> list;
  std::bitset<IPOPTION_LANES> blocked_lanes;
};

}  // namespace ipoption
