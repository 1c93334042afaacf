#include "guardian_link.h"

#include <linux/netfilter/nfnetlink_queue.h>
#include <spawn.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "../netlink/nfnetlink.h"
#include "privilege.h"

extern char** environ;
// From guardian_program.cc.
extern "C" const uint8_t ipoption_guardian[], ipoption_guardian_end[];

namespace ipoption::nfqueue {
namespace {

constexpr uint64_t kPatience = 10 * kSecond;
constexpr int kAttempts = 8;  // a guardian may be about to end as it answers
constexpr uint64_t kKnockInterval = 50 * kMillisecond;

const Status kNoAnswer = {ETIMEDOUT, "recvmsg",
                          "the guardian process of the nfqueue back end does not answer"};

std::atomic<pid_t> last_guardian;

// The path of the running dynamic loader, from /proc/self/maps. The name that the loader gives
// itself may be a path that does not exist.
std::string Loader() {
  const uintptr_t address = getauxval(AT_BASE);
  if (!address) return "/proc/self/exe";  // the loader itself was run as the program
  const std::string maps = ReadFile(OpenFile("/proc/self/maps").get());
  for (size_t at = 0, end; (end = maps.find('\n', at)) != maps.npos; at = end + 1) {
    char* rest;
    if (strtoull(&maps[at], &rest, 16) > address || strtoull(rest + 1, nullptr, 16) <= address)
      continue;
    std::string line = maps.substr(at, end - at);
    line = line.substr(0, line.rfind(" (deleted)"));
    return line.substr(std::min(line.find('/'), line.size()));
  }
  return "";
}

}  // namespace

void GuardianLink::Open(int queue, int ledger, std::atomic<uint32_t>& futex) {
  queue_ = queue;
  ledger_ = ledger;
  futex = syscall(SYS_gettid) | FUTEX_WAITERS;
  robust_ = {{&robust_entry_},
             reinterpret_cast<char*>(&futex) - reinterpret_cast<char*>(&robust_entry_),
             nullptr};
  robust_entry_.next = &robust_.list;
  syscall(SYS_set_robust_list, &robust_, sizeof robust_);
}

// Starts the guardian as an argument of the dynamic loader, since a system may forbid executing a
// memfd. The child forks, and exits once the guardian is ready or has found that one is running.
Status GuardianLink::Spawn() {
  // As a container's first process, this one becomes the parent of every guardian. Node would not
  // reap one that has ended.
  if (pid_t last = last_guardian.exchange(0); last && getpid() == 1)
    waitpid(last, nullptr, WNOHANG);
  const Fd image(memfd_create("pf-ipoption-guardian", MFD_CLOEXEC));
  if (!image) return Failed("memfd_create");
  if (write(image.get(), ipoption_guardian, ipoption_guardian_end - ipoption_guardian) < 0)
    return Failed("write");
  const int program = image.get() == 3 ? 4 : 3;
  std::string name = "pf-ipoption-guardian", file = "/proc/self/fd/" + std::to_string(program);
  char* arguments[] = {name.data(), file.data(), nullptr};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, image.get(), program);
  PassOnCapabilities();
  pid_t child;
  int error = posix_spawn(&child, Loader().c_str(), &actions, nullptr, arguments, environ),
      status = 0;
  posix_spawn_file_actions_destroy(&actions);
  while (!error && waitpid(child, &status, 0) < 0 && errno == EINTR) continue;
  if (status)
    error = WIFEXITED(status) && WEXITSTATUS(status) != 127 ? WEXITSTATUS(status) : ENOEXEC;
  if (!error || WIFSIGNALED(status)) return {};
  return {
      error, "posix_spawn",
      std::string("the nfqueue back end cannot start its guardian process: ") + strerror(error)};
}

