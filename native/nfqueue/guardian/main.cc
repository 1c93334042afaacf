// The guardian: one small process for each network namespace that has nfqueue sockets.
//
// It writes all their rules, releases the packets of a socket whose process has stopped or died,
// and removes hooks only when that costs no other program a packet. It handles no other packets.
#include <dirent.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>

#include "../process/privilege.h"
#include "ward.h"

namespace ipoption::nfqueue {
namespace {

// How long a new guardian waits for its first socket.
constexpr uint64_t kFirstWait = 5 * kSecond;
// Time after SIGTERM for programs that got it too to end. Sockets that remain start a new guardian.
constexpr uint64_t kGrace = 2 * kSecond;

class Guardian {
 public:
  Status Open();
  void Run();

 private:
  void Wait(uint64_t until);
  void ReadSignals();
  void AnswerKnock(const Knock& knock);

  enum { kKnocks, kSignals, kLinks4, kLinks6, kWards };  // places in watched_; wards come last
  std::vector<pollfd> watched_;
  Netlink knocks_;
  Fd signals_;
  SharedState shared_;
  std::list<Ward> wards_;
  uint64_t stay_until_ = Now() + kFirstWait;
  uint64_t leave_at_ = kNever;
};

Status Guardian::Open() {
  Status status = knocks_.Open(NETLINK_NETFILTER);
  if (status.ok()) status = knocks_.Subscribe(kKnockGroup);
  if (status.ok()) status = shared_.turns.Open();
  if (!status.ok()) return status;
  if (status = shared_.queue.Open(kGuardianQueue); status.error == EPERM)
    _exit(0);  // another guardian has the queue
  shared_.queues.ours.insert(kGuardianQueue);
  shared_.reentry.Open();
  return status.ok() ? shared_.queues.Open() : status;
}

void Guardian::AnswerKnock(const Knock& knock) {
  Fd line;
  if (knock.queue == kGuardianQueue && OpenSocket(AF_UNIX, "", SOCK_SEQPACKET, 0, line).ok() &&
      CallAddress(connect, line, knock.address) && Post(line, BytesOf(knock.guardians_word))) {
    wards_.emplace_back(shared_, std::move(line), knock.sockets_word);
  }
}

void Guardian::ReadSignals() {
  for (signalfd_siginfo signal; read(signals_.get(), &signal, sizeof signal) > 0;) {
    const int number = signal.ssi_signo;
    if (number == SIGTERM || number == SIGINT) leave_at_ = std::min(leave_at_, Now() + kGrace);
    // The kernel sends SIGIO when its signal queue overflows, so any ward may have a packet.
    for (Ward& ward : wards_) {
      if (number == SIGIO || (number == Ward::PacketSignal() && signal.ssi_fd == ward.queue_fd()))
        ward.NotePacket();
    }
  }
}

void Guardian::Wait(uint64_t until) {
  watched_.clear();
  for (int fd : {knocks_.fd(), signals_.get(), shared_.links(4).fd(), shared_.links(6).fd()}) {
    watched_.push_back({fd, POLLIN, 0});
  }
  for (const Ward& ward : wards_) {
    watched_.push_back({ward.fd(), POLLIN, 0});
    until = std::min(until, ward.attend_at());
  }
  for (const Links& links : shared_.links_by_family) {
    if (links.stale()) until = std::min(until, Now() + kSecond);
  }
  poll(watched_.data(), watched_.size(), MillisecondsUntil(until));
}

void Guardian::Run() {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, nullptr);
  signals_ = Fd(signalfd(-1, &all, SFD_NONBLOCK));

  while (Now() < leave_at_) {
    Wait(std::min({leave_at_, shared_.turns.attend_at(), stay_until_ ? stay_until_ : kNever}));
    // Ended wards hang up at the end of the round, so that close() returns only when all is done.
    std::list<Ward> ended;
    auto state = watched_.begin() + kWards;
    for (auto ward = wards_.begin(); ward != wards_.end(); state++) {
      auto current = ward++;
      if (state->revents && !current->Serve(wards_)) ended.splice(ended.end(), wards_, current);
    }
    knocks_.ReadNotifications(
        [this](const Message& message) { AnswerKnock(message.body.As<Knock>()); });
    ReadSignals();
    for (int family : {4, 6}) {
      Links& links = shared_.links(family);
      if (links.fd() >= 0) links.Update();
      if (!links.changed()) continue;
      links.TakeDowned();
      shared_.turns.Follow(family, links);
    }
    shared_.queues.NewRound();
    for (Ward& ward : wards_) {
      ward.PublishHeirs();
      ward.Attend();
    }
    auto busy = [this] {
      return std::any_of(wards_.begin(), wards_.end(), [](auto& ward) { return ward.busy(); });
    };
    shared_.turns.Attend(shared_.queues, busy, leave_at_ != kNever);

    if (!shared_.turns.empty() || !ended.empty() || stay_until_ <= Now()) stay_until_ = 0;
    if (wards_.empty() && shared_.turns.empty() && !stay_until_) return shared_.queue.Unbind();
  }
}

// The guardian must keep no descriptor of the program that started it.
void CloseInherited() {
  if (DIR* all = opendir("/proc/self/fd")) {
    while (dirent* entry = readdir(all)) {
      if (int fd = atoi(entry->d_name); fd != dirfd(all)) close(fd);
    }
    closedir(all);
  }
  for (int fd = 0; fd <= STDERR_FILENO; fd++) open("/dev/null", O_RDWR);
}

}  // namespace
}  // namespace ipoption::nfqueue

// The exit status is an errno.
int main() {
  using namespace ipoption::nfqueue;
  CloseInherited();
  if (chdir("/") < 0 || setsid() < 0) return errno;
  prctl(PR_SET_NAME, "pf-ipoption", 0, 0, 0);
  // When a container's first process dies, the guardian must act before it is killed too.
  setpriority(PRIO_PROCESS, 0, -20);
  if (rlimit files; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }

  static Guardian guardian;
  if (int error = guardian.Open().error) _exit(error);
  if (pid_t child = fork()) _exit(child < 0 ? errno : 0);
  KeepOnlyNetAdmin();
  guardian.Run();
  _exit(0);
}
