#include "output.h"

#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
//
#include <linux/errqueue.h>
#include <linux/filter.h>
#include <linux/sockios.h>

#include "../../../kernel/common/header.h"
#include "../process/privilege.h"
#include "fragments.h"

namespace ipoption::nfqueue {
namespace {

constexpr uint8_t kDontFragment = 0x40;
// The lanes whose sockets are opened at once, for a process that then gives up CAP_NET_RAW. They
// may have to serve several next hops each, so they have more room than the module's lanes.
constexpr uint32_t kEarlyLanes = 4;
constexpr int kEarlyLaneBytes = 2 << 20;
constexpr int kLaneBytes = 512 << 10;
// Well within the time for which a receiver keeps the fragments that it has.
constexpr uint64_t kResumeWithin = 10 * kSecond;

template <typename T>
void AddControl(Buffer& control, int level, int type, const T& value) {
  cmsghdr header = {};
  header.cmsg_len = CMSG_LEN(sizeof value);
  header.cmsg_level = level;
  header.cmsg_type = type;
  Append(control, BytesOf(header));
  Append(control, BytesOf(value));
  control.resize(CMSG_ALIGN(control.size()));
}

// The MTU in the report that the kernel queues with EMSGSIZE, or 0 if there is none.
uint32_t TakeMtu(int socket) {
  for (uint32_t mtu = 0;;) {
    alignas(cmsghdr) uint8_t control[256];
    msghdr message = {};
    message.msg_control = control;
    message.msg_controllen = sizeof control;
    if (recvmsg(socket, &message, MSG_ERRQUEUE) < 0) return mtu;
    auto report = Bytes(control, message.msg_controllen).From(CMSG_LEN(0)).As<sock_extended_err>();
    if (report.ee_origin == SO_EE_ORIGIN_LOCAL && report.ee_errno == EMSGSIZE) mtu = report.ee_info;
  }
}

}  // namespace

Status OpenRawSocket(int address_family, int protocol, const char* purpose, Fd& fd) {
  const char* name = address_family == AF_INET    ? "AF_INET"
                     : address_family == AF_INET6 ? "AF_INET6"
                                                  : "AF_PACKET";
  Status status = OpenSocket(address_family, name, SOCK_RAW, protocol, fd);
  if (status.ok()) {
    sock_filter nothing = BPF_STMT(BPF_RET, 0);
    sock_fprog program = {1, &nothing};
    setsockopt(fd.get(), SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program);
  } else if (status.error == EPERM && !HasCapability(CAP_NET_RAW)) {
    status.detail = std::string("the nfqueue back end needs CAP_NET_RAW ") + purpose;
  } else if (address_family == AF_INET6 && access("/proc/sys/net/ipv4", F_OK) == 0 &&
             access("/proc/sys/net/ipv6", F_OK) < 0) {
    status.detail = "IPv6 is turned off in this kernel";
  }
  return status;
}

Status Output::Open(int family) {
  *this = {};
  family_ = family;
  opened_ = {};
  for (uint32_t lane = 0; lane < kEarlyLanes && opened_.ok(); lane++) opened_ = OpenSocketFor(lane);
  return opened_.error == EPERM || opened_.error == EACCES ? Status{} : opened_;
}

Status Output::OpenSocketFor(uint32_t lane) {
  Fd socket;
  Status status = OpenRawSocket(AddressFamily(family_), IPPROTO_RAW, "to send", socket);
  if (!status.ok()) return status;
  int fd = socket.get(), on = 1;
  setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &on, sizeof on);
  SetBuffer(fd, SO_SNDBUF, lane < kEarlyLanes ? kEarlyLaneBytes : kLaneBytes);
  setsockopt(fd, family_ == 4 ? SOL_IP : SOL_IPV6, family_ == 4 ? IP_RECVERR : IPV6_RECVERR, &on,
             sizeof on);
  lanes_[lane] = fd;
  sockets_.push_back(std::move(socket));
  return {};
}

void Output::AddLane(uint32_t lane) {
  if (HasLane(lane) || OpenSocketFor(lane).ok()) return;
  lanes_[lane] = lanes_[1 + lane % (kEarlyLanes - 1)];  // not lane 0, which is full by now
}

