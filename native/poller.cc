#include "poller.h"

#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>
#include <uv.h>

#include <cerrno>
#include <csignal>

// The addon must also load where there is no libuv.
#pragma weak uv_async_init
#pragma weak uv_close
#pragma weak uv_poll_init
#pragma weak uv_poll_start
#pragma weak uv_poll_stop
#pragma weak uv_ref
#pragma weak uv_unref

namespace ipoption {
namespace {

// For Node: the descriptor joins those of the event loop.
class LoopPoller final : public Poller {
 public:
  static int Create(napi_env env, int fd, Callbacks callbacks, Poller*& poller) {
    uv_loop_t* loop;
    if (napi_get_uv_event_loop(env, &loop) != napi_ok) return EINVAL;

    auto* self = new LoopPoller(std::move(callbacks));
    if (int error = uv_poll_init(loop, &self->poll_, fd)) {
      delete self;
      return -error;
    }
    self->poll_.data = self;
    self->open_handles_++;
    uv_unref(AsHandle(self->poll_));

    if (int error = uv_async_init(loop, &self->keep_alive_, nullptr)) {
      uv_close(AsHandle(self->poll_), OnClosed);
      return -error;
    }
    self->keep_alive_.data = self;
    self->open_handles_++;

    // Node keeps the environment until this hook is removed, which OnClosed does after both
    // handles.
    napi_add_async_cleanup_hook(env, OnTeardown, self, &self->teardown_hook_);
    poller = self;
    return 0;
  }

  void SetPolling(bool on) override {
    if (on == polling_) return;
    polling_ = on;
    if (on) {
      uv_poll_start(&poll_, UV_READABLE, OnPoll);
    } else {
      uv_poll_stop(&poll_);
    }
  }

  void SetKeepAlive(bool on) override { (on ? uv_ref : uv_unref)(AsHandle(keep_alive_)); }

  void Close() override {
    closing_ = true;
    uv_close(AsHandle(poll_), OnClosed);
    uv_close(AsHandle(keep_alive_), OnClosed);
  }

 private:
  using Poller::Poller;

  template <typename T>
  static uv_handle_t* AsHandle(T& handle) {
    return reinterpret_cast<uv_handle_t*>(&handle);
  }

  static void OnPoll(uv_poll_t* handle, int status, int /*events*/) {
    auto* self = static_cast<LoopPoller*>(handle->data);
    // libuv stops the handle on POLLERR. The next call on the descriptor reports or clears it.
    if (status < 0) uv_poll_start(handle, UV_READABLE, OnPoll);
    self->callbacks_.readable();
  }

  static void OnClosed(uv_handle_t* handle) {
    auto* self = static_cast<LoopPoller*>(handle->data);
    if (--self->open_handles_) return;
    if (self->teardown_hook_) napi_remove_async_cleanup_hook(self->teardown_hook_);
    delete self;
  }

  static void OnTeardown(napi_async_cleanup_hook_handle /*hook*/, void* pointer) {
    auto* self = static_cast<LoopPoller*>(pointer);
    if (!self->closing_) self->callbacks_.teardown();
  }

  uv_poll_t poll_;
  // Keeps the loop alive for a paused socket, whose stopped poll handle would not. Never signalled.
  uv_async_t keep_alive_;
  napi_async_cleanup_hook_handle teardown_hook_ = nullptr;
  int open_handles_ = 0;
};

// For runtimes that have only Node-API: a thread waits in poll(). For each byte on `requests_`
// it waits once and calls back once, so the two threads share no other state.
class ThreadPoller final : public Poller {
 public:
  static int Create(napi_env env, int fd, Callbacks callbacks, Poller*& poller) {
    auto* self = new ThreadPoller(env, fd, std::move(callbacks));
    if (int error = self->Start()) {
      delete self;
      return error;
    }
    if (napi_create_threadsafe_function(env, nullptr, nullptr, Napi::String::New(env, "Poller"), 0,
                                        1, self, OnFinalize, self, OnReadable,
                                        &self->call_) != napi_ok) {
      self->Stop();
      delete self;
      return ENOMEM;
    }
    napi_add_env_cleanup_hook(env, OnTeardown, self);
    poller = self;
    return 0;
  }

