#include "worker.h"

#include <signal.h>
#include <sys/eventfd.h>

#include <chrono>

#include "privilege.h"

namespace ipoption::nfqueue {

Status Worker::Start(Task wait, Task attend) {
  wait_ = std::move(wait);
  attend_ = std::move(attend);
  wake_ = Fd(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC));
  if (!wake_) return Failed("eventfd");

  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  auto loop = [](void* self) -> void* {
    static_cast<Worker*>(self)->Loop();
    return nullptr;
  };
  int error = pthread_create(&thread_, nullptr, loop, this);
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  running_ = !error;
  return {error, "pthread_create"};
}

void Worker::Wake() { eventfd_write(fd(), 1); }

void Worker::Run(const Task& task) {
  std::unique_lock lock(mutex_);
  task_ = &task;
  Wake();
  // The untimed wait() would ask for the libstdc++ of GCC 12, which older systems lack.
  while (task_) done_.wait_for(lock, std::chrono::hours(1));
}

void Worker::Finish(const Task& task) {
  Run([&] {
    task();
    finished_ = true;
  });
  pthread_join(thread_, nullptr);
  running_ = false;
}

void Worker::Loop() {
  pthread_setname_np(pthread_self(), "pf-ipoption");
  PrivilegeKeeper keeper;
  for (;;) {
    wait_();  // setuid() in any thread interrupts this with a signal
    keeper.Update(keep_net_raw_);
    eventfd_t count;
    if (eventfd_read(fd(), &count) == 0) {
      std::lock_guard lock(mutex_);
      if (task_) (*task_)();
      task_ = nullptr;
      done_.notify_one();
    }
    if (finished_) return;
    attend_();
  }
}

}  // namespace ipoption::nfqueue
