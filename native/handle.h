// One open socket, as JavaScript holds it.
#pragma once

#include <napi.h>

#include <optional>

#include "backend.h"
#include "batch.h"
#include "poller.h"

namespace ipoption {

// Memory that both sides use, so that a verdict is no native call and an exchange has few
// arguments. lib/socket/abi.ts has the same layout.
struct Mailbox {
  static constexpr uint32_t kCapacity = 72 * 1024;

  uint32_t size;         // in: the bytes of the entries; zero again after an exchange
  uint32_t sends;        // in: how many of them are sends; likewise
  uint32_t offset;       // in: where in the slab the records go
  uint32_t max_records;  // in
  uint32_t filled;       // out, as in ipoption_exchange
  uint32_t late;         // out
  uint32_t events;       // out
  alignas(8) uint8_t entries[kCapacity];
};

class Handle : public Napi::ObjectWrap<Handle> {
 public:
  static Napi::Function Define(Napi::Env env);

  // (backend: string, mailbox: ArrayBuffer, onReadable: () => void)
  explicit Handle(const Napi::CallbackInfo& info);
  ~Handle() override;

  int fd() const { return backend_ ? backend_->fd() : -1; }

 private:
  Napi::Value Flags(const Napi::CallbackInfo& info);
  Napi::Value Changes(const Napi::CallbackInfo& info);
  void Configure(const Napi::CallbackInfo& info);
  static napi_value Exchange(napi_env env, napi_callback_info info);
  Napi::Value Stats(const Napi::CallbackInfo& info);
  void SetPolling(const Napi::CallbackInfo& info);
  void SetKeepAlive(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  Status Run(ipoption_exchange& exchange, std::vector<Refusal>& refusals);
  bool RequireOpen();
  void Release();

  std::unique_ptr<Backend> backend_;
  Poller* poller_ = nullptr;
  Mailbox* mailbox_ = nullptr;
  ipoption_info info_ = {};
  ipoption_stats stats_ = {};  // final once the socket is closed
  Napi::Reference<Napi::ArrayBuffer> mailbox_owner_;
  Napi::FunctionReference on_readable_;
  std::optional<Napi::AsyncContext> context_;
};

}  // namespace ipoption
