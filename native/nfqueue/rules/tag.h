// A turn's tag names its table, and marks the packets that re-enter from it.
//
// It is a number of 48 bits. The tags of a namespace differ only in their last 20 bits, the rank,
// which grows with each new turn. The rest is random, so that no sender can forge a tag.
#pragma once

#include <endian.h>

#include "../netlink/parse.h"

namespace ipoption::nfqueue {

constexpr uint64_t kTagRanks = (1 << 20) - 1;

inline uint64_t FirstTag() { return uint64_t{2} << 40 | (Random() & kTagRanks) << 20; }

inline bool IsTag(uint64_t number) { return number >> 40 == 2; }

// A packet carries its tag as its destination MAC address or as its priority. Both are big-endian,
// since rules compare ranges byte by byte. Such a priority names no class of a queueing discipline,
// so it has no effect there.
inline MacAddress TagAddress(uint64_t tag) { return BytesOf(htobe64(tag << 16)).As<MacAddress>(); }
inline uint32_t TagPriority(uint64_t tag) { return htobe32(0x70f00000 | (tag & kTagRanks)); }
inline bool IsTagPriority(uint32_t priority) { return priority == TagPriority(be32toh(priority)); }

}  // namespace ipoption::nfqueue
