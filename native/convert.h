// Converts the device ABI's structures from and to the objects of lib/socket/addon.ts.
#pragma once

#include <napi.h>

#include "../kernel/include/ipoption.h"

namespace ipoption {

// The library has checked every value.
ipoption_config ConfigOf(Napi::Object object);
Napi::Object CountersOf(Napi::Env env, const ipoption_stats& stats);

}  // namespace ipoption
