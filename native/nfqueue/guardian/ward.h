// One socket, as its guardian sees it. The two share the socket's queue and its ledger.
//
// While the socket's process runs, the guardian only notes now and then how far the queue has come.
// If the process stops or dies, it moves the packets to its own queue. There they arrive anew, and
// take the fallback by the same code as in a socket that closes.
#pragma once

#include <pthread.h>
#include <signal.h>

#include <deque>

#include "../packets/pcb.h"
#include "turns.h"

namespace ipoption::nfqueue {

// What all wards use.
struct Household {
  Links& links(int family) { return links_by_family[family == 6]; }

  Queue queue;
  Reentry reentry;
  Links links_by_family[2];
  Queues queues;
  Turns turns;
};

class Ward {
 public:
  Ward(Household& house, Fd line, uint64_t word)
      : house_(house), line_(std::move(line)), word_(word) {}
  Ward(const Ward&) = delete;
  ~Ward();

  int fd() const { return line_.get(); }
  // Answers a request. Returns false if the socket has ended instead, and has been seen to.
  bool Serve(const std::list<Ward>& all);

  // The kernel tells of a packet in queue_fd() by this signal.
  static int PacketSignal() { return SIGRTMIN; }
  int queue_fd() const { return queue_.fd(); }
  void NotePacket();
  uint64_t attend_at() const { return attend_at_; }
  void Attend();

  bool busy() const { return tag_ && (ledger_.head().count || queue_.HasMessages()); }
  void PublishHeirs() const {
    if (turn_) ledger_.head().has_heirs = turn_->members.size() > 1;
  }

 private:
  class Rescue;
  struct Sample {
    uint64_t due_at;
    std::optional<uint32_t> id;
  };

  int Join(const Request& request, std::vector<Fd>& enclosures);
  int Share(const Request& request, std::vector<Fd>& enclosures);
  void Leave();
  void End();
  void SetSignalling(int on);

  Household& house_;
  Fd line_;
  const uint64_t word_;
  Request request_ = {};
  Turn* turn_ = nullptr;
  uint64_t tag_ = 0;  // these two outlast it
  bool has_heirs_ = false;
  Queue queue_;
  Ledger ledger_;
  std::optional<pthread_t> watcher_;

  uint64_t attend_at_ = kNever;
  bool signalled_ = false;
  std::deque<Sample> samples_;
  uint32_t beats_ = 0;
  uint64_t beat_at_ = 0;
  std::optional<uint32_t> rescued_id_;
};

}  // namespace ipoption::nfqueue
