#include "privilege.h"

#include <grp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <initializer_list>

namespace ipoption::nfqueue {
namespace {

// The capability sets of the calling thread.
struct Capabilities {
  Capabilities() { syscall(SYS_capget, &header, sets); }
  void Apply() { syscall(SYS_capset, &header, sets); }

  __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {};
};

}  // namespace

bool HasCapability(int capability) {
  return Capabilities().sets[0].effective & CAP_TO_MASK(capability);
}

void PassOnCapabilities() {
  Capabilities capabilities;
  auto& low = capabilities.sets[0];
  low.inheritable |= low.permitted & (CAP_TO_MASK(CAP_NET_ADMIN) | CAP_TO_MASK(CAP_NET_RAW));
  capabilities.Apply();
  for (int one : {CAP_NET_ADMIN, CAP_NET_RAW})
    prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, one, 0, 0);
}

// Also changes to an unused user id: root without capabilities still owns most files, and other
// services that run as nobody could signal the guardian. In a user namespace that maps no other
// user, the change fails and the user stays.
void KeepOnlyNetAdmin() {
  constexpr uid_t kUnused = 65533;
  prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0);
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  for (int one = 0; one < 64; one++) prctl(PR_CAPBSET_DROP, one, 0, 0, 0);
  if (geteuid() == 0 && setresgid(kUnused, kUnused, kUnused) == 0) {
    setgroups(0, nullptr);
    [[maybe_unused]] int failed = setresuid(kUnused, kUnused, kUnused);
  }
  Capabilities capabilities;
  capabilities.sets[0] = {CAP_TO_MASK(CAP_NET_ADMIN), CAP_TO_MASK(CAP_NET_ADMIN), 0};
  capabilities.sets[1] = {};
  capabilities.Apply();
}

// The thread must keep its other capabilities until the user has changed: setuid() runs in every
// thread, and the C library ends the process if it fails in only some.
PrivilegeKeeper::PrivilegeKeeper() {
  prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0);
  getresuid(&users_[0], &users_[1], &users_[2]);
}

void PrivilegeKeeper::Update(bool keep_net_raw) {
  uid_t users[3];
  getresuid(&users[0], &users[1], &users[2]);
  if (std::equal(users, users + 3, users_)) return;
  std::copy_n(users, 3, users_);

  uint32_t kept = CAP_TO_MASK(CAP_NET_ADMIN) | (keep_net_raw ? CAP_TO_MASK(CAP_NET_RAW) : 0);
  Capabilities capabilities;
  auto& [low, high] = capabilities.sets;
  if (std::count(users, users + 3, 0) == 0) {
    low = {0, low.permitted & kept, 0};
    high = {};
  }
  low.effective |= low.permitted & kept;
  capabilities.Apply();
}

}  // namespace ipoption::nfqueue
