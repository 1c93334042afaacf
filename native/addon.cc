// The addon's exports. lib/socket/addon.ts has their types.
#include <napi.h>
#include <net/if.h>

#include "handle.h"
#include "routing.h"

namespace ipoption {
namespace {

Napi::Value InterfaceIndex(const Napi::CallbackInfo& info) {
  std::string name = info[0].As<Napi::String>().Utf8Value();
  return Napi::Number::New(info.Env(), if_nametoindex(name.c_str()));
}

Napi::Value InterfaceName(const Napi::CallbackInfo& info) {
  char name[IF_NAMESIZE];
  if (!if_indextoname(info[0].As<Napi::Number>().Uint32Value(), name)) {
    return info.Env().Undefined();
  }
  return Napi::String::New(info.Env(), name);
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports["Handle"] = Handle::Define(env);
  exports["Routing"] = Routing::Define(env);
  exports["interfaceIndex"] = Napi::Function::New<InterfaceIndex>(env);
  exports["interfaceName"] = Napi::Function::New<InterfaceName>(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(ipoption, Init)

}  // namespace ipoption
