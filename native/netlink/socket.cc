#include "socket.h"

#include <poll.h>

namespace ipoption::netlink {
namespace {

// The kernel fills a datagram of a dump with 32 KiB at the most.
constexpr size_t kInboxSize = 36 * 1024;

#ifdef __FreeBSD__
constexpr int kAnswerTimeoutMs = 1000;  // FreeBSD answers later, from a kernel thread
#else
constexpr int kAnswerTimeoutMs = 0;
#endif

}  // namespace

Status Netlink::Open(int protocol) {
  Fd fd;
  Status status = OpenSocket(AF_NETLINK, "AF_NETLINK", SOCK_RAW, protocol, fd);
  if (!status.ok()) return status;
  int on = 1;
  setsockopt(fd.get(), SOL_NETLINK, NETLINK_CAP_ACK, &on, sizeof on);
  return Bind(std::move(fd));
}

Status Netlink::Bind(Fd fd) {
  sockaddr_nl address = {};
  address.nl_family = AF_NETLINK;
  if (bind(fd.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) < 0) {
    return Failed("bind");
  }
  fd_ = std::move(fd);
  return {};
}

Status Netlink::Subscribe(int group) {
  if (setsockopt(fd(), SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group, sizeof group) < 0) {
    return Failed("setsockopt");
  }
  return {};
}

int Netlink::Read(Bytes& datagram) {
  inbox_.resize(kInboxSize);
  ssize_t size = recv(fd(), inbox_.data(), inbox_.size(), MSG_DONTWAIT);
  if (size < 0) return errno;
  datagram = {inbox_.data(), static_cast<size_t>(size)};
  return 0;
}

int Netlink::Ask(Buffer messages, const Handler& handle) {
  sequence_++;
  for (size_t at = 0; at < messages.size(); at += Bytes(messages).From(at).As<uint32_t>()) {
    memcpy(&messages[at + offsetof(nlmsghdr, nlmsg_seq)], &sequence_, sizeof sequence_);
  }
  if (send(fd(), messages.data(), messages.size(), 0) < 0) return errno;

  std::optional<int> outcome;
  bool interrupted = false;
  for (;;) {
    Bytes rest;
    int error = Read(rest);
    if (error == ENOBUFS) continue;  // the answers overflowed, but the first error was kept
    if (error == EAGAIN && !outcome && kAnswerTimeoutMs) {
      pollfd state = {fd(), POLLIN, 0};
      if (poll(&state, 1, kAnswerTimeoutMs)) continue;
    }
    if (error && outcome == 0 && interrupted) return EINTR;
    if (error) return outcome.value_or(error == EAGAIN ? ETIMEDOUT : error);
    for (Message message; NextMessage(rest, message);) {
      if (message.sequence != sequence_) continue;
      interrupted |= (message.flags & NLM_F_DUMP_INTR) != 0;
      if (auto code = ParseOutcome(message)) {
        if (!outcome.value_or(0)) outcome = code;
      } else if (handle) {
        handle(message);
      }
    }
  }
}

bool Netlink::ReadNotifications(const Handler& handle) {
  bool complete = true;
  for (;;) {
    Bytes rest;
    int error = Read(rest);
    if (error && error != ENOBUFS) return complete;
    if (error) complete = false;
    for (Message message; NextMessage(rest, message);) handle(message);
  }
}

}  // namespace ipoption::netlink
