// Recognises a revisit: a packet that comes back to a socket that has already had it.
//
// The kernel remembers where a queued packet is by the position of its hook. If a hook is added in
// front meanwhile, by a new socket or a firewall, the packet resumes too early and reaches our hook
// again. It then has the same bytes and the same time of arrival as before.
#pragma once

#include "../netlink/nfnetlink.h"

namespace ipoption::nfqueue {

class Revisits {
 public:
  Status Open();

  // Call this for each packet that goes on from this socket's hook.
  void Remember(uint64_t fingerprint);
  // `twice` says that the packet's link runs the hook twice even with no change to the ruleset.
  bool IsRevisit(uint64_t fingerprint, uint64_t time_ns, bool twice);
  // IsRevisit looks for changes to the ruleset at most once in a batch.
  void NewBatch(uint64_t wall_ns);
  // A time no earlier than the last change to the ruleset.
  uint64_t ChangedBy();

 private:
  Netlink ruleset_news_;
  bool looked_ = false;
  uint64_t changed_by_ns_ = 0;
  uint64_t newest_ns_ = 0;
  std::vector<uint64_t> ring_;
  size_t next_ = 0;
  size_t last_found_ = 0;
};

}  // namespace ipoption::nfqueue
