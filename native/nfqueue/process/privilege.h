// nfnetlink checks CAP_NET_ADMIN on every message, not only when the socket is opened. So that a
// program can still change its user once the socket is open, one thread keeps that capability.
#pragma once

#include <linux/capability.h>
#include <sys/types.h>

namespace ipoption::nfqueue {

// Whether the capability is in the calling thread's effective set.
bool HasCapability(int capability);

// Lets a program that the calling thread starts have CAP_NET_ADMIN and CAP_NET_RAW, if it has them.
void PassOnCapabilities();
// For the guardian, once it has opened all that it needs.
void KeepOnlyNetAdmin();

// Keeps capabilities for the thread that constructs it.
class PrivilegeKeeper {
 public:
  PrivilegeKeeper();

  // If the process has changed its user: takes up CAP_NET_ADMIN again, and CAP_NET_RAW if asked
  // to, and gives up all others.
  void Update(bool keep_net_raw);

 private:
  uid_t users_[3];  // real, effective, saved
};

}  // namespace ipoption::nfqueue
