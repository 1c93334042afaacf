// The routes and links of one socket's network namespace, as JavaScript holds them.
#pragma once

#include <napi.h>

#include <optional>

#include "poller.h"
#include "routing_table.h"

namespace ipoption {

// A netlink socket keeps its namespace alive, and a socket of the Linux module must not. So for
// those, netlink sockets exist only from connect() to disconnect(), and while changes are watched.
// The module supplies them if the thread has left the namespace.
class Routing : public Napi::ObjectWrap<Routing> {
 public:
  static Napi::Function Define(Napi::Env env);

  // (handle: Handle, onReadable: () => void), in the handle's namespace.
  // It must be closed before the handle is.
  explicit Routing(const Napi::CallbackInfo& info);
  ~Routing() override;

 private:
  Napi::Value Connect(const Napi::CallbackInfo& info);
  void Disconnect(const Napi::CallbackInfo& info);
  Napi::Value Route(const Napi::CallbackInfo& info);
  Napi::Value Links(const Napi::CallbackInfo& info);
  Napi::Value NameOf(const Napi::CallbackInfo& info);
  Napi::Value IndexOf(const Napi::CallbackInfo& info);
  void Watch(const Napi::CallbackInfo& info);
  void Unwatch(const Napi::CallbackInfo& info);
  void SetPolling(const Napi::CallbackInfo& info);
  Napi::Value Changes(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  bool ThreadIsInside() const;
  Status Open(netlink::Netlink& socket, bool inside) const;
  void StopPolling();

  int device_ = -1;
  uint64_t namespace_ = 0;
  bool permanent_ = false;  // the sockets stay open until Close()
  bool inside_ = true;      // at the last connect()
  Status connection_;       // why `questions_` is not open
  netlink::Netlink questions_;
  netlink::Netlink notifications_;
  Poller* poller_ = nullptr;
  Napi::FunctionReference on_readable_;
  std::optional<Napi::AsyncContext> context_;
};

}  // namespace ipoption