Status Output::Send(const ipoption_batch_send& request) {
  if (!opened_.ok()) return opened_;
  const int socket = *lanes_[IPOPTION_LANE_OF(request.flags)];
  const uint8_t* data = PacketOf(&request.head);
  packet_.assign(data, data + request.head.length);
  if (!ipoption_header_finish(packet_.data(), packet_.size(), family_)) return {EBADMSG, "sendmsg"};
  int error = Transmit(socket, packet_, request);
  return error == EMSGSIZE ? SendFragments(socket, request) : Status{error, "sendmsg"};
}

Status Output::SendFragments(int socket, const ipoption_batch_send& request) {
  uint32_t mtu = TakeMtu(socket);
  if (family_ == 4 && packet_[6] & kDontFragment) return {EMSGSIZE, "sendmsg"};
  Buffer key = packet_;
  Append(key, BytesOf(request).From(offsetof(ipoption_batch_send, ifindex)));

  auto earlier = unfinished_.extract(key);
  Unfinished work = earlier ? std::move(earlier.mapped()) : Unfinished{};
  if (work.until < Now()) {
    // With an identification of 0, the kernel would give each fragment a different one.
    if (family_ == 4 && !ipoption_get16(&packet_[4]))
      ipoption_put16(&packet_[4], Random() % 65535 + 1);
    work = {Split(packet_, family_, mtu, Random()), 0, Now() + kResumeWithin};
  }
  if (work.fragments.empty()) {
    return {EMSGSIZE, "sendmsg", "it is longer than the MTU, and its headers allow no fragments"};
  }
  int error = 0;
  while (work.sent < work.fragments.size() &&
         !(error = Transmit(socket, work.fragments[work.sent], request))) {
    work.sent++;
  }
  if (work.sent && (error == EAGAIN || error == ENOBUFS)) {
    // A lane has at most one unfinished packet, so with this many the oldest has been abandoned.
    if (unfinished_.size() == IPOPTION_LANES) {
      unfinished_.erase(std::min_element(unfinished_.begin(), unfinished_.end(),
                                         [](const auto& one, const auto& other) {
                                           return one.second.until < other.second.until;
                                         }));
    }
    unfinished_[std::move(key)] = std::move(work);
  }
  return {error, "sendmsg"};
}

int Output::Transmit(int socket, Bytes packet, const ipoption_batch_send& request) {
  Bytes toward = request.flags & IPOPTION_S_NEXT_HOP ? BytesOf(request.next_hop)
                                                     : packet.From(family_ == 4 ? 16 : 24);
  sockaddr_in address4 = {AF_INET, 0, toward.As<in_addr>(), {}};
  sockaddr_in6 address6 = {AF_INET6, 0, 0, toward.As<in6_addr>(), 0};
  Buffer& control = control_;
  control.clear();
  if (request.mark) AddControl(control, SOL_SOCKET, SO_MARK, request.mark);
  if (request.ifindex && family_ == 4) {
    AddControl(control, SOL_IP, IP_PKTINFO, in_pktinfo{static_cast<int>(request.ifindex), {}, {}});
  } else if (request.ifindex) {
    AddControl(control, SOL_IPV6, IPV6_PKTINFO, in6_pktinfo{{}, request.ifindex});
  }

  iovec part = {const_cast<uint8_t*>(packet.data), packet.size};
  msghdr message = {};
  message.msg_name = family_ == 4 ? static_cast<void*>(&address4) : &address6;
  message.msg_namelen = family_ == 4 ? sizeof address4 : sizeof address6;
  message.msg_iov = &part;
  message.msg_iovlen = 1;
  message.msg_control = control.data();
  message.msg_controllen = control.size();
  if (sendmsg(socket, &message, 0) >= 0) return 0;
  if (errno != ENOBUFS) return errno;
  // The link's queue has dropped the packet. If our own packets fill it, it will have room again.
  for (const Fd& each : sockets_) {
    if (int waiting = 0; ioctl(each.get(), SIOCOUTQ, &waiting) == 0 && waiting) return EAGAIN;
  }
  return ENOBUFS;
}

}  // namespace ipoption::nfqueue
