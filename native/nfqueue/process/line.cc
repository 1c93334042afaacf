#include "line.h"

namespace ipoption::nfqueue {
namespace {

struct Envelope {
  explicit Envelope(Bytes message) : part{const_cast<uint8_t*>(message.data), message.size} {
    header.msg_iov = &part;
    header.msg_iovlen = 1;
    header.msg_control = control;
    header.msg_controllen = sizeof control;
  }

  iovec part;
  msghdr header = {};
  alignas(cmsghdr) char control[CMSG_SPACE(3 * sizeof(int))] = {};
};

}  // namespace

bool CallAddress(int (*call)(int, const sockaddr*, socklen_t), const Fd& socket, uint64_t address) {
  sockaddr_un name = {AF_UNIX, {}};
  size_t length = ("pf-ipoption/" + std::to_string(address)).copy(name.sun_path + 1, 64);
  return !call(socket.get(), reinterpret_cast<sockaddr*>(&name),
               offsetof(sockaddr_un, sun_path) + 1 + length);
}

bool Post(const Fd& line, Bytes message, const std::vector<int>& enclosures) {
  Envelope envelope(message);
  cmsghdr* rights = CMSG_FIRSTHDR(&envelope.header);
  rights->cmsg_len = CMSG_LEN(enclosures.size() * sizeof(int));
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::copy(enclosures.begin(), enclosures.end(), reinterpret_cast<int*>(CMSG_DATA(rights)));
  envelope.header.msg_controllen = CMSG_SPACE(enclosures.size() * sizeof(int));
  return sendmsg(line.get(), &envelope.header, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

bool Collect(const Fd& line, void* message, size_t size, std::vector<Fd>& enclosures) {
  Envelope envelope({message, size});
  ssize_t got = recvmsg(line.get(), &envelope.header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC | MSG_TRUNC);
  if (cmsghdr* rights = got > 0 ? CMSG_FIRSTHDR(&envelope.header) : nullptr) {
    Bytes rest(CMSG_DATA(rights), rights->cmsg_len - CMSG_LEN(0));
    for (; rest.size; rest = rest.From(sizeof(int))) enclosures.emplace_back(rest.As<int>());
  }
  return got == static_cast<ssize_t>(size);
}

}  // namespace ipoption::nfqueue
