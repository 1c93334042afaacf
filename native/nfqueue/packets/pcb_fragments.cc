// Datagrams that are not yet whole. Each counts as one packet, when it is whole or given up.
#include "pcb.h"

namespace ipoption::nfqueue {
namespace {

constexpr size_t kDatagramsMax = 4096;

}  // namespace

void Pcb::Reassemble(const Packet& packet, Held&& piece, Room* room) {
  ipoption_fragment fragment;
  const Bytes ip = packet.data;
  ipoption_fragment_parse(ip.data, ip.size, ip.size, packet.family, &fragment);
  // The node puts its own datagrams together whichever links they came by.
  if (packet.held) fragment.key.ifindex = packet.ifindex;
  auto key = BytesOf(fragment.key).As<DatagramKey>();
  auto known = datagram_index_.find(key);
  if (known == datagram_index_.end()) {
    if (datagrams_.size() == kDatagramsMax) Forget(datagrams_.begin(), kQueueFull);
    Datagram& fresh = datagrams_.emplace_back();
    fresh.key = key;
    fresh.held.since = piece.since;
    fresh.held.ifindex = piece.ifindex;
    if (packet.held) fresh.held.fragments = std::make_unique<Fragments>();
    known = datagram_index_.emplace(key, std::prev(datagrams_.end())).first;
  }
  Datagram& datagram = *known->second;

  // A flood of incomplete datagrams pushes out its own oldest, and leaves half the queue.
  while (fragment_bytes_ + piece.charge > config_.queue_bytes / 2 &&
         datagrams_.begin() != known->second) {
    Forget(datagrams_.begin(), kQueueFull);
  }
  if (!Fits(piece.charge)) GiveUp(datagram, kQueueFull);
  if (!datagram.given_up) {
    ipoption_fit fit = datagram.parts.Add(fragment, packet.data);
    if (fit == IPOPTION_FIT_REPEAT) return Decide(piece.carrier, Queue::kDrop, kUncounted);
    if (fit == IPOPTION_FIT_CONTRADICTION) GiveUp(datagram, kFailed);
  }
  if (datagram.given_up) return Decide(piece.carrier, fallback(), kUncounted);

  datagram.held.charge += piece.charge;
  fragment_bytes_ += piece.charge;
  if (Fragments* fragments = datagram.held.fragments.get()) {
    fragments->carriers.push_back(piece.carrier);
    fragments->longest = std::max(fragments->longest, packet.data.size);
    fragments->id = fragment.key.id;
  }
  if (datagram.parts.complete()) Complete(known->second, packet, room);
}

// `packet` is the fragment that came last.
void Pcb::Complete(Datagrams::iterator datagram, Packet packet, Room* room) {
  Buffer whole = datagram->parts.Whole(packet.family);
  Held held = std::move(datagram->held);
  fragment_bytes_ -= held.charge;
  datagram_index_.erase(datagram->key);
  datagrams_.erase(datagram);

  if (whole.empty()) return TurnAway(held, kFailed);
  ipoption_class cls;
  ipoption_classify(whole.data(), whole.size(), packet.family, &cls);
  if (!Wants(packet, cls)) return Release(held, kPassed);
  if (held.fragments) held.fragments->identity = Identity(whole, packet.family);
  packet.data = whole;
  held.since = now_;
  held.ifindex = packet.ifindex;
  Offer(packet, cls, std::move(held), room);
}

// Nothing says that the socket would have wanted a local copy, so those are not counted.
void Pcb::GiveUp(Datagram& datagram, Fate cause) {
  if (std::exchange(datagram.given_up, true)) return;
  if (datagram.held.fragments) TurnAway(datagram.held, cause);
  fragment_bytes_ -= datagram.held.charge;
  datagram.held.fragments.reset();
  datagram.parts = {};
}

void Pcb::Forget(Datagrams::iterator datagram, Fate cause) {
  GiveUp(*datagram, cause);
  datagram_index_.erase(datagram->key);
  datagrams_.erase(datagram);
}

}  // namespace ipoption::nfqueue
