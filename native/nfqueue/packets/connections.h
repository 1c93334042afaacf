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
  // `shown` says whether packets come with their entries.
  Status Open(bool shown);

  // For each packet that is about to leave: whether it may have an entry of its own.
  bool MayClash(const Packet& packet) { return shown_ ? packet.unconfirmed : CameEarly(packet); }
  // Those packets have left.
  void NoteDepartures();

  // The attributes of the table's entry for this packet's connection, or none.
  Buffer Find(const Packet& packet);
  // Whether the kernel will put the packet into that entry, and it is treated no differently.
  static bool Merges(const Packet& packet, Bytes entry);
  // Removes that entry if the packet's own will do as well. Returns whether it has.
  bool MakeWay(const Packet& packet, Bytes entry);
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
  bool shown_ = false;
  std::unordered_map<uint64_t, Flow> flows_;
  std::vector<Flow*> opening_;
  uint64_t purged_ns_ = 0;
  uint64_t newest_ns_ = 0;
};

}  // namespace ipoption::nfqueue
