// The channel for packets: one netlink socket, bound to an NFQUEUE for packets that are held and
// to an NFLOG group for copies, so that both come in one order and under one limit.
#pragma once

#include <sys/socket.h>

#include "nfnetlink.h"

namespace ipoption::nfqueue {

class Queue {
 public:
  static constexpr size_t kBatch = 64;
  // The most bytes of a packet that netlink carries, either way.
  static constexpr size_t kPacketMax = 65531;

  // Sockets take queue numbers from here up. People write low numbers into their own rules, and
  // such a queue must stay free even while its program is not running.
  static constexpr uint16_t kFirstNumber = 61000;

  // NF_DROP, NF_ACCEPT and NF_REPEAT.
  enum Verdict : uint32_t { kDrop = 0, kAccept = 1, kRepeat = 4 };
  static Verdict MoveTo(uint16_t number) { return static_cast<Verdict>(number << 16 | 3); }

  Queue() = default;
  Queue(const Queue&) = delete;
  ~Queue() { Close(); }

  // Binds this queue number. With 0, binds a free queue and a free NFLOG group.
  Status Open(uint16_t number = 0);
  // Takes over a socket that another process has bound to this queue.
  Status Share(Fd socket, uint16_t number);
  void Close();

  int fd() const { return socket_.fd(); }
  uint16_t number() const { return number_; }
  // 0 where the kernel has no NFLOG.
  uint16_t log_group() const { return log_group_; }

  // Whether packets come with their connection's entry, which takes NETFILTER_NETLINK_GLUE_CT.
  bool shows_connections() const { return shows_connections_; }

  // Bounds what waits unread, and says what the kernel does with the excess.
  void SetLimit(uint32_t bytes, bool drop_excess);
  // Takes no more packets: the kernel treats each as one that does not fit.
  void Seal();
  // Gives up the queue, also for other processes that share the socket.
  void Unbind();
  // How many packets have not fitted since the last call.
  uint32_t TakeOverflow();

  bool HasMessages() const { return AwaitInput(fd(), 0); }
  // Reads up to `most` messages, and returns how many. packets() lasts until the next call.
  size_t Receive(size_t most);
  std::vector<Packet>& packets() { return packets_; }

  // The ids of the verdicts that found no packet, among the messages of the last Receive.
  const std::vector<uint32_t>& missed() const { return missed_; }

  // Verdicts wait for Send, and take effect in the order given.
  void Decide(uint32_t id, Verdict verdict, Bytes replacement = {});
  void DecideUpTo(uint32_t id, Verdict verdict);
  bool has_verdicts() const { return !verdicts_.empty(); }
  bool full() const;
  // Without CAP_NET_ADMIN the kernel ignores the verdicts, and no error is reported here.
  void Send();

 private:
  Status MapInbox();
  int Bind(int subsystem, uint16_t number);
  Status BindFree(int subsystem, uint16_t& number);
  void Configure(const Attributes& settings);
  void AppendVerdict(int type, uint32_t id, Verdict verdict, size_t more);

  Netlink socket_;
  uint16_t number_ = 0;
  uint16_t log_group_ = 0;
  uint32_t overflow_ = 0;
  bool shows_connections_ = false;

  uint8_t* inbox_ = nullptr;
  iovec slots_[kBatch] = {};
  mmsghdr headers_[kBatch] = {};
  std::vector<Packet> packets_;
  std::vector<uint32_t> missed_;

  Buffer verdicts_;
};

}  // namespace ipoption::nfqueue
