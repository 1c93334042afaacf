// What the JavaScript side needs of a back end: the calls of the device ABI.
#pragma once

#include <memory>
#include <string>

#include "../kernel/include/ipoption.h"

namespace ipoption {

// The outcome of a call. JavaScript turns a failure into a system error.
struct Status {
  int error = 0;             // an errno, or 0
  const char* syscall = "";  // the call that failed
  // What to tell the user, where the errno does not say it. With EOPNOTSUPP it
  // names the socket option that is refused.
  std::string detail = {};

  bool ok() const { return error == 0; }
};

// What a replacement may change. lib/socket/addon.ts has the same.
struct PossibleChanges {
  bool payload = true;
  bool options = true;
  bool addresses = true;
  std::string lacks = {};  // of this system, in words
};

// Each call means what the ioctl of the same name means, and never waits for a
// packet. All come from one thread. The destructor shuts down and closes.
class Backend {
 public:
  virtual ~Backend() = default;

  // Readable when Exchange has a record or an event. The same from open to close.
  virtual int fd() const = 0;
  // Asked once, after opening. The default is what the first modules offer.
  virtual ipoption_info Info() const { return {1, 1, 0x00ff, 0, {}}; }
  // Asked once, after the first Configure.
  virtual PossibleChanges Changes() const { return {}; }
  virtual Status Configure(const ipoption_config& config) = 0;
  virtual Status Exchange(ipoption_exchange& exchange) = 0;
  virtual Status Send(const ipoption_send& send) = 0;
  virtual Status GetStats(ipoption_stats& stats) = 0;
  virtual void Shutdown() = 0;
};

Status OpenDevice(std::unique_ptr<Backend>& backend);
Status OpenNfqueue(std::unique_ptr<Backend>& backend);

// Begins the names of the nfqueue back end's own links, which a program is not told of.
constexpr char kReentryLinkPrefix[] = "pf-ipoption";

}  // namespace ipoption
