#include "queue.h"

#include <netinet/in.h>
//
#include <linux/netfilter.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_log.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <sys/mman.h>

namespace ipoption::nfqueue {
namespace {

// Room for the longest message. Only the pages that messages reach are ever resident, and the odd
// size spreads the slots over the processor's cache.
constexpr size_t kSlotSize = 68 * 1024 + 320;

// A datagram of verdicts is sent when it is this long. With the message that took it past this, it
// still fits the send buffer that every kernel grants.
constexpr size_t kDatagramSize = 96 * 1024;

constexpr int kLeastReceiveBuffer = 256 * 1024;

struct VerdictMessage {
  nlmsghdr message;
  nfgenmsg netfilter;
  nlattr attribute;
  nfqnl_msg_verdict_hdr verdict;
};

Attributes QueueBinding() {
  return Attributes()
      .Add(NFQA_CFG_CMD, BytesOf(nfqnl_msg_config_cmd{NFQNL_CFG_CMD_BIND, 0, 0}))
      .Add(NFQA_CFG_PARAMS, BytesOf(nfqnl_msg_config_params{0, NFQNL_COPY_PACKET}))
      // The kernel does not count the packets that exceed a queue's length, but it does count those
      // that do not fit into the socket's buffer. So the buffer is the only limit. NFQA_CFG_F_GSO
      // stays off: the kernel then segments packets and finishes their checksums.
      .Be32(NFQA_CFG_QUEUE_MAXLEN, INT32_MAX);
}

Attributes Flag(uint32_t flag, bool on) {
  return Attributes().Be32(NFQA_CFG_MASK, flag).Be32(NFQA_CFG_FLAGS, on ? flag : 0);
}

Attributes LogBinding() {
  return Attributes()
      .Add(NFULA_CFG_CMD, BytesOf(nfulnl_msg_config_cmd{NFULNL_CFG_CMD_BIND}))
      .Add(NFULA_CFG_MODE, BytesOf(nfulnl_msg_config_mode{0, NFULNL_COPY_PACKET, 0}))
      .Be32(NFULA_CFG_QTHRESH, 1);
}

}  // namespace

Status Queue::Open(uint16_t number) {
  if (Status status = socket_.Open(NETLINK_NETFILTER); !status.ok()) return status;
  int on = 1;
  setsockopt(fd(), SOL_NETLINK, NETLINK_NO_ENOBUFS, &on, sizeof on);
  // While any socket asks for it, the kernel notes when each packet arrives.
  setsockopt(fd(), SOL_SOCKET, SO_TIMESTAMP, &on, sizeof on);
  SetBuffer(fd(), SO_SNDBUF, 2 * kDatagramSize);

  number_ = number;
  Status status = number ? Status{Bind(NFNL_SUBSYS_QUEUE, number), "sendmsg"}
                         : BindFree(NFNL_SUBSYS_QUEUE, number_);
  if (status.error == EINVAL) {
    return {EPROTONOSUPPORT, "sendmsg", "the nfqueue back end needs nfnetlink_queue in the kernel"};
  }
  if (!status.ok()) return status;
  if (!number) BindFree(NFNL_SUBSYS_ULOG, log_group_);
  shows_connections_ = !socket_.Ask(NetfilterMessage(NFNL_SUBSYS_QUEUE, NFQNL_MSG_CONFIG, NLM_F_ACK,
                                                     0, number_, Flag(NFQA_CFG_F_CONNTRACK, true)));
  return MapInbox();
}

Status Queue::Share(Fd socket, uint16_t number) {
  socket_ = Netlink(std::move(socket));
  number_ = number;
  return MapInbox();
}

Status Queue::MapInbox() {
  void* inbox = mmap(nullptr, kBatch * kSlotSize, PROT_READ | PROT_WRITE,
                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (inbox == MAP_FAILED) return Failed("mmap");
  madvise(inbox, kBatch * kSlotSize, MADV_NOHUGEPAGE);
  inbox_ = static_cast<uint8_t*>(inbox);
  for (size_t i = 0; i < kBatch; i++) {
    slots_[i] = {inbox_ + i * kSlotSize, kSlotSize};
    headers_[i].msg_hdr.msg_iov = &slots_[i];
    headers_[i].msg_hdr.msg_iovlen = 1;
  }
  return {};
}

void Queue::Close() {
  if (inbox_) munmap(std::exchange(inbox_, nullptr), kBatch * kSlotSize);
  socket_ = {};
}

int Queue::Bind(int subsystem, uint16_t number) {
  bool queue = subsystem == NFNL_SUBSYS_QUEUE;
  return socket_.Ask(NetfilterMessage(subsystem, queue ? +NFQNL_MSG_CONFIG : +NFULNL_MSG_CONFIG,
                                      NLM_F_ACK, 0, number, queue ? QueueBinding() : LogBinding()));
}

// The caller is known to be privileged, so EPERM means that another socket has the number. The
// search starts at random, since a saved ruleset may have brought back rules with the old numbers.
Status Queue::BindFree(int subsystem, uint16_t& number) {
  constexpr uint32_t kCount = UINT16_MAX + 1 - kFirstNumber;
  for (uint32_t i = 0, start = Random() % kCount; i < kCount; i++) {
    uint16_t candidate = kFirstNumber + (start + i) % kCount;
    int error = Bind(subsystem, candidate);
    if (error == EPERM || error == EBUSY || error == EEXIST) continue;
    if (!error) number = candidate;
    return {error, "sendmsg"};
  }
  return {EADDRINUSE, "sendmsg", "every NFQUEUE number from 61000 up is taken"};
}

void Queue::Configure(const Attributes& settings) {
  Append(verdicts_, NetfilterMessage(NFNL_SUBSYS_QUEUE, NFQNL_MSG_CONFIG, 0, 0, number_, settings));
  Send();
}

void Queue::SetLimit(uint32_t bytes, bool drop_excess) {
  SetBuffer(fd(), SO_RCVBUF, std::max<int>(bytes, kLeastReceiveBuffer));
  Configure(Flag(NFQA_CFG_F_FAIL_OPEN, !drop_excess));
}

void Queue::Seal() { Configure(Attributes().Be32(NFQA_CFG_QUEUE_MAXLEN, 0)); }

void Queue::Unbind() {
  Configure(
      Attributes().Add(NFQA_CFG_CMD, BytesOf(nfqnl_msg_config_cmd{NFQNL_CFG_CMD_UNBIND, 0, 0})));
}

uint32_t Queue::TakeOverflow() {
  uint32_t memory[SK_MEMINFO_VARS] = {};
  socklen_t size = sizeof memory;
  if (getsockopt(fd(), SOL_SOCKET, SO_MEMINFO, memory, &size) < 0) return 0;
  return memory[SK_MEMINFO_DROPS] - std::exchange(overflow_, memory[SK_MEMINFO_DROPS]);
}

size_t Queue::Receive(size_t most) {
  packets_.clear();
  missed_.clear();
  int count = recvmmsg(fd(), headers_, std::min(most, kBatch), MSG_DONTWAIT, nullptr);
  for (int i = 0; i < count; i++) {
    Bytes rest(slots_[i].iov_base, headers_[i].msg_len);
    for (Message message; NextMessage(rest, message);) {
      if (ParsePacket(message, packets_.emplace_back())) continue;
      packets_.pop_back();
      if (IsMiss(message)) missed_.push_back(message.sequence);
    }
  }
  return std::max(count, 0);
}

// `more` bytes of attributes are to follow.
void Queue::AppendVerdict(int type, uint32_t id, Verdict verdict, size_t more) {
  VerdictMessage message = {};
  message.message.nlmsg_len = sizeof message + more;
  message.message.nlmsg_type = NFNL_SUBSYS_QUEUE << 8 | type;
  message.message.nlmsg_flags = NLM_F_REQUEST;
  message.message.nlmsg_seq = id;
  message.netfilter.res_id = htons(number_);
  message.attribute = {NLA_HDRLEN + sizeof message.verdict, NFQA_VERDICT_HDR};
  message.verdict = {htonl(verdict), htonl(id)};
  Append(verdicts_, BytesOf(message));
}

void Queue::Decide(uint32_t id, Verdict verdict, Bytes replacement) {
  AppendVerdict(NFQNL_MSG_VERDICT, id, verdict,
                replacement.size ? NLA_HDRLEN + NLA_ALIGN(replacement.size) : 0);
  if (replacement.size) AppendAttribute(verdicts_, NFQA_PAYLOAD, replacement);
}

// One verdict for all ids up to this one. The kernel does not say which of them it still had.
void Queue::DecideUpTo(uint32_t id, Verdict verdict) {
  AppendVerdict(NFQNL_MSG_VERDICT_BATCH, id, verdict, 0);
}

bool Queue::full() const { return verdicts_.size() > kDatagramSize; }

void Queue::Send() {
  if (has_verdicts()) send(fd(), verdicts_.data(), verdicts_.size(), 0);
  verdicts_.clear();
}

}  // namespace ipoption::nfqueue
