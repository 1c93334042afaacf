// Puts fragments together and cuts packets into fragments. Makes no system call.
#pragma once

#include <map>

#include "../../../kernel/common/fragment.h"
#include "../system.h"

namespace ipoption::nfqueue {

constexpr size_t kLeastMtu6 = 1280;

class Reassembly {
 public:
  // `fragment` was parsed from `packet`. Only a new one is kept.
  ipoption_fit Add(const ipoption_fragment& fragment, Bytes packet);
  bool complete() const { return complete_; }
  // Of a complete datagram. Empty if that is too long to be a packet.
  Buffer Whole(int family) const;

 private:
  ipoption_reassembly state_ = {};
  ipoption_fragment first_ = {};
  Buffer header_;
  std::map<uint32_t, Buffer> data_;  // by where it starts
  bool complete_ = false;
};

// Fragments of at most `mtu` bytes, or none if there is no such way. `packet` has passed
// ipoption_header_finish. IPv4 fragments keep its identification; IPv6 ones get `id`.
// Where `most` fragments are too few, the last of them is longer.
std::vector<Buffer> Split(Bytes packet, int family, size_t mtu, uint32_t id,
                          size_t most = SIZE_MAX);

}  // namespace ipoption::nfqueue
