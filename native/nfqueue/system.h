// Descriptors, clocks and failures: what every other file here needs of the system.
#pragma once

#include <fcntl.h>
#include <poll.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <string>
#include <utility>

#include "../backend.h"
#include "../netlink/socket.h"

namespace ipoption::nfqueue {

using namespace netlink;

inline Status Refused(std::string reason) { return {EOPNOTSUPP, "sendmsg", std::move(reason)}; }

inline uint8_t AddressFamily(int family) { return family == 4 ? AF_INET : AF_INET6; }

constexpr uint64_t kMillisecond = 1000000;
constexpr uint64_t kSecond = 1000 * kMillisecond;
constexpr uint64_t kNever = UINT64_MAX;

inline uint64_t Now(clockid_t clock = CLOCK_MONOTONIC) {
  timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec * kSecond + time.tv_nsec;
}

// The timeout for poll(), rounded up so that the deadline has passed when it returns.
inline int MillisecondsUntil(uint64_t deadline) {
  if (deadline == kNever) return -1;
  uint64_t now = Now();
  return deadline <= now ? 0 : static_cast<int>((deadline - now + kMillisecond - 1) / kMillisecond);
}

// A quick hash, which an attacker could make collide.
inline uint64_t Hash(Bytes bytes, uint64_t seed) {
  auto mix = [](uint64_t hash, uint64_t word) {
    return ((hash << 29 | hash >> 35) ^ word) * 0x9e3779b97f4a7c15;
  };
  uint64_t hash = mix(mix(0, seed), bytes.size);
  size_t at = 0;
#pragma GCC unroll 4
  for (uint64_t word; at + 8 <= bytes.size; at += 8) {
    memcpy(&word, bytes.data + at, 8);
    hash = mix(hash, word);
  }
  for (; at < bytes.size; at++) hash = mix(hash, bytes.data[at]);
  return hash;
}

// Sets SO_RCVBUF or SO_SNDBUF. In a user namespace net.core.rmem_max and wmem_max cap the size.
inline void SetBuffer(int fd, int option, int bytes) {
  int half = bytes / 2;  // the kernel doubles it
  int forced = option == SO_RCVBUF ? SO_RCVBUFFORCE : SO_SNDBUFFORCE;
  if (setsockopt(fd, SOL_SOCKET, forced, &half, sizeof half) < 0) {
    setsockopt(fd, SOL_SOCKET, option, &half, sizeof half);
  }
}

// The whole file, or nothing if it cannot be read.
inline std::string ReadFile(int fd) {
  std::string text;
  char part[4096];
  for (ssize_t size; (size = pread(fd, part, sizeof part, text.size())) > 0;)
    text.append(part, size);
  return text;
}

inline Fd OpenFile(const char* path, int flags = O_RDONLY) {
  return Fd(open(path, flags | O_CLOEXEC));
}

inline bool AwaitInput(int fd, uint64_t deadline) {
  pollfd state = {fd, POLLIN, 0};
  while (poll(&state, 1, MillisecondsUntil(deadline)) < 0 && errno == EINTR) continue;
  return state.revents;
}

inline uint64_t Random() {
  uint64_t value = 0;
  while (getrandom(&value, sizeof value, 0) < 0 && errno == EINTR) continue;
  return value;
}

}  // namespace ipoption::nfqueue
