// A netlink socket, on Linux or FreeBSD: requests with their answers, and notifications.
#pragma once

#include <functional>

#include "fd.h"
#include "message.h"

namespace ipoption::netlink {

// Repeats `dump`, which returns an errno, for as long as changes interrupt it, but not for ever.
template <typename Dump>
int RetryDump(Dump dump) {
  int error = EINTR;
  for (int attempt = 0; error == EINTR && attempt < 8; attempt++) error = dump();
  return error;
}

class Netlink {
 public:
  using Handler = std::function<void(const Message&)>;

  Netlink() = default;
  explicit Netlink(Fd fd) : fd_(std::move(fd)) {}

  Status Open(int protocol);
  // Takes over a new socket. Until it is bound, it gets none of the kernel's own notifications.
  Status Bind(Fd fd);
  Status Subscribe(int group);

  // Sends messages, of which the last asks for an acknowledgement or a dump, and hands each
  // answer to `handle`. Returns the first errno, or 0. Linux answers within the call that sends, so
  // there this never waits. EINTR means that a change has interrupted a dump, which may then have
  // skipped entries.
  int Ask(Buffer messages, const Handler& handle = {});
  // The same for one message.
  int Ask(uint16_t type, uint16_t flags, Bytes header, const Attributes& attributes,
          const Handler& handle = {}) {
    Buffer message;
    AppendMessage(message, type, flags, header, attributes);
    return Ask(std::move(message), handle);
  }

  // Hands over the notifications that wait. Returns false if the kernel had to drop some.
  bool ReadNotifications(const Handler& handle);

  int fd() const { return fd_.get(); }
  explicit operator bool() const { return static_cast<bool>(fd_); }

 private:
  // Returns an errno or 0. `datagram` stays valid until the next call.
  int Read(Bytes& datagram);

  Fd fd_;
  Buffer inbox_;
  uint32_t sequence_ = 0;
};

}  // namespace ipoption::netlink
