#include "handle.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "javascript.h"

namespace ipoption {
namespace {

struct Bytes {
  uint8_t* data = nullptr;
  size_t size = 0;

  uint64_t address() const { return reinterpret_cast<uintptr_t>(data); }
};

// Asked anew at every call: a program can detach the memory under a packet.
Bytes BytesOf(Napi::Value value) {
  Bytes bytes;
  void* data = nullptr;
  if (napi_get_typedarray_info(value.Env(), value, nullptr, &bytes.size, &data, nullptr, nullptr) !=
      napi_ok) {
    return {};
  }
  bytes.data = static_cast<uint8_t*>(data);
  return bytes;
}

template <typename T>
bool ReadStruct(Napi::Value value, T& target) {
  Bytes bytes = BytesOf(value);
  if (bytes.size != sizeof(T)) return Check(value.Env(), {EINVAL, "ioctl"});
  std::memcpy(&target, bytes.data, sizeof(T));
  return true;
}

// Each has the facts that Check() would throw.
Napi::Array ListOf(Napi::Env env, const std::vector<Refusal>& refusals) {
  Napi::Array list = Napi::Array::New(env);
  uint32_t count = 0;
  for (const auto& [at, status] : refusals) {
    Napi::Object refusal = Napi::Object::New(env);
    refusal.Set("at", at);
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
  return kind == "module" ? OpenDevice(backend) : Status{EOPNOTSUPP, "open", "backend"};
}

}  // namespace

Napi::Function Handle::Define(Napi::Env env) {
  return DefineClass(env, "Handle",
                     {
                         InstanceMethod<&Handle::Flags>("flags"),
                         InstanceMethod<&Handle::Changes>("changes"),
                         InstanceMethod<&Handle::Configure>("configure"),
                         InstanceMethod<&Handle::Stats>("stats"),
                         InstanceMethod<&Handle::SetPolling>("setPolling"),
                         InstanceMethod<&Handle::SetKeepAlive>("setKeepAlive"),
                         InstanceMethod<&Handle::Close>("close"),
                     });
}

Handle::Handle(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  Napi::Env env = info.Env();
  auto mailbox = info[1].As<Napi::ArrayBuffer>();
  if (!info[0].IsString() || !info[1].IsArrayBuffer() || !info[2].IsFunction() ||
      mailbox.ByteLength() != sizeof(Mailbox)) {
    Check(env, {EINVAL, "open", "the addon and the library are of different versions"});
    return;
  }

  std::unique_ptr<Backend> backend;
  if (!Check(env, Open(info[0].As<Napi::String>(), backend))) return;
  Poller::Callbacks callbacks = {[this] { CallBack(*this, *context_, on_readable_); },
                                 [this] { Release(); }};
  if (!Check(env, {Poller::Create(env, backend->fd(), std::move(callbacks), poller_), "poll"})) {
    return;
  }

  backend_ = std::move(backend);
  info_ = backend_->Info();
  mailbox_ = static_cast<Mailbox*>(mailbox.Data());
  mailbox_owner_ = Napi::Persistent(mailbox);
  on_readable_ = Napi::Persistent(info[2].As<Napi::Function>());
  // Node holds the resource weakly, and loses AsyncLocalStorage's stores with it. This object
  // lives.
  context_.emplace(env, "IpOptionSocket", Value());

  // Finding a method's object costs more than a system call, so this function knows its own, and
  // keeps it alive.
  napi_value exchange;
  if (napi_create_function(env, "exchange", NAPI_AUTO_LENGTH, Exchange, this, &exchange) ==
      napi_ok) {
    Napi::Object(env, exchange).Set("handle", Value());
    Value().Set("exchange", exchange);
  }
  Ref();  // until Close(): an open socket is not garbage
}

Handle::~Handle() { Release(); }

// Delivers what is in the mailbox, and leaves the other packets to the fallback.
void Handle::Release() {
  if (!backend_) return;
  ipoption_exchange exchange = {};
  std::vector<Refusal> refusals;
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

Napi::Value Handle::Flags(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), info_.flags);
}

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
  ipoption_config config;
  if (RequireOpen() && ReadStruct(info[0], config)) Check(Env(), backend_->Configure(config));
}

Status Handle::Run(ipoption_exchange& exchange, std::vector<Refusal>& refusals) {
  exchange.verdicts = reinterpret_cast<uintptr_t>(mailbox_->entries);
  exchange.verdicts_size = std::min(mailbox_->size, Mailbox::kCapacity);
  Status status = ExchangeBatch(*backend_, info_, mailbox_->sends, exchange, refusals);
  mailbox_->size = mailbox_->sends = 0;
  mailbox_->filled = exchange.filled;
  mailbox_->late = exchange.late;
  mailbox_->events = exchange.events;
  return status;
}

// (slab?: Uint8Array): gives the mailbox's entries and, with a slab, takes records. Returns the
// refusals, if there are any.
napi_value Handle::Exchange(napi_env env, napi_callback_info info) {
  size_t count = 1;
  napi_value argument;
  void* data;
  if (napi_get_cb_info(env, info, &count, &argument, nullptr, &data) != napi_ok) return nullptr;
  auto& self = *static_cast<Handle*>(data);
  if (!self.RequireOpen()) return nullptr;

  ipoption_exchange exchange = {};
  if (count) {
    Bytes slab = BytesOf({env, argument});
    size_t offset = std::min<size_t>(self.mailbox_->offset, slab.size);
    exchange.records = slab.address() + offset;
    exchange.records_size = slab.size - offset;
    exchange.max_records = self.mailbox_->max_records;
  }
  std::vector<Refusal> refusals;
  if (!Check(env, self.Run(exchange, refusals)) || refusals.empty()) return nullptr;
  return ListOf(env, refusals);
}

Napi::Value Handle::Stats(const Napi::CallbackInfo& info) {
  if (backend_ && !Check(Env(), backend_->GetStats(stats_))) return {};
  auto copy = Napi::ArrayBuffer::New(info.Env(), sizeof(stats_));
  if (!copy.IsEmpty()) std::memcpy(copy.Data(), &stats_, sizeof(stats_));
  return copy;
}

void Handle::SetPolling(const Napi::CallbackInfo& info) {
  if (poller_) poller_->SetPolling(info[0].As<Napi::Boolean>());
}

void Handle::SetKeepAlive(const Napi::CallbackInfo& info) {
  if (poller_) poller_->SetKeepAlive(info[0].As<Napi::Boolean>());
}

}  // namespace ipoption
