// A socket's end of the line. It starts a guardian where there is none, and again if that dies.
// All calls come from the socket's worker thread, which has the privilege and the namespace.
#pragma once

#include <linux/futex.h>

#include <atomic>

#include "line.h"

namespace ipoption::nfqueue {

class GuardianLink {
 public:
  // The kernel wakes the guardian at `futex` when this thread dies. A line hangs up only once the
  // process's memory is freed, and a container may have been killed whole by then.
  void Open(int queue, int ledger, std::atomic<uint32_t>& futex);
  // Takes a turn, or changes its rules. On failure the old ones stay.
  Status Join(Request request);
  bool joined() const { return static_cast<bool>(table_); }
  // Of the last Join that succeeded.
  const Reply& reply() const { return reply_; }

  // For the caller's loop: Attend when fd() is readable, or at attend_at().
  int fd() const { return line_.get(); }
  uint64_t attend_at() const { return rejoin_at_; }
  void Attend(uint32_t ifindex);

  // Takes the socket out of the rules. Returns whether they now serve other members.
  bool Leave();
  // Once the socket's queue is closed.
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
