// Puts fragments together and cuts packets into fragments. Makes no system call.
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
  // Of a complete datagram. Empty if that is too long to be a packet.
  Buffer Whole(int family) const;

 private:
  ipoption_reassembly state_ = {};
  ipoption_fragment first_ = {};
  Buffer header_;
  std::optional<std::map<uint32_t, Buffer>> data_{std::in_place};  // by offset in the datagram
};

// Fragments of at most `mtu` bytes, or none if there is no such way. `packet` has passed
// ipoption_header_finish. IPv4 fragments keep its identification; IPv6 ones get `id`.
// Where `most` fragments are too few, the last of them is longer.
std::vector<Buffer> Split(Bytes packet, int family, size_t mtu, uint32_t id,
                          size_t most = SIZE_MAX);

}  // namespace ipoption::nfqueue
