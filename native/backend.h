// What the JavaScript side needs of a back end: the calls of the device ABI.
#pragma once

#include <memory>
#include <string>

#include "batch.h"

namespace ipoption {

// What a replacement may change. lib/socket/addon.ts has the same.
struct PossibleChanges {
  bool payload = true;
  bool options = true;
  bool addresses = true;
  std::string lacks = {};  // of this system, in words
};

// A call that has the name of an ioctl does what that does, but never waits for a
// packet. All calls come from one thread. The destructor shuts down and closes.
class Backend {
 public:
  virtual ~Backend() = default;

  // Readable when Exchange has a record or an event. The same from open to close.
  virtual int fd() const = 0;
  // Asked once, after the first Configure.
  virtual PossibleChanges Changes() const { return {}; }
  // A later configuration has the family, group and mode of the first.
  virtual Status Configure(const ipoption_config& config) = 0;
  // Why Exchange would refuse this verdict's replacement, whose header length fits it. Makes no
  // system call. Exchange then refuses it only if memory runs out or its link changes meanwhile.
  virtual Status CheckReplacement(Entry verdict) = 0;
  // Unlike the ioctl, it goes on after an entry that fails.
  virtual Status Exchange(ipoption_exchange& exchange, Refusals& refusals) = 0;
  virtual Status GetStats(ipoption_stats& stats) = 0;
  // Only GetStats may follow.
  virtual void Shutdown() = 0;
};

Status OpenDevice(std::unique_ptr<Backend>& backend);
Status OpenNfqueue(std::unique_ptr<Backend>& backend);

// Begins the names of the nfqueue back end's own links, which a program is not told of.
constexpr char kReentryLinkPrefix[] = "pf-ipoption";

}  // namespace ipoption
