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

  // Sockets take numbers from here up, far from the low ones that people write into rules, whose
  // reader may not be running now.
  static constexpr uint16_t kFirstNumber = 61000;

  // The kernel's.
  enum Verdict : uint32_t { kDrop = 0, kAccept = 1, kRepeat = 4 };
  static Verdict MoveTo(uint16_t number) { return static_cast<Verdict>(number << 16 | 3); }

  Queue() = default;
  Queue(const Queue&) = delete;
  ~Queue() { Close(); }

  // With that number and no NFLOG group, or else with free ones.
  Status Open(uint16_t number = 0);
  // Another process's socket.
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
  // From now on, the kernel treats every packet as excess.
  void Seal();
  // For every holder of the socket.
  void Unbind();
  // How many packets were excess since the last call.
  uint32_t TakeOverflow();

  bool HasMessages() const { return AwaitInput(fd(), 0); }
  // Reads up to `most` messages, and returns how many. packets() lasts until the next call.
  size_t Receive(size_t most);
  std::vector<Packet>& packets() { return packets_; }

  // The ids of the verdicts that found no packet, as far as that call has told of them.
  const std::vector<uint32_t>& missed() const { return missed_; }

  // Verdicts wait for Send, and take effect in the order given.
  void Decide(uint32_t id, Verdict verdict, Bytes replacement = {});
  void DecideUpTo(uint32_t id, Verdict verdict);
  bool has_verdicts() const { return !outbox_.empty(); }
  bool full() const;
  // Without CAP_NET_ADMIN this does nothing, and seems to succeed.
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

  Buffer outbox_;
};

}  // namespace ipoption::nfqueue
