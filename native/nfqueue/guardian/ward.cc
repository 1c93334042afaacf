#include "ward.h"

#include <linux/futex.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "trial.h"

namespace ipoption::nfqueue {
namespace {

constexpr uint32_t kFarAhead = 1 << 30;  // added to a packet id, it covers all that are queued
// The packets that one step moves must fit into the smallest receive buffer.
constexpr size_t kStepBytes = 64 * 1024;

bool IsAfter(uint32_t id, uint32_t other) { return int32_t(id - other) > 0; }

}  // namespace

class Ward::Rescue {
 public:
  explicit Rescue(Ward& ward) : ward_(ward), own_(ward.shared_.queue) {
    const ipoption_config& config = ward.request_.config;
    ready_ = ledger_.Create(config.queue_bytes).ok() && pipeline_.Open().ok() &&
             ipsec_.Open(config.family).ok();
    if (!ready_) return;
    ipsec_.Update();
    pipeline_.Configure(config, ward.request_.features);
    pipeline_.SetTurn(ward.tag_, ward.turn_ ? ward.turn_->link.ifindex : ward.request_.ifindex);
  }

  // Gives the fallback to the packets up to `last`, or hands them to the other members.
  void Take(uint32_t last, bool hand_over) {
    if (ready_) pipeline_.Abandon(hand_over);
    size_t bytes = 0;
    for (const auto& [packet, fingerprint] : ward_.ledger_.Waiting()) {
      if (IsAfter(packet.id, last) ||
          (ward_.rescued_id_ && !IsAfter(packet.id, *ward_.rescued_id_)))
        continue;
      if ((bytes += 1024 + packet.data.size) >= kStepBytes) Step(packet.id);
      bytes %= kStepBytes;
    }
    Step(last);
  }

  // Call this once the queue is empty. A packet that the socket still had, and that Take did not
  // find, was dropped by the kernel and must re-enter.
  void ReenterTheRest() {
    if (!ready_ || ward_.ledger_.notes_lost()) return;
    const auto rescued = ward_.ledger_.AllRescued();
    for (const auto& [packet, fingerprint] : ward_.ledger_.Waiting()) {
      if (!rescued.count(fingerprint)) pipeline_.Adopt(packet);
      pipeline_.Flush();
    }
    while (ward_.queue_.Receive(Queue::kBatch)) {
      for (const Packet& packet : ward_.queue_.packets()) {
        if (packet.held && !rescued.count(Fingerprint(packet.data, packet.time_ns)))
          pipeline_.Adopt(packet);
      }
      pipeline_.Flush();
    }
  }

 private:
  void Step(uint32_t last) {
    Ledger::Head& head = ward_.ledger_.head();
    head.rescuing = true;
    const bool drops = ward_.request_.config.flags & IPOPTION_F_FALLBACK_DROP;
    ward_.queue_.DecideUpTo(last, ready_  ? Queue::MoveTo(own_.number())
                                  : drops ? Queue::kDrop
                                          : Queue::kAccept);
    ward_.queue_.Send();
    for (bool empty = !ready_; !empty;) {
      empty = pipeline_.Receive(nullptr);
      for (const Packet& packet : own_.packets())
        ward_.ledger_.NoteRescued(Fingerprint(packet.data, packet.time_ns));
    }
    if (!ready_ || own_.TakeOverflow()) head.losses++;
    head.rescuing = false;
    if (ready_) pipeline_.FlushAll();
    sched_yield();
  }

