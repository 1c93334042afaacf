// The outcome of a call. JavaScript turns a failure into a system error.
#pragma once

#include <string>

#include "../kernel/include/ipoption.h"

namespace ipoption {

struct Status {
  int error = 0;             // an errno, or 0
  const char* syscall = "";  // the call that failed
  std::string detail = {};   // what to tell the user, where the errno does not say it

  bool ok() const { return error == 0; }
};

}  // namespace ipoption
