// Sends new packets through a raw socket. Linux routes such a packet toward the address that it
// is sent to, whatever its header says, but does not fragment it.
#pragma once

#include <array>
#include <map>
#include <optional>

#include "../system.h"

namespace ipoption::nfqueue {

// Opens a raw socket that receives nothing. `purpose` completes "needs CAP_NET_RAW" in an error.
Status OpenRawSocket(int address_family, int protocol, const char* purpose, Fd& fd);

// Each lane has a socket of its own, whose send buffer bounds what waits in the kernel.
class Output {
 public:
  // Called early, while the process still has CAP_NET_RAW. Without that, only Send fails.
  Status Open(int family);
  bool HasLane(uint32_t lane) const { return lanes_[lane] || !opened_.ok(); }
  // If the thread may no longer open a socket, the lane shares one of those that Open made.
  void AddLane(uint32_t lane);
  // After EAGAIN or ENOBUFS the packet can be given again, in any lane: none of it leaves twice.
  Status Send(const ipoption_batch_send& request);

 private:
  // A packet of which only some fragments have left.
  struct Unfinished {
    std::vector<Buffer> fragments;
    size_t sent = 0;
    uint64_t until = 0;
  };

  Status OpenSocketFor(uint32_t lane);
  Status SendFragments(int socket, const ipoption_batch_send& request);
  int Transmit(int socket, Bytes packet, const ipoption_batch_send& request);

  int family_ = 0;
  Status opened_ = {EINVAL, "sendmsg"};
  std::vector<Fd> sockets_;
  std::array<std::optional<int>, IPOPTION_LANES> lanes_;  // descriptors from sockets_
  Buffer packet_;
  Buffer control_;
  std::map<Buffer, Unfinished> unfinished_;  // by the packet and where it is to go
};

}  // namespace ipoption::nfqueue
