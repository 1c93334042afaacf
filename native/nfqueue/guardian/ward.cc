#include "ward.h"

#include <linux/futex.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "trial.h"

namespace ipoption::nfqueue {
namespace {

constexpr uint32_t kFarAhead = 1 << 30;
// What is moved at once must fit the smallest receive buffer.
constexpr size_t kStepBytes = 64 * 1024;

bool IsAfter(uint32_t id, uint32_t other) { return int32_t(id - other) > 0; }

}  // namespace

class Ward::Rescue {
 public:
  explicit Rescue(Ward& ward) : ward_(ward), own_(ward.house_.queue) {
    const ipoption_config& config = ward.request_.config;
    ready_ = ledger_.Create(config.queue_bytes).ok() && pcb_.Open().ok() &&
             ipsec_.Open(config.family).ok();
    if (!ready_) return;
    ipsec_.Update();
    pcb_.Configure(config, ward.request_.features);
    pcb_.Place(ward.tag_, ward.turn_ ? ward.turn_->link.ifindex : ward.request_.ifindex);
  }

  // Gives the fallback to the packets up to `last`, or hands them to the other members.
  void Take(uint32_t last, bool hand_over) {
    if (ready_) pcb_.Abandon(hand_over);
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

  // Once the queue is empty: what the socket still had, and Take has not met, the kernel had
  // dropped.
  void ReenterTheRest() {
    if (!ready_ || ward_.ledger_.head().unsure) return;
    const auto taken = ward_.ledger_.AllTaken();
    for (const auto& [packet, fingerprint] : ward_.ledger_.Waiting()) {
      if (!taken.count(fingerprint)) pcb_.Adopt(packet);
      pcb_.Flush();
    }
    while (ward_.queue_.Receive(Queue::kBatch)) {
      for (const Packet& packet : ward_.queue_.packets()) {
        if (packet.held && !taken.count(Fingerprint(packet.data, packet.time_ns)))
          pcb_.Adopt(packet);
      }
      pcb_.Flush();
    }
  }

 private:
  void Step(uint32_t last) {
    Ledger::Head& head = ward_.ledger_.head();
    head.taking = true;
    const bool drops = ward_.request_.config.flags & IPOPTION_F_FALLBACK_DROP;
    ward_.queue_.DecideUpTo(last, ready_  ? Queue::MoveTo(own_.number())
                                  : drops ? Queue::kDrop
                                          : Queue::kAccept);
    ward_.queue_.Send();
    for (bool empty = !ready_; !empty;) {
      empty = pcb_.Receive(nullptr);
      for (const Packet& packet : own_.packets())
        ward_.ledger_.NoteTaken(Fingerprint(packet.data, packet.time_ns));
    }
    if (!ready_ || own_.TakeOverflow()) head.unsure = true;
    head.taking = false;
    if (ready_) pcb_.FlushAll();
    sched_yield();
  }

  Ward& ward_;
  Queue& own_;
  Ledger ledger_;
  IpsecPolicies ipsec_;
  Pcb pcb_{{own_, ward_.house_.links(ward_.request_.config.family), ward_.house_.reentry, ledger_,
            ipsec_}};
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
  Status status = ledger_.Share(std::move(enclosures[1]));
  if (status.ok()) status = queue_.Share(std::move(enclosures[0]), request.queue);
  if (!status.ok()) return status.error;
  house_.queues.ours.insert(request.queue);

  // A thread can wait at only one futex. It ends the line, which the main loop waits at.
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
  Links& links = house_.links(family);
  if (links.fd() < 0) {
    const int error = links.Open(family).error;
    if (error) links = {};
    if (error) return error;
  }
  links.Update();
  if (int error =
          house_.turns.Join(request, request.tag ? std::move(enclosures[2]) : Fd(), links, turn_))
    return error;
  request_ = request;
  tag_ = turn_->plan.tag;
  if (request.config.flags & IPOPTION_F_COPY) return 0;
  if (!request.features.replacements_tried)
    TryReplacements(house_.turns, *turn_, house_.queue, request_.features);
  NotePacket();
  return 0;
}

void Ward::Leave() {
  attend_at_ = kNever;
  if (!turn_) return;
  house_.turns.Leave(*turn_, request_.name);
  has_heirs_ = !std::exchange(turn_, nullptr)->members.empty();
}

// What is held leaves before the rules do, or new packets would overtake it.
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
  // A process that is dying still has the descriptor.
  queue_.Unbind();
  house_.queues.ours.erase(queue_.number());
}

void Ward::SetSignalling(int on) { ioctl(queue_.fd(), FIOASYNC, &on); }

// poll() would miss a packet that the reader has taken first. One signal serves until the next
// tick, and the ticks of all wards fall together.
void Ward::NotePacket() {
  if (!turn_ || std::exchange(signalled_, true)) return;
  SetSignalling(false);
  const uint64_t period = BeatPeriod(request_.config);
  attend_at_ = std::min(attend_at_, (Now() / period + 1) * period);
}

void Ward::Attend() {
  const uint64_t now = Now(), period = BeatPeriod(request_.config);
  if (now < attend_at_) return;
  Ledger::Head& head = ledger_.head();
  if (std::exchange(beats_, head.beats) != beats_) beat_at_ = now;
  if (std::exchange(signalled_, false)) {
    SetSignalling(true);
    auto id = house_.queues.LastId(queue_.number());
    if (!id || id != rescued_id_)
      samples_.push_back({now + request_.config.hold_ms * kMillisecond, id});
  }

  while (samples_.size() > 1 && samples_[1].due_at <= now) samples_.pop_front();
  if (!samples_.empty() && samples_[0].due_at <= now) {
    if (!busy()) {
      samples_.pop_front();
    } else if (now - beat_at_ > 2 * period) {
      // Without an id it must take them all, and the newer ones leave early.
      const auto id = samples_[0].id;
      Rescue(*this).Take(id.value_or(head.last_id + kFarAhead), false);
      rescued_id_ = id.value_or(head.last_id);
      id ? samples_.pop_front() : samples_.clear();
    }
  }
  attend_at_ = samples_.empty() ? kNever : (now / period + 1) * period;
}

}  // namespace ipoption::nfqueue