Status GuardianLink::Connect() {
  const Knock knock = {kGuardianQueue, Random(), Random(), word_ = Random()};
  Netlink kernel;
  Fd listener;
  Status status = OpenSocket(AF_UNIX, "AF_UNIX", SOCK_SEQPACKET, 0, listener);
  if (status.ok()) status = kernel.Open(NETLINK_NETFILTER);
  if (!status.ok()) return status;
  if (!CallAddress(bind, listener, knock.address) || listen(listener.get(), 8) < 0)
    return Failed("bind");

  Buffer message;
  AppendMessage(message, NLMSG_NOOP, 0, BytesOf(knock), {});
  sockaddr_nl group = {AF_NETLINK, 0, 0, 1u << (kKnockGroup - 1)};
  for (uint64_t knocks = 0; knocks < kPatience / kKnockInterval; knocks++) {
    // A verdict for the guardian's queue fails with EPERM if another process has bound that queue.
    if (kernel.Ask(NetfilterMessage(NFNL_SUBSYS_QUEUE, NFQNL_MSG_VERDICT, NLM_F_ACK, 0,
                                    kGuardianQueue, {})) != EPERM) {
      if (status = Spawn(); !status.ok()) return status;
    }
    sendto(kernel.fd(), message.data(), message.size(), 0, reinterpret_cast<sockaddr*>(&group),
           sizeof group);
    if (!AwaitInput(listener.get(), Now() + kKnockInterval)) continue;
    Fd line(accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!line && (errno == EMFILE || errno == ENFILE)) return Failed("accept4");
    uint64_t word;
    std::vector<Fd> none;
    if (AwaitInput(line.get(), Now() + kKnockInterval) && Collect(line, &word, sizeof word, none) &&
        word == knock.guardians_word) {
      ucred peer = {};
      socklen_t size = sizeof peer;
      getsockopt(line.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
      last_guardian = peer.pid;
      line_ = std::move(line);
      return {};
    }
  }
  return kNoAnswer;
}

// The line stays open after a timeout: if it hung up, the guardian would conclude that the socket
// has died, and release its packets.
Status GuardianLink::Ask(Request request, Reply& reply, std::vector<Fd>& table) {
  std::vector<int> enclosures = {queue_, ledger_};
  if (table_) enclosures.push_back(table_.get());
  request.tag = reply_.tag;
  request.serial = ++serial_;
  for (int attempt = 0; attempt < kAttempts; attempt++, line_ = {}) {
    if (Status status = line_ ? Status{} : Connect(); !status.ok()) return status;
    request.word = word_;
    if (!Post(line_, BytesOf(request), enclosures) && errno != EPIPE && errno != ECONNRESET)
      return Failed("sendmsg");
    do {
      if (!AwaitInput(line_.get(), Now() + kPatience)) return kNoAnswer;
      table.clear();
      if (!Collect(line_, &reply, sizeof reply, table)) reply.serial = 0;
    } while (reply.serial && reply.serial != serial_);
    if (reply.serial) return {};
  }
  return kNoAnswer;
}

Status GuardianLink::Join(Request request) {
  Reply reply;
  std::vector<Fd> table;
  if (Status status = Ask(request, reply, table); !status.ok()) return status;
  const int error = reply.error ? reply.error : table.empty() ? EMFILE : 0;
  if (error == EBUSY && request.config.group[0]) return {error, "sendmsg"};
  if (error)
    return {error, "sendmsg", std::string("cannot add its nftables rules: ") + strerror(error)};
  table_ = std::move(table[0]);
  request_ = request;
  request_.features = (reply_ = reply).features;
  return {};
}

void GuardianLink::Attend(uint32_t ifindex) {
  request_.ifindex = ifindex;
  if (!joined()) return void(line_ = {});
  rejoin_at_ = Join(request_).ok() ? kNever : Now() + kSecond;
}

// A guardian that does not know the socket yet takes it on first, and so tidies its table as usual.
bool GuardianLink::Leave() {
  Reply reply;
  std::vector<Fd> none;
  request_.kind = Request::kLeave;
  if (!joined() || Ask(request_, reply, none).ok()) return joined() && reply.has_heirs;
  line_ = {};
  return false;
}

void GuardianLink::Close() {
  table_ = {};
  if (shutdown(line_.get(), SHUT_WR) == 0) AwaitInput(line_.get(), Now() + kPatience);
  line_ = {};
  robust_.list.next = &robust_.list;
}

}  // namespace ipoption::nfqueue
