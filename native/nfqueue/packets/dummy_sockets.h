// Sockets that receive nothing, and are open only for their side effects: the node stops answering
// a protocol that we listen to, and links accept all multicast. Both end when the process does.
#pragma once

#include "../netlink/links.h"

namespace ipoption::nfqueue {

class DummySockets {
 public:
  // Opens the sockets that `filter` needs. Closes none, since the configuration may yet fail.
  Status Prepare(const ipoption_filter& filter);
  // Closes those that `filter` does not need, and applies the rest to the selected links.
  void Update(const ipoption_filter& filter, const Links& links);
  // Whether Update may need CAP_NET_RAW.
  bool listens() const { return !raw_.empty(); }

 private:
  void SetAllMulticast(uint32_t ifindex, bool on);

  // The node sends no "protocol unreachable" for a protocol that has a raw socket.
  std::map<uint8_t, Fd> raw_;
  Fd packet_;
  std::map<uint32_t, uint64_t> all_multicast_;  // index and serial of each link
};

}  // namespace ipoption::nfqueue
