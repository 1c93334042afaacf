// Datagrams that are not yet complete, by the rules of kernel/common/fragment.h.
#include "pipeline.h"

namespace ipoption::nfqueue {

void Pipeline::Reassemble(const Packet& packet, Held&& piece, RecordSpace* out) {
  ipoption_fragment fragment;
  const Bytes ip = packet.data;
  ipoption_fragment_parse(ip.data, ip.size, ip.size, packet.family, &fragment);
  // Only transit fragments must share a link: the node joins its own from any links.
  fragment.key.ifindex = packet.held ? packet.ifindex : 0;
  fragment.key.bridge_port = packet.held ? packet.bridge_port : 0;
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
    if (ipoption_reassembly_fails(fit, fragments ? fragments->backups.size() : 0))
      GiveUp(*datagram, kFailed);
    if (!Fits(piece.charge)) GiveUp(*datagram, kQueueFull);
  }
  if (datagram->parts.given_up()) {
    Decide(piece.backup, fallback(), kUncounted);
    if (datagram->parts.Add(fragment, ip)) datagrams_.erase(datagram);
    return;
  }

  datagram->held.charge += piece.charge;
  fragment_bytes_ += piece.charge;
  if (fragments) {
    fragments->backups.push_back(piece.backup);
    if (fit == IPOPTION_FIT_REPEAT) return datagram->repeats.push_back(piece.backup);
    fragments->longest = std::max(fragments->longest, ip.size);
    fragments->id = fragment.key.id;
  }
  if (fit == IPOPTION_FIT_NEW && datagram->parts.Add(fragment, ip)) Complete(datagram, packet, out);
}

// `packet` is the fragment that came last.
void Pipeline::Complete(Datagrams::iterator datagram, Packet packet, RecordSpace* out) {
  const Buffer whole = datagram->parts.Whole(packet.family);
  if (whole.empty()) return Forget(datagram, kFailed);
  Held held = std::move(datagram->held);
  fragment_bytes_ -= held.charge;
  for (Backup* repeat : datagram->repeats) {
    auto& all = held.fragments->backups;
    all.erase(std::find(all.begin(), all.end(), repeat));
    held.charge -= Charge(repeat->length);
    Decide(repeat, Queue::kDrop, kUncounted);
  }
  datagrams_.erase(datagram);

  ipoption_class cls;
  ipoption_classify(whole.data(), whole.size(), packet.family, &cls);
  if (!Wants(packet, cls)) return Release(held, kUnwanted);
  packet.data = whole;
  if (held.fragments)
    Append(held.fragments->head, packet.data.First(ipoption_flow_span(whole.size(), &cls)));
  held.since = now_;
  Offer(packet, cls, std::move(held), out);
}

// An incomplete local datagram is not counted, since the socket may not have wanted a copy of it.
void Pipeline::GiveUp(Datagram& datagram, Fate cause) {
  if (datagram.parts.given_up()) return;
  if (datagram.held.fragments) TurnAway(datagram.held, cause);
  fragment_bytes_ -= datagram.held.charge;
  datagram.held.fragments.reset();
  datagram.parts.GiveUp();
}

void Pipeline::Forget(Datagrams::iterator datagram, Fate cause) {
  GiveUp(*datagram, cause);
  datagrams_.erase(datagram);
}

}  // namespace ipoption::nfqueue
