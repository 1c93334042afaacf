// The line between a socket and its namespace's guardian: a Unix socket, which carries descriptors.
//
// Any user can reach a Unix address, but only CAP_NET_ADMIN can send or hear a netlink multicast.
// So a socket listens at a random address and knocks by multicast. The guardian calls it back, and
// each proves with a word of the knock that it has had it.
#pragma once

#include <sys/un.h>

#include "../../../kernel/include/ipoption.h"
#include "../rules/features.h"

namespace ipoption::nfqueue {

// The guardian is whoever has this queue. Give a release that changes this file or the ledger
// the next lower number, and it has a guardian of its own.
constexpr uint16_t kGuardianQueue = 60999;
constexpr int kKnockGroup = 32;  // netfilter itself has a dozen

struct Knock {
  uint64_t queue;
  uint64_t address;
  uint64_t guardians_word;
  uint64_t sockets_word;
};

// With kJoin come the socket's queue, its ledger, and any table that it had from an earlier
// guardian. A socket ends by hanging up, and the guardian does so once it has tidied up.
struct Request {
  enum Kind : uint32_t { kJoin, kLeave };  // to join again is to change the configuration

  uint64_t word;
  uint64_t tag;   // of that table
  uint64_t name;  // decides which flows of a group are this member's
  Kind kind;
  uint32_t serial;
  uint32_t ifindex;  // that the socket has by now
  uint16_t queue;
  uint16_t log;
  Features features;
  ipoption_config config;
};

// With the owner of the socket's table, so that the table outlasts the guardian.
struct Reply {
  uint64_t tag;
  uint32_t serial;
  int32_t error;
  Features features;
  bool has_heirs;
};

// `call` is bind or connect. Returns whether it succeeded.
bool CallAddress(int (*call)(int, const sockaddr*, socklen_t), const Fd& socket, uint64_t address);
bool Post(const Fd& line, Bytes message, const std::vector<int>& enclosures = {});
// Never waits. Returns false unless there is a message of just that size.
bool Collect(const Fd& line, void* message, size_t size, std::vector<Fd>& enclosures);

}  // namespace ipoption::nfqueue
