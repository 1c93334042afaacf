// Watches a descriptor, and calls back on the environment's own thread.
#pragma once

#include <napi.h>

#include <functional>

namespace ipoption {

// A poller's handles finish closing some time after Close(), so the poller deletes itself then.
class Poller {
 public:
  struct Callbacks {
    std::function<void()> readable;
    // The environment is ending and JavaScript can no longer run. Must call Close().
    std::function<void()> teardown;
  };

  // Returns 0 or an errno. The new poller keeps the loop alive, and does not poll yet.
  static int Create(napi_env env, int fd, Callbacks callbacks, Poller*& poller);

  virtual void SetPolling(bool on) = 0;
  virtual void SetKeepAlive(bool on) = 0;
  // No callback follows, and the descriptor may be closed at once.
  virtual void Close() = 0;

 protected:
  explicit Poller(Callbacks callbacks) : callbacks_(std::move(callbacks)) {}
  virtual ~Poller() = default;

  Callbacks callbacks_;
  bool polling_ = false;
  bool closing_ = false;
};

}  // namespace ipoption
