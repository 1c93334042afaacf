// The nfqueue back end: the device's behaviour on a stock kernel.
//
// The reader's thread takes packets from the kernel and gives verdicts itself. A worker thread
// does what the module does without being asked: it keeps time, and takes the packets that a
// blocked or paused reader leaves in the kernel. The rules, and all that must outlast the process,
// are the guardian's: a program of its own, in guardian/.
//
// packets/ decides what becomes of a packet, rules/ has the kernel send it here, netlink/ speaks to
// the kernel, and process/ has the thread, its privilege and its line to the guardian.
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include "packets/dummy_sockets.h"
#include "packets/output.h"
#include "packets/pipeline.h"
#include "process/guardian_link.h"
#include "process/privilege.h"
#include "process/worker.h"

namespace ipoption::nfqueue {
namespace {

// A tick is how long the worker leaves new packets in the kernel for the reader to take.
constexpr uint64_t kLongestTick = 5 * kMillisecond;
// A limit, so that a flood of unwanted packets cannot keep the reader in one Exchange for ever.
constexpr int kBatchesPerExchange = 4;

class Nfqueue final : public Backend {
 public:
  ~Nfqueue() override { Shutdown(); }

  Status Open();

  int fd() const override { return ready_.get(); }
  PossibleChanges Changes() const override;
  Status Configure(const ipoption_config& config) override;
  Status CheckReplacement(Entry verdict) override;
  Status Exchange(ipoption_exchange& exchange, Refusals& refusals) override;
  Status GetStats(ipoption_stats& stats) override;
  void Shutdown() override {
    if (worker_.running()) worker_.Finish([this] { Stop(); });
  }

 private:
  // These run on the worker thread.
  Status ConfigureOnWorker(const ipoption_config& config);
  Status Prepare(const ipoption_config& config);
  void UpdateDummySockets();
  void FlushOnWorker();
  void Wait();
  void Attend();
  void Stop();

  // With mutex_ held.
  Status Send(const ipoption_batch_send& send, bool verdicts_first,
              std::unique_lock<std::mutex>& lock);
  bool FlushOnReader();
  void Signal(bool regardless = false);
  void EndReaderCall();
  uint64_t tick() const { return std::min(kLongestTick, config_.hold_ms * kMillisecond / 8); }

  Fd ready_;   // epoll, over the queue and signal_
  Fd signal_;  // readable while there is a record or an event that the queue does not show
  Worker worker_;

  Output output_;
  uint64_t sent_ = 0;
  bool reader_privileged_ = true;

  // Only the worker thread uses these.
  GuardianLink guardian_;
  const uint64_t name_ = Random();
  DummySockets dummy_sockets_;
  enum { kPackets, kLinks, kIpsec, kGuardian, kTasks };  // in watched_
  std::vector<pollfd> watched_;
  uint64_t tick_at_ = kNever;
  bool reader_behind_ = false;

