#include "routing.h"

#include <net/if.h>
#include <sys/ioctl.h>

#include <cstring>

#include "handle.h"
#include "javascript.h"

namespace ipoption {
namespace {

using netlink::Fd;
using netlink::Netlink;

#ifdef __linux__
constexpr bool kModuleFreesNamespace = true;

// Identifies the thread's network namespace. Unlike the namespace's inode number, its cookie is
// never used twice. Before Linux 5.14 there are no cookies, and this gives 0.
uint64_t CurrentNamespace() {
  constexpr int kNetnsCookie = 71;  // SO_NETNS_COOKIE
  uint64_t cookie = 0;
  socklen_t size = sizeof cookie;
  Fd any(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  getsockopt(any.get(), SOL_SOCKET, kNetnsCookie, &cookie, &size);
  return cookie;
}
#else
// A process cannot leave its jail, and ends with it.
constexpr bool kModuleFreesNamespace = false;

uint64_t CurrentNamespace() { return 0; }
#endif

Status OpenThroughDevice(int device, Netlink& socket) {
  if (Fd fd{ioctl(device, IPOPTION_IOC_ROUTING)}) return socket.Bind(std::move(fd));
  return errno == ESHUTDOWN ? Status{ENETDOWN, "ioctl"} : netlink::Failed("ioctl");
}

Napi::Value BytesOrUndefined(Napi::Env env, const netlink::Buffer& bytes) {
  if (bytes.empty()) return env.Undefined();
  auto array = Napi::Uint8Array::New(env, bytes.size());
  if (!array.IsEmpty()) std::memcpy(array.Data(), bytes.data(), bytes.size());
  return array;
}

template <typename Items, typename Convert>
Napi::Array ArrayOf(Napi::Env env, const Items& items, Convert convert) {
  auto array = Napi::Array::New(env);
  uint32_t length = 0;
  for (const auto& item : items) array.Set(length++, convert(item));
  return array;
}

Napi::Object ObjectOf(Napi::Env env, const routing::Link& link) {
  auto object = Napi::Object::New(env);
  object.Set("ifindex", link.ifindex);
  object.Set("name", link.name);
  object.Set("up", link.up);
  object.Set("mtu", link.mtu);
  object.Set("addresses", ArrayOf(env, link.addresses, [&](const routing::Address& address) {
               auto entry = Napi::Object::New(env);
               entry.Set("bytes", BytesOrUndefined(env, address.bytes));
               entry.Set("prefixLength", address.prefix_length);
               return entry;
             }));
  return object;
}

}  // namespace

Napi::Function Routing::Define(Napi::Env env) {
  return DefineClass(env, "Routing",
                     {
                         InstanceMethod<&Routing::Connect>("connect"),
                         InstanceMethod<&Routing::Disconnect>("disconnect"),
                         InstanceMethod<&Routing::Route>("route"),
                         InstanceMethod<&Routing::Links>("links"),
                         InstanceMethod<&Routing::NameOf>("nameOf"),
                         InstanceMethod<&Routing::IndexOf>("indexOf"),
                         InstanceMethod<&Routing::Watch>("watch"),
                         InstanceMethod<&Routing::Unwatch>("unwatch"),
                         InstanceMethod<&Routing::SetPolling>("setPolling"),
                         InstanceMethod<&Routing::Changes>("changes"),
                         InstanceMethod<&Routing::Close>("close"),
                     });
}

Routing::Routing(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  Handle* handle = Handle::Unwrap(info[0].As<Napi::Object>());
  if (!handle) return;
  namespace_ = CurrentNamespace();
  on_readable_ = Napi::Persistent(info[1].As<Napi::Function>());
  context_.emplace(info.Env(), "IpOptionSocket", Value());
  if (kModuleFreesNamespace && handle->device() >= 0) {
    device_ = handle->device();
    return;
  }
  // What fails here is tried again, and reported, when it is needed.
  permanent_ = Open(questions_, true).ok() && Open(notifications_, true).ok();
}

Routing::~Routing() { StopPolling(); }

bool Routing::ThreadIsInside() const { return CurrentNamespace() == namespace_; }

Status Routing::Open(Netlink& socket, bool inside) const {
  if (socket) return {};
  if (!inside) return OpenThroughDevice(device_, socket);
  Status status = socket.Open(NETLINK_ROUTE);
  if (status.error == EAFNOSUPPORT || status.error == EPERM || status.error == EACCES) {
    status.detail = "this process may not open netlink sockets, or the kernel has none";
  }
  return status;
}

// (): 'inside' | 'outside' | 'unreachable', which is where the thread is.
Napi::Value Routing::Connect(const Napi::CallbackInfo& info) {
  inside_ = permanent_ || ThreadIsInside();
  connection_ = Open(questions_, inside_);
  return Napi::String::New(info.Env(), inside_ ? "inside" : questions_ ? "outside" : "unreachable");
}

void Routing::Disconnect(const Napi::CallbackInfo& /*info*/) {
  if (!permanent_) questions_ = {};
}

// (destination: Uint8Array, zone: number, mark: number)
Napi::Value Routing::Route(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  auto destination = info[0].As<Napi::Uint8Array>();
  routing::Route route;
  routing::Link link;
  if (!Check(env, connection_) ||
      !Check(env, routing::FindRoute(questions_, {destination.Data(), destination.ByteLength()},
                                     info[1].As<Napi::Number>().Uint32Value(),
                                     info[2].As<Napi::Number>().Uint32Value(), route)) ||
      !route.ifindex || !Check(env, routing::FindLink(questions_, route.ifindex, link)) ||
      !link.ifindex) {
    return env.Undefined();
  }
  auto object = Napi::Object::New(env);
  object.Set("ifindex", route.ifindex);
  object.Set("interface", link.name);
  object.Set("nextHop", BytesOrUndefined(env, route.gateway));
  object.Set("source", BytesOrUndefined(env, route.source));
  object.Set("local", route.local);
  object.Set("mtu", route.mtu ? route.mtu : link.mtu);
  return object;
}

Napi::Value Routing::Links(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  std::vector<routing::Link> links;
  if (!Check(env, connection_) || !Check(env, routing::ListLinks(questions_, links))) return {};
  return ArrayOf(env, links, [&](const routing::Link& link) { return ObjectOf(env, link); });
}

// On Linux an ioctl on any socket maps names and indexes for that socket's namespace, far more
// quickly than netlink. Without such a socket, the C library answers for the thread's namespace.
Napi::Value Routing::NameOf(const Napi::CallbackInfo& info) {
  int ifindex = info[0].As<Napi::Number>().Int32Value();
  ifreq request = {};
  bool found;
#ifdef __linux__
  request.ifr_ifindex = ifindex;
  if (questions_) {
    found = ioctl(questions_.fd(), SIOCGIFNAME, &request) == 0;
  } else
#endif
  {
    found = inside_ && if_indextoname(ifindex, request.ifr_name);
  }
  return found ? Napi::String::New(info.Env(), request.ifr_name) : info.Env().Undefined();
}

Napi::Value Routing::IndexOf(const Napi::CallbackInfo& info) {
  std::string name = info[0].As<Napi::String>().Utf8Value();
  // The kernel would cut a name short at any of these.
  if (name.size() >= IF_NAMESIZE || name.find_first_of("\0:", 0, 2) != std::string::npos) {
    return Napi::Number::New(info.Env(), 0);
  }
#ifdef __linux__
  if (questions_) {
    ifreq request = {};
    name.copy(request.ifr_name, name.size());
    bool found = ioctl(questions_.fd(), SIOCGIFINDEX, &request) == 0;
    return Napi::Number::New(info.Env(), found ? request.ifr_ifindex : 0);
  }
#endif
  return Napi::Number::New(info.Env(), inside_ ? if_nametoindex(name.c_str()) : 0);
}

void Routing::Watch(const Napi::CallbackInfo& info) {
  if (poller_) return;
  Poller::Callbacks callbacks = {[this] { CallBack(*this, *context_, on_readable_); },
                                 [this] { StopPolling(); }};
  Status status = Open(notifications_, ThreadIsInside());
  if (status.ok()) status = routing::Subscribe(notifications_);
  if (status.ok()) {
    status = {Poller::Create(Env(), notifications_.fd(), std::move(callbacks), poller_), "poll"};
  }
  if (!status.ok()) Unwatch(info);
  if (!Check(Env(), status)) return;
  poller_->SetKeepAlive(false);  // only the Handle keeps the process alive
  poller_->SetPolling(true);
}

void Routing::StopPolling() {
  if (poller_) std::exchange(poller_, nullptr)->Close();
}

void Routing::Unwatch(const Napi::CallbackInfo& /*info*/) {
  StopPolling();
  if (permanent_) {
    routing::Unsubscribe(notifications_);
  } else {
    notifications_ = {};
  }
}

void Routing::SetPolling(const Napi::CallbackInfo& info) {
  if (poller_) poller_->SetPolling(info[0].As<Napi::Boolean>());
}

// (): the indexes for links, addresses and routes, as in routing::Changes.
Napi::Value Routing::Changes(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  routing::Changes changes = routing::ReadChanges(notifications_);
  auto number = [&](uint32_t ifindex) { return Napi::Number::New(env, ifindex); };
  auto object = Napi::Object::New(env);
  object.Set("link", ArrayOf(env, changes.links, number));
  object.Set("address", ArrayOf(env, changes.addresses, number));
  object.Set("route", ArrayOf(env, changes.routes, number));
  return object;
}

void Routing::Close(const Napi::CallbackInfo& info) {
  permanent_ = false;
  device_ = -1;
  Unwatch(info);
  Disconnect(info);
  on_readable_.Reset();
}

}  // namespace ipoption
