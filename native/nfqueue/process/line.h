// The line between a socket and its namespace's guardian: a Unix socket, which carries descriptors.
//
// Any user can connect to a Unix address, but only a process with CAP_NET_ADMIN can send or receive
// a netlink multicast. So a socket listens at a random Unix address and multicasts a Knock with
// that address and two random words. The guardian connects, and each side sends one of the words to
// prove that it has the capability.
#pragma once

#include <sys/un.h>

#include "../../../kernel/include/ipoption.h"
#include "../rules/features.h"

namespace ipoption::nfqueue {

// The process that has bound this queue number is the guardian. A release that changes this file or
// the ledger's layout must take the next lower number, so that it gets a guardian of its own.
constexpr uint16_t kGuardianQueue = 60999;
constexpr int kKnockGroup = 32;  // a multicast group above those that netfilter uses

struct Knock {
  uint64_t queue;
  uint64_t address;
  uint64_t guardians_word;
  uint64_t sockets_word;
};

// A request carries descriptors: the socket's queue, its ledger and, if an earlier guardian gave it
// one, the owner of its table. A socket ends by hanging up; the guardian hangs up in turn when it
// has tidied up.
struct Request {
  enum Kind : uint32_t { kJoin, kLeave };  // to join again is to change the configuration

  uint64_t word;
  uint64_t tag;   // the tag of that table
  uint64_t name;  // decides which flows of a group are this member's
  Kind kind;
  uint32_t serial;
  uint32_t ifindex;  // the socket's link, as it is now
  uint16_t queue;
  uint16_t log;
  Features features;
  ipoption_config config;
};

// A reply carries the netlink socket that owns the table, so the table outlasts the guardian.
struct Reply {
  uint64_t tag;
  uint32_t serial;
  int32_t error;
  Features features;
  bool has_heirs;
};

// Binds or connects, as `call` says, to the abstract Unix address with this number.
bool CallAddress(int (*call)(int, const sockaddr*, socklen_t), const Fd& socket, uint64_t address);
bool Post(const Fd& line, Bytes message, const std::vector<int>& enclosures = {});
// Receives a message and its descriptors without waiting. Fails unless it has exactly that size.
bool Collect(const Fd& line, void* message, size_t size, std::vector<Fd>& enclosures);

}  // namespace ipoption::nfqueue