  std::mutex mutex_;
  Queue queue_;
  Links links_;
  IpsecPolicies ipsec_;
  Reentry reentry_;
  Ledger ledger_;
  Pipeline pipeline_{{queue_, links_, reentry_, ledger_, ipsec_}};
  ipoption_config config_ = {};  // family is 0 until there is one
  uint64_t worker_wakes_at_ = kNever;
  bool reader_caught_up_ = false;  // since the worker last looked
  bool signalled_ = false;
};

Status Nfqueue::Open() {
  Status status = CheckAccess();
  if (status.ok()) status = queue_.Open();
  if (status.ok()) status = pipeline_.Open();
  if (!status.ok()) return status;

  if (!(ready_ = Fd(epoll_create1(EPOLL_CLOEXEC)))) return Failed("epoll_create1");
  if (!(signal_ = Fd(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)))) return Failed("eventfd");
  for (int fd : {queue_.fd(), signal_.get()}) {
    epoll_event event = {EPOLLIN, {}};
    if (epoll_ctl(ready_.get(), EPOLL_CTL_ADD, fd, &event) < 0) return Failed("epoll_ctl");
  }
  return worker_.Start([this] { Wait(); }, [this] { Attend(); });
}

PossibleChanges Nfqueue::Changes() const {
  const Features& features = guardian_.reply().features;
  const bool reenters = reentry_.lack().empty();
  std::string lacks;
  auto note = [&](const std::string& text) { lacks += (lacks.empty() ? "" : "; ") + text; };
  if (!reenters) note("a reload of the firewall loses held packets, since " + reentry_.lack());
  if (reenters && !reentry_.can_send())
    note("without CAP_NET_RAW, packets with a mark or under br_netfilter cannot re-enter");
  if (!queue_.shows_connections())
    note("without NETFILTER_NETLINK_GLUE_CT, NAT cannot always be taken back");
  if (features.queue == Features::kCompat)
    note("without nft_queue, a ruleset saved by \"nft -j\" does not load");
  return {features.replaces || reenters, features.replaces_headers || reenters, reenters, lacks};
}

Status Nfqueue::Configure(const ipoption_config& config) {
  Status status;
  worker_.Run([&] { status = ConfigureOnWorker(config); });
  return status;
}

// Opens all that depends on the first configuration.
Status Nfqueue::Prepare(const ipoption_config& config) {
  links_ = {};
  Status status = output_.Open(config.family);
  if (status.ok()) status = links_.Open(config.family);
  if (!status.ok() || ledger_) return status;
  if (!(config.flags & IPOPTION_F_COPY)) {
    reentry_.Open();
    reentry_.Probe(links_);
  }
  status = ledger_.Create(config.queue_bytes);
  if (status.ok()) guardian_.Open(queue_.fd(), ledger_.fd(), ledger_.head().thread);
  return status;
}

Status Nfqueue::ConfigureOnWorker(const ipoption_config& config) {
  Features features;
  Status status = ProbeFeatures(config.family, features);
  if (status.ok()) status = CheckFeatures(features, config, queue_.log_group());
  if (!status.ok()) return status;

  std::lock_guard lock(mutex_);
  if (config_.family) {
    pipeline_.Drain();  // what came under the old configuration is judged by it
    links_.Update();
  } else {
    if (status = Prepare(config); !status.ok()) return status;
    pipeline_.Configure(config, features);  // the queue is ready before the first packet
  }
  LinkChoice link;
  ipoption_filter filter;
  ipoption_filter_init(&filter, &config);
  status = links_.Resolve(config, link);
  if (status.ok()) status = dummy_sockets_.Prepare(filter);
  if (status.ok() && (config.flags & IPOPTION_F_LISTEN || !(config.flags & IPOPTION_F_COPY))) {
    status = ipsec_.Open(config.family);
    ipsec_.Update();
  }
  if (status.ok()) {
    status = guardian_.Join({0, 0, name_, Request::kJoin, 0, link.ifindex, queue_.number(),
                             queue_.log_group(), features, config});
  }
  if (status.ok()) {
    config_ = config;
    links_.Select(link);
    RememberFeatures(config.family, guardian_.reply().features);
    pipeline_.Configure(config, guardian_.reply().features);
    pipeline_.SetTurn(guardian_.reply().tag, link.ifindex);
    pipeline_.Flush();
  }
  UpdateDummySockets();
  return status;
}

void Nfqueue::UpdateDummySockets() {
  ipoption_filter filter;
  ipoption_filter_init(&filter, &config_);
  dummy_sockets_.Update(filter, links_);
  worker_.KeepNetRaw(dummy_sockets_.listens());
}

Status Nfqueue::CheckReplacement(Entry verdict) {
  std::lock_guard lock(mutex_);
  return pipeline_.CheckReplacement(verdict->id, {PacketOf(verdict), verdict->length});
}

Status Nfqueue::Exchange(ipoption_exchange& exchange, Refusals& refusals) {
  std::unique_lock lock(mutex_);
  pipeline_.TakeLate();  // late verdicts of earlier calls do not count for this one
  // Verdicts reach the kernel together, and a send must not overtake a packet that they forward.
  bool forwarding = pipeline_.has_verdicts();
  const Entry end = EntryAt(exchange.verdicts + exchange.verdicts_size);
  for (Entry entry = EntryAt(exchange.verdicts); entry < end; entry = After(entry)) {
    Status status;
    if (!AsSend(entry)) {
      status = pipeline_.Apply(*entry, {PacketOf(entry), entry->length}, exchange.late);
      forwarding |= entry->verdict == IPOPTION_REINJECT;
    } else if (refusals.Blocks(entry)) {
      status = {EAGAIN, "sendmsg"};
    } else {
      status = Send(*AsSend(entry), std::exchange(forwarding, false), lock);
    }
    if (!status.ok()) refusals.Add(entry, std::move(status));
  }

  if (exchange.records_size) {
    FlushOnReader();
    RecordSpace out = {reinterpret_cast<uint8_t*>(exchange.records), exchange.records_size,
                       exchange.max_records};
    pipeline_.Read(out);
    bool empty = false, fresh = false;
    for (int i = 0; i < kBatchesPerExchange && !empty && out.records && !pipeline_.has_records();
         i++) {
      empty = pipeline_.Receive(&out);
      // Under steady load, a reader that keeps up may never find the queue empty.
      fresh = empty || pipeline_.lag() < tick();
    }
    reader_caught_up_ |= fresh && !pipeline_.has_records();
    exchange.filled = exchange.records_size - out.bytes;
    if (!exchange.filled && pipeline_.has_records()) exchange.events |= IPOPTION_EV_TOO_SMALL;
  }
  if (pipeline_.TakeExpired()) exchange.events |= IPOPTION_EV_EXPIRED;
  EndReaderCall();
  exchange.late += pipeline_.TakeLate();
  return {};
}

// Verdicts and marks need CAP_NET_ADMIN each time, and a new lane's socket must be opened in the
// right namespace. The reader's thread may have lost either, so the worker does such a send.
Status Nfqueue::Send(const ipoption_batch_send& send, bool verdicts_first,
                     std::unique_lock<std::mutex>& lock) {
  Status status;
  if ((!verdicts_first || FlushOnReader()) && (!send.mark || HasCapability(CAP_NET_ADMIN)) &&
      output_.HasLane(IPOPTION_LANE_OF(send.flags))) {
    status = output_.Send(send);
  } else {
    lock.unlock();
    worker_.Run([&] {
      FlushOnWorker();
      output_.AddLane(IPOPTION_LANE_OF(send.flags));
      status = output_.Send(send);
    });
    lock.lock();
  }
  sent_ += status.ok();
  return status;
}

Status Nfqueue::GetStats(ipoption_stats& stats) {
  if (!reader_privileged_ && worker_.running()) worker_.Run([this] { FlushOnWorker(); });
  std::lock_guard lock(mutex_);
  if (worker_.running()) {
    // After a process was stopped, the reader can be here before the worker has run.
    pipeline_.Expire();
    // The kernel's answers to verdicts are among what is drained.
    for (int round = 0; round < 2; round++) {
      FlushOnReader();
      pipeline_.Drain();
    }
  }
  stats = pipeline_.stats();
  stats.sent = sent_;
  if (worker_.running()) EndReaderCall();
  return {};
}

// Returns false if the reader's thread has lost its privilege. The worker then gives the verdicts.
bool Nfqueue::FlushOnReader() {
  return reader_privileged_ = reader_privileged_ && pipeline_.Flush();
}

void Nfqueue::FlushOnWorker() {
  std::lock_guard lock(mutex_);
  pipeline_.Flush();
}

void Nfqueue::Signal(bool regardless) {
  bool wanted = regardless || pipeline_.has_records() || pipeline_.expired();
  if (wanted == std::exchange(signalled_, wanted)) return;
  eventfd_t count;
  wanted ? eventfd_write(signal_.get(), 1) : eventfd_read(signal_.get(), &count);
}

// Ends a call on the reader's thread: gives its verdicts, and wakes the worker if that has work.
void Nfqueue::EndReaderCall() {
  FlushOnReader();
  Signal();
  if (pipeline_.has_verdicts() || links_.changed() || ipsec_.stale() ||
      pipeline_.expire_at() < worker_wakes_at_) {
    worker_wakes_at_ = 0;
    worker_.Wake();
  }
}

// A reader that keeps up should get its packets straight from the kernel. So once a packet has
// woken the worker, it looks at the queue only once a tick. If a tick passes with no read and
// packets wait, the reader is behind, and the worker takes each packet as it arrives.
void Nfqueue::Wait() {
  uint64_t wake_at = std::min(tick_at_, guardian_.attend_at());
  {
    std::lock_guard lock(mutex_);
    wake_at = std::min(wake_at, pipeline_.expire_at());
    if (pipeline_.has_verdicts()) wake_at = std::min(wake_at, Now() + kLongestTick);
    if (pipeline_.expire_at() != kNever)
      wake_at = std::min(wake_at, Now() + HeartbeatPeriod(config_));
    if (links_.stale() || ipsec_.stale()) wake_at = std::min(wake_at, Now() + kSecond);
    worker_wakes_at_ = wake_at;
    watched_ = {{tick_at_ == kNever ? queue_.fd() : -1, POLLIN, 0},
                {links_.fd(), POLLIN, 0},
                {ipsec_.fd(), POLLIN, 0},
                {guardian_.fd(), POLLIN, 0},
                {worker_.fd(), POLLIN, 0}};
  }
  poll(watched_.data(), watched_.size(), MillisecondsUntil(wake_at));
}

void Nfqueue::Attend() {
  auto ready = [](const pollfd& state) { return state.revents != 0; };
  const uint64_t now = Now();
  uint32_t ifindex;
  {
    std::lock_guard lock(mutex_);
    if (ledger_) ledger_.head().heartbeats++;
    if (tick_at_ == kNever || tick_at_ <= now) {
      bool waited = std::exchange(tick_at_, kNever) != kNever || reader_behind_;
      bool came = std::exchange(reader_caught_up_, false);
      if (came || (ready(watched_[kPackets]) && !waited)) {
        reader_behind_ = false;
        tick_at_ = now + tick();
      } else if (waited && queue_.HasMessages()) {
        Signal(true);  // fd() must stay readable while packets move from the queue to us
        pipeline_.Receive(nullptr);
        reader_behind_ = true;
      }
    }

    if (ready(watched_[kLinks]) || links_.stale()) links_.Update();
    if (links_.changed()) {
      for (uint32_t ifindex : links_.TakeDowned()) {
        pipeline_.Drain();
        pipeline_.Evict(ifindex);
      }
      UpdateDummySockets();
    }
    if (ready(watched_[kIpsec]) || ipsec_.stale()) ipsec_.Update();
    ifindex = links_.selected();
    pipeline_.Expire();
    pipeline_.Flush();
    Signal();
  }
  // A task may have read the guardian's message since the poll, so look again.
  if (guardian_.attend_at() <= now ||
      (ready(watched_[kGuardian]) && AwaitInput(guardian_.fd(), 0))) {
    guardian_.Attend(ifindex);
    std::lock_guard lock(mutex_);
    if (ledger_) pipeline_.SetTurn(guardian_.reply().tag, ifindex);
  }
}

void Nfqueue::Stop() {
  std::lock_guard lock(mutex_);
  auto abandon = [this](bool hand_over) {
    pipeline_.Drain();
    pipeline_.Abandon(hand_over);
    pipeline_.Flush();
  };
  // Held packets leave before the rules are removed, or new packets would overtake them.
  if (guardian_.joined() && !ledger_.head().has_heirs) abandon(false);
  abandon(guardian_.Leave());
  // A packet may have passed the old rules and not yet have reached the queue.
  queue_.Seal();
  pipeline_.FlushAll();

  pipeline_.stats();
  dummy_sockets_ = {};
  queue_.Close();
  pipeline_.Close();
  guardian_.Close();
  ledger_.Close();
  reentry_ = {};
  links_ = {};
  ipsec_ = {};
  output_ = {};
}

}  // namespace
}  // namespace ipoption::nfqueue

ipoption::Status ipoption::OpenNfqueue(std::unique_ptr<Backend>& backend) {
  auto socket = std::make_unique<nfqueue::Nfqueue>();
  Status status = socket->Open();
  if (status.ok()) backend = std::move(socket);
  return status;
}
