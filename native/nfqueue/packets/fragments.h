// Joins fragments, and splits packets into fragments. Makes no system call.
#pragma once

#include <map>
#include <optional>

#include "../../../kernel/common/fragment.h"
#include "../system.h"

namespace ipoption::nfqueue {

constexpr size_t kLeastMtu6 = 1280;

class Reassembly {
 public:
  ipoption_fit Fit(const ipoption_fragment& fragment) const;
  // Adds a fragment that is no repeat. Returns whether all of the datagram's data has then come.
  bool Add(const ipoption_fragment& fragment, Bytes packet);
  // Frees the data. From now on Add only counts, and takes any fragment.
  void GiveUp() { data_.reset(); }
  bool given_up() const { return !data_; }
  // The joined packet, once all data has come. Empty if it would be too long.
  Buffer Whole(int family) const;

 private:
  ipoption_reassembly state_ = {};
  ipoption_fragment first_ = {};
  Buffer header_;
  std::optional<std::map<uint32_t, Buffer>> data_{std::in_place};  // by offset in the datagram
};

// Splits a packet that has passed ipoption_header_finish into fragments of at most `mtu` bytes;
// returns none if its headers forbid that. IPv4 fragments keep the packet's identification, and
// IPv6 ones get `id`. If `most` fragments are too few, the last exceeds `mtu`.
std::vector<Buffer> Split(Bytes packet, int family, size_t mtu, uint32_t id,
                          size_t most = SIZE_MAX);

}  // namespace ipoption::nfqueue
