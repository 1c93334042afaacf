// One open socket, as JavaScript holds it.
#pragma once

#include <napi.h>

#include <optional>

#include "backend.h"
#include "poller.h"

namespace ipoption {

// Memory that JavaScript shares with the addon, so that a verdict needs no native call and an
// exchange needs few arguments. OutboxWord in lib/socket/abi.ts has the same layout.
struct Outbox {
  static constexpr uint32_t kCapacity = 72 * 1024;

  uint32_t size;         // in: the bytes of the entries; zero again after an exchange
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

  // (backend: string, outbox: ArrayBuffer, onReadable: () => void)
  explicit Handle(const Napi::CallbackInfo& info);
  ~Handle() override;

  // The descriptor of /dev/ipoption, or -1 for another back end.
  int device() const { return device_; }

 private:
  Napi::Value Changes(const Napi::CallbackInfo& info);
  void Configure(const Napi::CallbackInfo& info);
  static napi_value CheckReplacement(napi_env env, napi_callback_info info);
  static napi_value Exchange(napi_env env, napi_callback_info info);
  Napi::Value Stats(const Napi::CallbackInfo& info);
  Napi::Value ExpiredId(const Napi::CallbackInfo& info);
  void SetPolling(const Napi::CallbackInfo& info);
  void SetKeepAlive(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  void DefineBound(const char* name, napi_callback function);
  Status Run(ipoption_exchange& exchange, Refusals& refusals);
  bool UpdateStats();
  bool RequireOpen();
  void Release();

  std::unique_ptr<Backend> backend_;
  int device_ = -1;
  Poller* poller_ = nullptr;
  Outbox* outbox_ = nullptr;
  ipoption_stats stats_ = {};  // final once the socket is closed
  Napi::Reference<Napi::ArrayBuffer> outbox_owner_;
  Napi::FunctionReference on_readable_;
  std::optional<Napi::AsyncContext> context_;
};

}  // namespace ipoption
