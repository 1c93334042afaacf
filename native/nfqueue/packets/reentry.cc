#include "reentry.h"

#include <net/if.h>
#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
//
#include <linux/filter.h>
#include <linux/if_packet.h>
#include <linux/if_tun.h>
#include <linux/rtnetlink.h>
#include <linux/tc_act/tc_mirred.h>

#include <atomic>

#include "../rules/tag.h"
#include "output.h"

namespace ipoption::nfqueue {
namespace {

constexpr uint32_t kTapMtu = 65521;  // the largest that a TAP allows
constexpr uint8_t kDormantMode = 1, kDormantState = 5;

struct Ethernet {
  MacAddress destination, source;
  uint16_t type;
};

bool NeedsPacketSocket(const Arrival& arrival) { return arrival.mark || arrival.bridge_port; }

// A tc filter for the frames that end in the index of `target`. IP trims that off as padding.
Attributes Redirection(uint32_t target) {
  const sock_filter program[] = {BPF_STMT(BPF_LD | BPF_LEN, 0),
                                 BPF_STMT(BPF_ALU | BPF_SUB, sizeof target),
                                 BPF_STMT(BPF_MISC | BPF_TAX, 0),
                                 BPF_STMT(BPF_LD | BPF_W | BPF_IND, 0),
                                 BPF_JUMP(BPF_JMP | BPF_JEQ, target, 0, 1),
                                 BPF_STMT(BPF_RET, UINT32_MAX),
                                 BPF_STMT(BPF_RET, 0)};
  tc_mirred mirred = {};
  mirred.action = TC_ACT_STOLEN;
  mirred.eaction = TCA_INGRESS_REDIR;
  mirred.ifindex = target;
  Attributes action, options;
  action.Text(TCA_ACT_KIND, "mirred")
      .Nest(TCA_ACT_OPTIONS, Attributes().Add(TCA_MIRRED_PARMS, BytesOf(mirred)));
  options.Add(TCA_BPF_OPS_LEN, BytesOf<uint16_t>(std::size(program)))
      .Add(TCA_BPF_OPS, BytesOf(program))
      .Nest(TCA_BPF_ACT, Attributes().Nest(1, action));
  return Attributes().Text(TCA_KIND, "bpf").Nest(TCA_OPTIONS, options);
}

// NFQUEUE shows neither a frame's destination nor its VLAN, so the links must imply both.
bool FrameIsKnown(const Packet& packet, const Link& port, const Links& links) {
  const Link* bridge = links.Find(port.state.master);
  if (!bridge || !bridge->state.address || IsMulticast(packet.data, packet.family)) return false;
  // A VLAN link resets the priority, and in a VRF the hook runs again behind it.
  if (packet.ifindex != port.state.master && links.InVrf(packet.ifindex)) return false;
  for (const auto& [ifindex, link] : links.all()) {
    if (link.state.parent == port.state.master && link.state.address != bridge->state.address)
      return false;
  }
  return ReadFile(OpenFile("/proc/sys/net/bridge/bridge-nf-filter-vlan-tagged").get()) == "0\n";
}

}  // namespace

void Reentry::Open() {
  tun_ = OpenFile("/dev/net/tun", O_RDWR);
  const int error = errno;
  // Containers are commonly allowed the device, and given no node for it.
  const std::string node = "/dev/pf-ipoption-" + std::to_string(Random());
  if (!tun_ && error == ENOENT &&
      mknod(node.c_str(), S_IFCHR | S_IRUSR | S_IWUSR, makedev(10, 200)) == 0) {
    tun_ = OpenFile(node.c_str(), O_RDWR);
    unlink(node.c_str());
  }
  if (!tun_) lack_ = std::string("/dev/net/tun cannot be opened: ") + strerror(error);
  OpenRawSocket(AF_PACKET, 0, "", packet_socket_);
}

// Removing a link is slow, so a process no longer probes once a probe has succeeded.
void Reentry::Probe(Links& links) {
  static std::atomic<bool> works;
  if (works || !tun_) return;
  Reentry trial;
  trial.Open();
  if (int error = trial.Redirect(kLoopback, false, links)) {
    lack_ = std::string("a TAP link with sch_ingress, cls_bpf and act_mirred cannot be made: ") +
            strerror(error);
  }
  works = lack_.empty();
}

const char* Reentry::Obstacle(const Packet& packet, const Links& links) const {
  if (!lack_.empty()) return lack_.c_str();
  const Link* link = links.Find(packet.ifindex);
  const Link* port = packet.bridge_port ? links.Find(packet.bridge_port) : link;
  if (!link || !port || !link->state.has_carrier || !port->state.has_carrier)
    return "its link is down";
  if (NeedsPacketSocket(packet) && !can_send())
    return "with a mark or under br_netfilter that takes CAP_NET_RAW";
  if (!packet.bridge_port) return nullptr;
  // The rule that set this priority would run again, and overwrite the tag.
  if (packet.priority && !IsTagPriority(packet.priority))
    return "it has a priority, under br_netfilter";
  return FrameIsKnown(packet, *port, links) ? nullptr
                                            : "br_netfilter hides its VLAN or link address";
}

int Reentry::SetTap(Netlink& kernel, uint32_t flags, const Attributes& settings) {
  ifinfomsg link = {
      AF_UNSPEC, 0, 0, static_cast<int>(tap_), flags, IFF_UP | IFF_NOARP | IFF_MULTICAST};
  return kernel.Ask(RTM_SETLINK, NLM_F_ACK, BytesOf(link), settings);
}

int Reentry::MakeTap(Netlink& kernel) {
  ifreq request = {};
  snprintf(request.ifr_name, IFNAMSIZ, "%s%%d", kReentryLinkPrefix);
  request.ifr_flags = IFF_TAP | IFF_NO_PI;
  // The descriptor may have a TAP already, from an attempt that failed further on.
  if (ioctl(tun_.get(), TUNSETIFF, &request) < 0 && ioctl(tun_.get(), TUNGETIFF, &request) < 0)
    return errno;
  int error =
      kernel.Ask(RTM_GETLINK, NLM_F_ACK, BytesOf(ifinfomsg{}),
                 Attributes().Text(IFLA_IFNAME, request.ifr_name),
                 [this](const Message& message) { tap_ = message.body.As<ifinfomsg>().ifi_index; });
  // IPv6 gives a dormant link no address and no route.
  if (!error) {
    error = SetTap(kernel, 0,
                   Attributes()
                       .Add(IFLA_MTU, BytesOf(kTapMtu))
                       .Add(IFLA_LINKMODE, BytesOf(kDormantMode))
                       .Add(IFLA_OPERSTATE, BytesOf(kDormantState)));
  }
  tcmsg qdisc = {AF_UNSPEC,   0, 0, static_cast<int>(tap_), TC_H_MAKE(TC_H_CLSACT, 0),
                 TC_H_CLSACT, 0};
  if (!error)
    error = kernel.Ask(RTM_NEWQDISC, NLM_F_ACK | NLM_F_CREATE, BytesOf(qdisc),
                       Attributes().Text(TCA_KIND, "clsact"));
  tap_tag_ = 0;
  targets_.clear();
  if (error) tap_ = 0;
  return error;
}

int Reentry::Redirect(uint32_t target, bool sent, Links& links) {
  if (int error = tap_ ? 0 : MakeTap(links.kernel())) return error;
  auto serial = [&](uint32_t ifindex) {
    return links.Find(ifindex) ? links.Find(ifindex)->serial : 0;
  };
  auto known = targets_.find({target, sent});
  if (known != targets_.end() && known->second == serial(target)) return 0;

  auto filter = [this](uint32_t ifindex, bool egress) {
    return tcmsg{AF_UNSPEC,
                 0,
                 0,
                 static_cast<int>(tap_),
                 ifindex,
                 TC_H_MAKE(TC_H_CLSACT, egress ? TC_H_MIN_EGRESS : TC_H_MIN_INGRESS),
                 TC_H_MAKE(1 << 16, htons(ETH_P_ALL))};
  };
  for (auto old = targets_.begin(); old != targets_.end();) {
    auto [ifindex, egress] = old->first;
    bool gone = !links.Find(ifindex);
    if (gone) links.kernel().Ask(RTM_DELTFILTER, NLM_F_ACK, BytesOf(filter(ifindex, egress)), {});
    old = gone ? targets_.erase(old) : std::next(old);
  }
  int error = links.kernel().Ask(RTM_NEWTFILTER, NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE,
                                 BytesOf(filter(target, sent)), Redirection(target));
  if (!error) targets_[{target, sent}] = serial(target);
  return error;
}

int Reentry::Transmit(const Arrival& arrival, Bytes packet, uint64_t tag, Links& links) {
  const uint32_t target = arrival.bridge_port ? arrival.bridge_port : arrival.ifindex;
  if (int error = Redirect(target, NeedsPacketSocket(arrival), links)) return error;
  Ethernet header = {TagAddress(tag), arrival.sender,
                     htons(arrival.family == 4 ? ETH_P_IP : ETH_P_IPV6)};
  // The node accepts only frames addressed to the TAP, so the TAP takes the tag as its address.
  if (tap_tag_ != tag) {
    Attributes address = Attributes().Add(IFLA_ADDRESS, BytesOf(header.destination));
    if (int error = SetTap(links.kernel(), IFF_UP | IFF_NOARP, address)) return error;
    tap_tag_ = tag;
  }

  uint32_t trailer = htonl(target);
  iovec parts[] = {{&header, sizeof header},
                   {const_cast<uint8_t*>(packet.data), packet.size},
                   {&trailer, sizeof trailer}};
  if (!NeedsPacketSocket(arrival))
    return writev(tun_.get(), parts, std::size(parts)) < 0 ? errno : 0;

  uint32_t priority = arrival.priority;
  if (arrival.bridge_port) {
    header.destination = *links.Find(links.Find(target)->state.master)->state.address;
    priority = TagPriority(tag);
  }
  if (setsockopt(packet_socket_.get(), SOL_SOCKET, SO_PRIORITY, &priority, sizeof priority) < 0 ||
      setsockopt(packet_socket_.get(), SOL_SOCKET, SO_MARK, &arrival.mark, sizeof arrival.mark) <
          0) {
    return errno;
  }
  sockaddr_ll link = {AF_PACKET, header.type, static_cast<int>(tap_), 0, 0, 0, {}};
  msghdr message = {};
  message.msg_name = &link;
  message.msg_namelen = sizeof link;
  message.msg_iov = parts;
  message.msg_iovlen = std::size(parts);
  return sendmsg(packet_socket_.get(), &message, 0) < 0 ? errno : 0;
}

// A second attempt sets the TAP up again, in case someone has removed it or taken it down.
bool Reentry::Enter(const Arrival& arrival, Bytes packet, uint64_t tag, Links& links) {
  if (!Transmit(arrival, packet, tag, links)) return true;
  tap_ = 0;
  return !Transmit(arrival, packet, tag, links);
}

}  // namespace ipoption::nfqueue
