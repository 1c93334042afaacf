// A socket's end of the line to the guardian (line.h). It starts a guardian if there is none, and
// again if that dies. All calls come from the socket's worker thread, which has the privilege and
// is in the right namespace.
#pragma once

#include <linux/futex.h>

#include <atomic>

#include "line.h"

namespace ipoption::nfqueue {

class GuardianLink {
 public:
  // Makes `futex` a robust futex of the calling thread, so that the kernel wakes the guardian as
  // soon as the thread dies. The line hangs up only after the process's memory is freed, and by
  // then a container's other processes, the guardian among them, may have been killed.
  void Open(int queue, int ledger, std::atomic<uint32_t>& futex);
  // Has the guardian write the socket's rules, or change them. On failure the old rules stay.
  Status Join(Request request);
  bool joined() const { return static_cast<bool>(table_); }
  // The reply to the last Join that succeeded.
  const Reply& reply() const { return reply_; }

  // Call Attend when fd() is readable, or at attend_at(). It joins a new guardian if the old has
  // died.
  int fd() const { return line_.get(); }
  uint64_t attend_at() const { return rejoin_at_; }
  void Attend(uint32_t ifindex);

  // Takes the socket out of the rules. Returns whether they now serve other members.
  bool Leave();
  // Hangs up, and waits until the guardian has tidied up after the socket.
  void Close();

 private:
  Status Spawn();
  Status Connect();
  Status Ask(Request request, Reply& reply, std::vector<Fd>& table);

  int queue_ = -1, ledger_ = -1;
  robust_list_head robust_ = {};
  robust_list robust_entry_ = {};

  Fd line_;
  uint64_t word_ = 0;
  uint32_t serial_ = 0;
  Fd table_;
  Request request_ = {};
  Reply reply_ = {};
  uint64_t rejoin_at_ = kNever;
};

}  // namespace ipoption::nfqueue
