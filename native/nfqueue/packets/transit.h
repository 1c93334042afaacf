// The part of the transit test that rules cannot make: would the node try to forward this packet?
#pragma once

#include "../netlink/links.h"

namespace ipoption::nfqueue {

class TransitTest {
 public:
  explicit TransitTest(Links& links) : links_(links) {}

  // The last route lookup is cached until the next batch.
  void NewBatch() { last_question_.clear(); }

  // For a packet that the rules took for transit.
  bool IsTransit(const Packet& packet, const ipoption_class& cls);

 private:
  enum Way { kForwarded, kDelivered, kBroadcast, kRefused };

  bool RulesSuffice(const Packet& packet, const Link& link) const;
  Way Route(const Packet& packet, const uint8_t* destination);
  bool RoutesSegments(uint32_t ifindex);
  bool HasHopsLeft(const Packet& packet, const ipoption_class& cls);

  Links& links_;
  Buffer last_question_;  // a burst is often of one flow
  Way last_answer_ = kForwarded;
};

}  // namespace ipoption::nfqueue