  Ward& ward_;
  Queue& own_;
  Ledger ledger_;
  IpsecPolicies ipsec_;
  Pipeline pipeline_{{own_, ward_.shared_.links(ward_.request_.config.family),
                      ward_.shared_.reentry, ledger_, ipsec_}};
  bool ready_;
};

Ward::~Ward() {
  if (!watcher_) return;
  ledger_.head().thread = FUTEX_OWNER_DIED;
  syscall(SYS_futex, &ledger_.head().thread, FUTEX_WAKE, INT32_MAX, nullptr, nullptr, 0);
  pthread_join(*watcher_, nullptr);
}

bool Ward::Serve(const std::list<Ward>& all) {
  Request request;
  std::vector<Fd> enclosures;
  if (!Collect(line_, &request, sizeof request, enclosures) || request.word != word_) {
    End();
    return false;
  }
  Reply reply = {};
  reply.serial = request.serial;
  if (request.kind == Request::kJoin || !turn_) reply.error = Join(request, enclosures);
  if (request.kind == Request::kLeave) Leave();
  reply.has_heirs = has_heirs_;
  reply.features = request_.features;
  reply.tag = tag_;
  // Before the reply, since an old member may close as soon as a new one's open has returned.
  for (const Ward& ward : all) ward.PublishHeirs();
  Post(line_, BytesOf(reply), turn_ ? std::vector{turn_->owner.fd()} : std::vector<int>{});
  return true;
}

int Ward::Share(const Request& request, std::vector<Fd>& enclosures) {
  Status status = ledger_.Map(Fd(std::move(enclosures[1])));
  if (status.ok()) status = queue_.Share(std::move(enclosures[0]), request.queue);
  if (!status.ok()) return status.error;
  shared_.queues.ours.insert(request.queue);

  // poll() cannot wait on a futex, so a thread does, and shuts the line down when the socket dies.
  auto watch = [](void* self) -> void* {
    auto& ward = *static_cast<Ward*>(self);
    auto& futex = ward.ledger_.head().thread;
    for (uint32_t value; !((value = futex) & FUTEX_OWNER_DIED);) {
      syscall(SYS_futex, &futex, FUTEX_WAIT, value, nullptr, nullptr, 0);
    }
    shutdown(ward.fd(), SHUT_RD);
    return nullptr;
  };
  if (pthread_t thread; !pthread_create(&thread, nullptr, watch, this)) watcher_ = thread;
  fcntl(queue_.fd(), F_SETOWN, getpid());
  fcntl(queue_.fd(), F_SETSIG, PacketSignal());
  return 0;
}

int Ward::Join(const Request& request, std::vector<Fd>& enclosures) {
  const int family = request.config.family;
  if (enclosures.size() < (request.tag ? 3 : 2)) return EMFILE;
  if (!ipoption_config_valid(&request.config) ||
      (turn_ && (family != request_.config.family || request.name != request_.name)))
    return EINVAL;
  if (int error = queue_.fd() < 0 ? Share(request, enclosures) : 0) return error;
  Links& links = shared_.links(family);
  if (int error = links.fd() < 0 ? links.Open(family).error : 0) {
    links = {};
    return error;
  }
  links.Update();
  if (int error =
          shared_.turns.Join(request, request.tag ? std::move(enclosures[2]) : Fd(), links, turn_))
    return error;
  request_ = request;
  tag_ = turn_->plan.tag;
  if (request.config.flags & IPOPTION_F_COPY) return 0;
  if (!request.features.replacements_tried)
    TryReplacements(shared_.turns, *turn_, shared_.queue, request_.features);
  NotePacket();
  return 0;
}

void Ward::Leave() {
  attend_at_ = kNever;
  if (!turn_) return;
  shared_.turns.Leave(*turn_, request_.name);
  has_heirs_ = !std::exchange(turn_, nullptr)->members.empty();
}

// Held packets leave before the rules are removed, or new packets would overtake them.
void Ward::End() {
  if ((turn_ || busy()) && !(request_.config.flags & IPOPTION_F_COPY)) {
    Rescue rescue(*this);
    const uint32_t all = ledger_.head().last_id + kFarAhead;
    if (turn_ && turn_->members.size() == 1) {
      rescue.Take(all, false);
      rescued_id_ = ledger_.head().last_id;
    }
    Leave();
    // A packet may have passed the old rules and not yet have reached the queue.
    queue_.Seal();
    rescue.Take(all, has_heirs_);
    rescue.ReenterTheRest();
  }
  Leave();
  if (queue_.fd() < 0) return;
  // Closing is not enough to free the queue, since a dying process still has the descriptor.
  queue_.Unbind();
  shared_.queues.ours.erase(queue_.number());
}

void Ward::SetSignalling(int on) { ioctl(queue_.fd(), FIOASYNC, &on); }

// A signal tells of packets, since poll() would miss one that the reader has taken first. Signals
// then stay off until the next heartbeat period, which starts at the same time for all wards.
void Ward::NotePacket() {
  if (!turn_ || std::exchange(signalled_, true)) return;
  SetSignalling(false);
  const uint64_t period = HeartbeatPeriod(request_.config);
  attend_at_ = std::min(attend_at_, (Now() / period + 1) * period);
}

void Ward::Attend() {
  const uint64_t now = Now(), period = HeartbeatPeriod(request_.config);
  if (now < attend_at_) return;
  Ledger::Head& head = ledger_.head();
  if (std::exchange(heartbeats_, head.heartbeats) != heartbeats_) heartbeat_at_ = now;
  if (std::exchange(signalled_, false)) {
    SetSignalling(true);
    auto id = shared_.queues.LastId(queue_.number());
    if (!id || id != rescued_id_)
      samples_.push_back({now + request_.config.hold_ms * kMillisecond, id});
  }

  while (samples_.size() > 1 && samples_[1].due_at <= now) samples_.pop_front();
  if (!samples_.empty() && samples_[0].due_at <= now) {
    if (!busy()) {
      samples_.pop_front();
    } else if (now - heartbeat_at_ > 2 * period) {
      // Without an id the guardian must rescue all packets, and the newer ones leave early.
      const auto id = samples_[0].id;
      Rescue(*this).Take(id.value_or(head.last_id + kFarAhead), false);
      rescued_id_ = id.value_or(head.last_id);
      id ? samples_.pop_front() : samples_.clear();
    }
  }
  attend_at_ = samples_.empty() ? kNever : (now / period + 1) * period;
}

}  // namespace ipoption::nfqueue
