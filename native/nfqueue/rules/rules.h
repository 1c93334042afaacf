// The chains and rules that send a socket its packets. docs/backends.md has a picture.
//
// The rules may send more than the socket wants, never less. The classifier decides the rest.
#pragma once

#include "../../../kernel/common/filter.h"
#include "../netlink/links.h"
#include "../netlink/nftables.h"
#include "features.h"

namespace ipoption::nfqueue {

struct Member {
  uint64_t name;
  uint16_t queue;
  uint16_t log;
};

// Everything that the rules depend on, besides who the members are.
struct Plan {
  ipoption_filter filter = {};
  std::string ifname;
  Topology topology;
  Features features;
  uint64_t tag = 0;
  uint16_t trial_port = 0;  // the UDP port of the guardian's test packet, in network order
};

void AddBaseChains(Transaction& transaction, const Plan& plan);
void AddRules(Transaction& transaction, const Plan& plan, const std::vector<Member>& members);

}  // namespace ipoption::nfqueue
