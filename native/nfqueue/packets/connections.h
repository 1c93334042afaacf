// Asks connection tracking about held packets.
//
// A connection's entry goes into the table when its first packet leaves. A packet that arrives
// before that gets an entry of its own, which then clashes with the one in the table.
#pragma once

#include <unordered_map>

#include "../netlink/nfnetlink.h"

namespace ipoption::nfqueue {

class Connections {
 public:
  // `entries_attached` says whether the kernel sends each packet's conntrack entry with it.
  Status Open(bool entries_attached);

  // Call this for each packet that is about to leave. Returns whether it may have such an entry.
  bool MayClash(const Packet& packet) {
    return entries_attached_ ? packet.unconfirmed : CameEarly(packet);
  }
  // Call this once those packets have left.
  void NoteDepartures();

  // The attributes of the table's entry for this packet's connection, or none.
  Buffer Find(const Packet& packet);
  // Whether the kernel will move the packet to `entry` by itself, and treat it no differently.
  static bool Merges(const Packet& packet, Bytes entry);
  // Deletes `entry` if the packet's own can take its place. Returns whether it did.
  bool DeleteIfReplaceable(const Packet& packet, Bytes entry);
  // How many packets of the namespace have been dropped in a clash.
  uint64_t Clashes();

 private:
  struct Flow {
    uint64_t opened_ns = kNever;  // when its first packet had left
    uint64_t last_ns = 0;
  };

  bool CameEarly(const Packet& packet);
  Buffer Ask(int type, int family, const Attributes& about);

  Netlink socket_;
  bool entries_attached_ = false;
  std::unordered_map<uint64_t, Flow> flows_;
  std::vector<Flow*> opening_;
  uint64_t purged_ns_ = 0;
  uint64_t newest_ns_ = 0;
};

}  // namespace ipoption::nfqueue
