// The two ways from the addon into JavaScript: a thrown failure, and a call from the event loop.
#pragma once

#include <napi.h>

#include "status.h"

namespace ipoption {

// Throws a failure with its errno and system call. lib/socket/errors.ts adds the message.
inline bool Check(Napi::Env env, const Status& status) {
  if (status.ok()) return true;
  Napi::Error error = Napi::Error::New(env, status.detail);
  error.Set("errno", Napi::Number::New(env, -status.error));
  error.Set("syscall", status.syscall);
  error.ThrowAsJavaScriptException();
  return false;
}

inline void CallBack(const Napi::Reference<Napi::Object>& owner, napi_async_context context,
                     const Napi::FunctionReference& callback) {
  Napi::Env env = owner.Env();
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;

  // The handle scope keeps the owner alive, so the callback may close it.
  napi_value receiver = owner.Value();
  napi_value exception;
  napi_value result;  // unused, but Deno writes to it unasked
  if (napi_make_callback(env, context, receiver, callback.Value(), 0, nullptr, &result) ==
          napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &exception) == napi_ok) {
    napi_fatal_exception(env, exception);
  }
  napi_close_handle_scope(env, scope);
}

}  // namespace ipoption
