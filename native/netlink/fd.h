// A descriptor that closes itself.
#pragma once

#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <utility>

#include "../status.h"

namespace ipoption::netlink {

class Fd {
 public:
  Fd() = default;
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Fd& operator=(Fd other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Fd() {
    if (fd_ >= 0) close(fd_);
  }

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  int fd_ = -1;
};

// The failure of the system call that has just returned.
inline Status Failed(const char* syscall) { return {errno, syscall}; }

// Opens a non-blocking socket. `name` spells `family` for the error message.
inline Status OpenSocket(int family, const char* name, int type, int protocol, Fd& fd) {
  fd = Fd(socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol));
  if (fd) return {};
  Status status = Failed("socket");
  if (status.error == EAFNOSUPPORT || status.error == EACCES || status.error == EPERM) {
    status.detail = std::string("this process cannot open ") + name +
                    " sockets; in a sandbox, allow them (systemd: RestrictAddressFamilies=)";
  }
  return status;
}

}  // namespace ipoption::netlink
