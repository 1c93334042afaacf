#include "handle.h"

#include <algorithm>
#include <cerrno>

#include "convert.h"
#include "javascript.h"

namespace ipoption {
namespace {

// Each item has the facts that Check() would throw, and the entry's offset in the outbox.
Napi::Array ListOf(Napi::Env env, const Refusals& refusals, const Outbox& outbox) {
  Napi::Array list = Napi::Array::New(env);
  uint32_t count = 0;
  for (const auto& [entry, status] : refusals.list) {
    Napi::Object refusal = Napi::Object::New(env);
    refusal.Set("at", static_cast<uint32_t>(AddressOf(entry) - AddressOf(outbox.entries)));
    refusal.Set("isSend", AsSend(entry) != nullptr);
    refusal.Set("errno", -status.error);
    refusal.Set("syscall", status.syscall);
    refusal.Set("message", status.detail);
    list.Set(count++, refusal);
  }
  return list;
}

Status Open(const std::string& kind, std::unique_ptr<Backend>& backend) {
#ifdef __linux__
  if (kind == "nfqueue") return OpenNfqueue(backend);
#endif
  if (kind == "module") return OpenDevice(backend);
  return {EOPNOTSUPP, "open", "this system has no nfqueue back end"};
}

}  // namespace

Napi::Function Handle::Define(Napi::Env env) {
  return DefineClass(env, "Handle",
                     {
                         InstanceMethod<&Handle::Changes>("changes"),
                         InstanceMethod<&Handle::Configure>("configure"),
                         InstanceMethod<&Handle::Stats>("stats"),
                         InstanceMethod<&Handle::ExpiredId>("expiredId"),
                         InstanceMethod<&Handle::SetPolling>("setPolling"),
                         InstanceMethod<&Handle::SetKeepAlive>("setKeepAlive"),
                         InstanceMethod<&Handle::Close>("close"),
                     });
}

Handle::Handle(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  Napi::Env env = info.Env();
  auto outbox = info[1].As<Napi::ArrayBuffer>();
  if (!info[0].IsString() || !info[1].IsArrayBuffer() || !info[2].IsFunction() ||
      outbox.ByteLength() != sizeof(Outbox)) {
    Check(env, {EINVAL, "open", "the addon and the library are of different versions"});
    return;
  }

  std::unique_ptr<Backend> backend;
  const std::string kind = info[0].As<Napi::String>();
  if (!Check(env, Open(kind, backend))) return;
  Poller::Callbacks callbacks = {[this] { CallBack(*this, *context_, on_readable_); },
                                 [this] { Release(); }};
  if (!Check(env, {Poller::Create(env, backend->fd(), std::move(callbacks), poller_), "poll"})) {
    return;
  }

  backend_ = std::move(backend);
  if (kind == "module") device_ = backend_->fd();
  outbox_ = static_cast<Outbox*>(outbox.Data());
  outbox_owner_ = Napi::Persistent(outbox);
  on_readable_ = Napi::Persistent(info[2].As<Napi::Function>());
  // AsyncLocalStorage keeps its stores on the context's resource, which Node holds only weakly.
  // So the resource is this object, which lives as long as the socket.
  context_.emplace(env, "IpOptionSocket", Value());

  DefineBound("checkReplacement", CheckReplacement);
  DefineBound("exchange", Exchange);
  Ref();  // until Close(): an open socket is not garbage
}

Handle::~Handle() { Release(); }

// For the calls that packets take. An ordinary method looks its object up at each call, which costs
// more than a system call. This one is given its object once, and keeps it alive.
void Handle::DefineBound(const char* name, napi_callback function) {
  napi_value bound;
  if (napi_create_function(Env(), name, NAPI_AUTO_LENGTH, function, this, &bound) != napi_ok)
    return;
  Napi::Object(Env(), bound).Set("handle", Value());
  Value().Set(name, bound);
}

// Delivers what is in the outbox, and leaves the other packets to the fallback.
void Handle::Release() {
  if (!backend_) return;
  ipoption_exchange exchange = {};
  Refusals refusals;
  Run(exchange, refusals);
  backend_->Shutdown();
  backend_->GetStats(stats_);
  poller_->Close();
  poller_ = nullptr;
  backend_.reset();
}

void Handle::Close(const Napi::CallbackInfo& /*info*/) {
  if (!backend_) return;
  Release();
  on_readable_.Reset();
  Unref();
}

bool Handle::RequireOpen() { return backend_ || Check(Env(), {EBADF, "ioctl"}); }

Napi::Value Handle::Changes(const Napi::CallbackInfo& info) {
  if (!RequireOpen()) return {};
  PossibleChanges changes = backend_->Changes();
  Napi::Object object = Napi::Object::New(info.Env());
  object.Set("payload", changes.payload);
  object.Set("options", changes.options);
  object.Set("addresses", changes.addresses);
  object.Set("lacks", changes.lacks);
  return object;
}

void Handle::Configure(const Napi::CallbackInfo& info) {
  if (RequireOpen()) Check(Env(), backend_->Configure(ConfigOf(info[0].As<Napi::Object>())));
}

// Throws if the back end would refuse the replacement that is drafted behind the outbox's entries.
napi_value Handle::CheckReplacement(napi_env env, napi_callback_info info) {
  void* data;
  if (napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data) != napi_ok) return nullptr;
  auto& self = *static_cast<Handle*>(data);
  Entry draft = EntryAt(AddressOf(self.outbox_->entries + self.outbox_->size));
  if (self.RequireOpen()) Check(env, self.backend_->CheckReplacement(draft));
  return nullptr;
}

