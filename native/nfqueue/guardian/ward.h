// One socket, as its guardian sees it. The two share the socket's queue and its ledger.
//
// While the socket's process runs, the guardian only samples the queue's newest packet id. If the
// process stops or dies, the guardian rescues its packets: it moves them to its own queue, where
// they take the fallback by the same code as in a socket that closes.
#pragma once

#include <pthread.h>
#include <signal.h>

#include <deque>

#include "../packets/pipeline.h"
#include "turns.h"

namespace ipoption::nfqueue {

// What all wards use.
struct SharedState {
  Links& links(int family) { return links_by_family[family == 6]; }

  Queue queue;
  Reentry reentry;
  Links links_by_family[2];
  QueueList queues;
  Turns turns;
};

class Ward {
 public:
  Ward(SharedState& shared, Fd line, uint64_t word)
      : shared_(shared), line_(std::move(line)), word_(word) {}
  Ward(const Ward&) = delete;
  ~Ward();

  int fd() const { return line_.get(); }
  // Answers a request. If the socket has ended, releases its packets and rules and returns false.
  bool Serve(const std::list<Ward>& all);

  // The kernel sends this signal when a packet arrives at queue_fd().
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
  struct Sample {  // packets up to `id` are overdue at `due_at`
    uint64_t due_at;
    std::optional<uint32_t> id;
  };

  int Join(const Request& request, std::vector<Fd>& enclosures);
  int Share(const Request& request, std::vector<Fd>& enclosures);
  void Leave();
  void End();
  void SetSignalling(int on);

  SharedState& shared_;
  Fd line_;
  const uint64_t word_;
  Request request_ = {};
  Turn* turn_ = nullptr;
  uint64_t tag_ = 0;  // this and has_heirs_ stay valid after the socket has left its turn
  bool has_heirs_ = false;
  Queue queue_;
  Ledger ledger_;
  std::optional<pthread_t> watcher_;

  uint64_t attend_at_ = kNever;
  bool signalled_ = false;
  std::deque<Sample> samples_;
  uint32_t heartbeats_ = 0;
  uint64_t heartbeat_at_ = 0;
  std::optional<uint32_t> rescued_id_;
};

}  // namespace ipoption::nfqueue
