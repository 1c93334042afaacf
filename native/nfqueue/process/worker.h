// A thread that runs a loop, and between two rounds the tasks that it is given.
#pragma once

#include <pthread.h>

#include <condition_variable>
#include <functional>
#include <mutex>

#include "../system.h"

namespace ipoption::nfqueue {

class Worker {
 public:
  using Task = std::function<void()>;

  // The thread is in the caller's network namespace, and takes no signals. `wait` must return
  // when fd() is readable, and `attend` follows it.
  Status Start(Task wait, Task attend);
  bool running() const { return running_; }
  int fd() const { return wake_.get(); }

  void Wake();
  // Both run the task on the thread, and wait for it. Finish then ends the thread. One caller at a
  // time.
  void Run(const Task& task);
  void Finish(const Task& task);
  // To be called from a task: whether the thread keeps CAP_NET_RAW when the process changes its
  // user.
  void KeepNetRaw(bool keep) { keep_net_raw_ = keep; }

 private:
  void Loop();

  Task wait_;
  Task attend_;
  Fd wake_;
  pthread_t thread_ = {};
  bool running_ = false;
  bool finished_ = false;  // only the thread uses this and the next
  bool keep_net_raw_ = false;

  std::mutex mutex_;
  std::condition_variable done_;
  const Task* task_ = nullptr;
};

}  // namespace ipoption::nfqueue
