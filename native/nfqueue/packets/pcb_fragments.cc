// Datagrams that are not yet complete, by the rules of kernel/common/fragment.h.
#include "pcb.h"

namespace ipoption::nfqueue {

void Pcb::Reassemble(const Packet& packet, Held&& piece, Room* room) {
  ipoption_fragment fragment;
  const Bytes ip = packet.data;
  ipoption_fragment_parse(ip.data, ip.size, ip.size, packet.family, &fragment);
  // The node puts its own datagrams together whichever links they came by.
  if (packet.held) {
    fragment.key.ifindex = packet.ifindex;
    fragment.key.bridge_port = packet.bridge_port;
  }
  auto datagram = std::find_if(datagrams_.begin(), datagrams_.end(), [&](const Datagram& other) {
    return !memcmp(&other.key, &fragment.key, sizeof fragment.key);
  });
  if (datagram == datagrams_.end()) {
    Held held = {nullptr, packet.held ? std::make_unique<Fragments>() : nullptr, now_, 0,
                 packet.ifindex};
    datagram = datagrams_.insert(datagram, {fragment.key, std::move(held), {}, {}});
  }

  const ipoption_fit fit = datagram->parts.Fit(fragment);
  Fragments* fragments = datagram->held.fragments.get();
  if (!datagram->parts.given_up()) {
    while (datagrams_.size() > 1 &&
           ipoption_reassembly_crowded(datagrams_.size(), fragment_bytes_ + piece.charge,
                                       config_.queue_bytes)) {
      Forget(std::next(datagrams_.begin(), datagram == datagrams_.begin()), kQueueFull);
    }
    if (ipoption_reassembly_fails(fit, fragments ? fragments->carriers.size() : 0))
      GiveUp(*datagram, kFailed);
    if (!Fits(piece.charge)) GiveUp(*datagram, kQueueFull);
  }
  if (datagram->parts.given_up()) {
    Decide(piece.carrier, fallback(), kUncounted);
    if (datagram->parts.Add(fragment, ip)) datagrams_.erase(datagram);
    return;
  }

  datagram->held.charge += piece.charge;
  fragment_bytes_ += piece.charge;
  if (fragments) {
    fragments->carriers.push_back(piece.carrier);
    if (fit == IPOPTION_FIT_REPEAT) return datagram->repeats.push_back(piece.carrier);
    fragments->longest = std::max(fragments->longest, ip.size);
    fragments->id = fragment.key.id;
  }
  if (fit == IPOPTION_FIT_NEW && datagram->parts.Add(fragment, ip))
    Complete(datagram, packet, room);
}

// `packet` is the fragment that came last.
void Pcb::Complete(Datagrams::iterator datagram, Packet packet, Room* room) {
  const Buffer whole = datagram->parts.Whole(packet.family);
  if (whole.empty()) return Forget(datagram, kFailed);
  Held held = std::move(datagram->held);
  fragment_bytes_ -= held.charge;
  for (Kept* repeat : datagram->repeats) {
    auto& all = held.fragments->carriers;
    all.erase(std::find(all.begin(), all.end(), repeat));
    held.charge -= Charge(repeat->length);
    Decide(repeat, Queue::kDrop, kUncounted);
  }
  datagrams_.erase(datagram);

  ipoption_class cls;
  ipoption_classify(whole.data(), whole.size(), packet.family, &cls);
  if (!Wants(packet, cls)) return Release(held, kPassed);
  packet.data = whole;
  if (held.fragments)
    Append(held.fragments->head, packet.data.First(ipoption_flow_span(whole.size(), &cls)));
  held.since = now_;
  held.ifindex = packet.ifindex;
  Offer(packet, cls, std::move(held), room);
}

// Nothing says that the socket would have wanted a local copy, so those are not counted.
void Pcb::GiveUp(Datagram& datagram, Fate cause) {
  if (datagram.parts.given_up()) return;
  if (datagram.held.fragments) TurnAway(datagram.held, cause);
  fragment_bytes_ -= datagram.held.charge;
  datagram.held.fragments.reset();
  datagram.parts.GiveUp();
}

void Pcb::Forget(Datagrams::iterator datagram, Fate cause) {
  GiveUp(*datagram, cause);
  datagrams_.erase(datagram);
}

}  // namespace ipoption::nfqueue
