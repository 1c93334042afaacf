// The inbound IPsec policies. The kernel applies them after our hooks, so a socket that listens
// must itself refuse a packet that came in the clear against a policy. And a packet that IPsec
// decrypted cannot re-enter, since its copy would count as having come in the clear.
#pragma once

#include <linux/xfrm.h>

#include "../../../kernel/common/classify.h"
#include "parse.h"

namespace ipoption::nfqueue {

class IpsecPolicies {
 public:
  // Succeeds on a kernel without IPsec too, which has no policies.
  Status Open(int family);
  int fd() const { return news_.fd(); }

  // Reads the policies again if they have changed. Without CAP_NET_ADMIN they stay stale.
  void Update();
  bool stale() const { return stale_; }
  // Whether the policies let this packet reach the node unencrypted.
  bool AllowClear(const Packet& packet, uint8_t protocol) const;
  // Whether a packet in transit may be one that IPsec has decrypted.
  bool Protect(const Packet& packet, uint8_t protocol) const;

 private:
  struct Policy {
    xfrm_selector selector;
    xfrm_mark mark;
    uint32_t priority;
    uint8_t direction;
    bool allows_clear;
    bool has_templates;
  };

  std::optional<Policy> Parse(const Message& message) const;
  const Policy* Match(const Packet& packet, uint8_t protocol, uint8_t direction) const;

  int family_ = 0;
  Netlink news_;
  Netlink questions_;
  std::vector<Policy> policies_;  // the first that matches decides
  bool stale_ = false;
};

}  // namespace ipoption::nfqueue
