// Makes a packet arrive again on the link that it came by, so that it passes the whole firewall.
//
// The frame goes into a TAP link of our own, where a filter redirects it. Its destination address
// is the tag of the socket's turn, so that neither that socket nor a newer one gets it again.
//
// Most frames are written to the TAP. Two kinds are sent on it by a packet socket (CAP_NET_RAW):
//   - A packet with a mark, which must keep it: it may have been set on a link that is now skipped.
//   - A packet under br_netfilter, which has yet to pass the bridge's own checks. It arrives at its
//     bridge port with its true addresses, and carries the tag as its priority.
#pragma once

#include "../netlink/links.h"

namespace ipoption::nfqueue {

class Reentry {
 public:
  // Called early, while the process has its privileges. The TAP is made when it is first needed.
  void Open();
  // Makes a TAP and removes it, to learn whether this system allows re-entry.
  void Probe(Links& links);
  // Why no packet can re-enter, or empty.
  const std::string& lack() const { return lack_; }
  bool can_send() const { return static_cast<bool>(packet_socket_); }

  // Why this packet cannot re-enter, or null.
  const char* Obstacle(const Packet& packet, const Links& links) const;
  bool Enter(const Arrival& arrival, Bytes packet, uint64_t tag, Links& links);

 private:
  int MakeTap(Netlink& kernel);
  int SetTap(Netlink& kernel, uint32_t flags, const Attributes& settings);
  int Redirect(uint32_t target, bool sent, Links& links);
  int Transmit(const Arrival& arrival, Bytes packet, uint64_t tag, Links& links);

  Fd tun_;
  Fd packet_socket_;
  std::string lack_;
  uint32_t tap_ = 0;
  uint64_t tap_tag_ = 0;
  std::map<std::pair<uint32_t, bool>, uint64_t> targets_;  // the serial of each link with a filter
};

}  // namespace ipoption::nfqueue
