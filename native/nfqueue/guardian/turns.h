// The namespace's turns. Each is a table with a hook, which serves one socket or one group.
//
// When a hook is removed, the kernel drops what waits in every NFQUEUE of the namespace. So the
// table of a socket that has gone is only emptied. The next socket uses it again, or else it goes
// once no other program has packets to lose.
#pragma once

#include <list>

#include "../process/line.h"
#include "../rules/rules.h"
#include "queue_list.h"

namespace ipoption::nfqueue {

struct Turn {
  std::string table;
  Netlink owner;  // none if a saved ruleset has brought the table back
  Plan plan;
  std::string group;
  LinkChoice link;
  std::vector<Member> members;  // none if it is idle
  bool outdated = false;        // writing its rules has failed, and is to be tried again
};

class Turns {
 public:
  Status Open() { return kernel_.Open(NETLINK_NETFILTER); }
  bool empty() const { return turns_.empty(); }

  // Finds a turn for a socket, or changes the rules of `turn` if that is set. Returns an errno.
  int Join(const Request& request, Fd table, const Links& links, Turn*& turn);
  void Leave(Turn& turn, uint64_t name);
  int Write(Turn& turn);
  // Rewrites the rules that a change to the links has made wrong.
  void Follow(int family, const Links& links);

  // Retries failed writes and removes idle tables. `busy` says whether our own sockets hold
  // packets. In a `hurry` it does not wait for other programs' queues to stay quiet.
  void Attend(QueueList& queues, const std::function<bool()>& busy, bool hurry);
  uint64_t attend_at() const { return attend_at_; }

 private:
  int Find(const Request& request, Fd table, Turn*& turn);
  Turn& Add(const std::string& table, int family, Netlink owner);
  Netlink& socket_of(Turn& turn) { return turn.owner ? turn.owner : kernel_; }

  Netlink kernel_;
  std::list<Turn> turns_;
  std::list<Turn> removed_;  // closing their netlink sockets is slow, so it waits a round
  uint64_t attend_at_ = kNever;
  uint64_t foreign_packets_ = 0;
  uint64_t quiet_since_ = kNever;
};

}  // namespace ipoption::nfqueue