  void SetPolling(bool on) override {
    polling_ = on;
    Request();
  }

  void SetKeepAlive(bool on) override {
    (on ? napi_ref_threadsafe_function : napi_unref_threadsafe_function)(env_, call_);
  }

  void Close() override {
    closing_ = true;
    Stop();
    if (hooked_) napi_remove_env_cleanup_hook(env_, OnTeardown, this);
    if (!finalized_) napi_release_threadsafe_function(call_, napi_tsfn_release);
  }

 private:
  enum End { kOurs, kThreads };

  ThreadPoller(napi_env env, int fd, Callbacks callbacks)
      : Poller(std::move(callbacks)), env_(env), fd_(fd) {}

  int Start() {
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, requests_)) return errno;
    // The thread inherits the mask, and leaves every signal to the program's own threads.
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&thread_, nullptr, Wait, this);
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    if (error) CloseRequests();
    return error;
  }

  // close() would not end the stream while a forked child shares it, but shutdown() does.
  void Stop() {
    shutdown(requests_[kOurs], SHUT_WR);
    pthread_join(thread_, nullptr);
    CloseRequests();
  }

  void CloseRequests() {
    for (int end : requests_) close(end);
  }

  void Request() {
    if (polling_ && !requested_ && !closing_) requested_ = write(requests_[kOurs], "", 1) == 1;
  }

  static void* Wait(void* pointer) {
    auto* self = static_cast<ThreadPoller*>(pointer);
    pollfd watched[] = {{self->requests_[kThreads], POLLIN, 0}, {self->fd_, POLLIN, 0}};
    for (char request; read(watched[0].fd, &request, 1) != 0;) {
      while (poll(watched, 2, -1) < 0) continue;
      if (watched[0].revents) break;
      napi_call_threadsafe_function(self->call_, nullptr, napi_tsfn_nonblocking);
    }
    return nullptr;
  }

  static void OnReadable(napi_env env, napi_value /*function*/, void* pointer, void* /*data*/) {
    if (!env) return;  // The queue is being emptied, perhaps after OnFinalize.
    auto* self = static_cast<ThreadPoller*>(pointer);
    if (self->polling_ && !self->closing_) self->callbacks_.readable();
    self->requested_ = false;
    self->Request();
  }

  static void OnTeardown(void* pointer) {
    auto* self = static_cast<ThreadPoller*>(pointer);
    self->hooked_ = false;
    self->callbacks_.teardown();
  }

  // A runtime that is ending may finalize the thread-safe function before it runs the clean-up
  // hook.
  static void OnFinalize(napi_env /*env*/, void* pointer, void* /*hint*/) {
    auto* self = static_cast<ThreadPoller*>(pointer);
    self->finalized_ = true;
    if (!self->closing_) self->callbacks_.teardown();
    delete self;
  }

  const napi_env env_;
  const int fd_;
  int requests_[2];
  pthread_t thread_;
  napi_threadsafe_function call_ = nullptr;
  bool requested_ = false;
  bool hooked_ = true;
  bool finalized_ = false;
};

// Bun and Deno export libuv's names, but abort in them or keep another layout behind them.
bool HasLibuv(Napi::Env env) {
  Napi::Value process = env.Global().Get("process");
  if (!uv_poll_init || !process.IsObject()) return false;
  Napi::Value versions = process.As<Napi::Object>().Get("versions");
  return versions.IsObject() && !versions.As<Napi::Object>().Has("bun") &&
         !versions.As<Napi::Object>().Has("deno");
}

}  // namespace

int Poller::Create(napi_env env, int fd, Callbacks callbacks, Poller*& poller) {
  return (HasLibuv(env) ? LoopPoller::Create : ThreadPoller::Create)(env, fd, std::move(callbacks),
                                                                     poller);
}

}  // namespace ipoption