Status Handle::Run(ipoption_exchange& exchange, Refusals& refusals) {
  exchange.verdicts = AddressOf(outbox_->entries);
  exchange.verdicts_size = std::min(outbox_->size, Outbox::kCapacity);
  Status status = backend_->Exchange(exchange, refusals);
  outbox_->size = 0;
  outbox_->filled = exchange.filled;
  outbox_->late = exchange.late;
  outbox_->events = exchange.events;
  return status;
}

// (slab?: Uint8Array): gives the outbox's entries and, with a slab, takes records. Returns the
// refusals, if there are any.
napi_value Handle::Exchange(napi_env env, napi_callback_info info) {
  size_t count = 1;
  napi_value slab;
  void* data;
  if (napi_get_cb_info(env, info, &count, &slab, nullptr, &data) != napi_ok) return nullptr;
  auto& self = *static_cast<Handle*>(data);
  if (!self.RequireOpen()) return nullptr;

  ipoption_exchange exchange = {};
  // The address is not kept between calls: a program can detach the memory under a packet.
  size_t size;
  if (count &&
      napi_get_typedarray_info(env, slab, nullptr, &size, &data, nullptr, nullptr) == napi_ok) {
    size_t offset = std::min<size_t>(self.outbox_->offset, size);
    exchange.records = AddressOf(data) + offset;
    exchange.records_size = size - offset;
    exchange.max_records = self.outbox_->max_records;
  }
  Refusals refusals;
  if (!Check(env, self.Run(exchange, refusals)) || refusals.list.empty()) return nullptr;
  return ListOf(env, refusals, *self.outbox_);
}

bool Handle::UpdateStats() { return !backend_ || Check(Env(), backend_->GetStats(stats_)); }

Napi::Value Handle::Stats(const Napi::CallbackInfo& info) {
  return UpdateStats() ? CountersOf(info.Env(), stats_) : Napi::Value();
}

Napi::Value Handle::ExpiredId(const Napi::CallbackInfo& info) {
  return UpdateStats() ? Napi::BigInt::New(info.Env(), stats_.expired_id) : Napi::Value();
}

void Handle::SetPolling(const Napi::CallbackInfo& info) {
  if (poller_) poller_->SetPolling(info[0].As<Napi::Boolean>());
}

void Handle::SetKeepAlive(const Napi::CallbackInfo& info) {
  if (poller_) poller_->SetKeepAlive(info[0].As<Napi::Boolean>());
}

}  // namespace ipoption
