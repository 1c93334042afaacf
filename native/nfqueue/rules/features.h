// Finds out which parts of nf_tables the kernel has.
#pragma once

#include "../system.h"

namespace ipoption::nfqueue {

struct Features {
  enum Way : uint8_t { kMissing, kNative, kCompat };

  Way queue = kMissing;
  Way log = kMissing;
  bool fib = false;
  bool hash = false;
  bool ipsec = false;

  // NFQUEUE drops a replacement that it does not allow, and reports nothing.
  bool replaces = false;
  bool replaces_headers = false;    // see HashOfOptions and HasTransportHeader
  bool replacements_tried = false;  // the guardian has tested both with a real packet
};

// Fails with EPERM unless the caller may change the namespace's firewall.
Status CheckAccess();
// Tries each feature in a table of its own, which has no hook and is gone on return.
Status ProbeFeatures(int family, Features& features);
// Keeps what the guardian has found out for this process's later sockets.
void RememberFeatures(int family, const Features& features);
// Names the first part of `config` that the kernel cannot serve.
Status CheckFeatures(const Features& features, const ipoption_config& config, bool has_log_group);

}  // namespace ipoption::nfqueue
