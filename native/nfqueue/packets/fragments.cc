#include "fragments.h"

namespace ipoption::nfqueue {
namespace {

constexpr uint8_t kOptionCopied = 0x80;

// Later fragments keep only the options that ask for it. NOPs take the place of the others.
void BlankUncopiedOptions(Buffer& header) {
  for (size_t at = 20; at < header.size() && header[at];) {
    size_t length = header[at] == 1 ? 1 : Bytes(header).From(at + 1).As<uint8_t>();
    if ((length < 2 && header[at] != 1) || at + length > header.size()) return;
    if (!(header[at] & kOptionCopied)) std::fill_n(&header[at], length, 1);
    at += length;
  }
}

}  // namespace

ipoption_fit Reassembly::Fit(const ipoption_fragment& fragment) const {
  const ipoption_fit fit = ipoption_reassembly_fit(&state_, &fragment);
  if (fit != IPOPTION_FIT_NEW || !data_) return fit;
  // Stored fragments do not overlap, so only the last that starts before this one ends can meet it.
  auto next = data_->lower_bound(fragment.end);
  if (next == data_->begin()) return fit;
  const auto& [start, other] = *std::prev(next);
  return ipoption_fragment_fit(&fragment, start, start + other.size());
}

bool Reassembly::Add(const ipoption_fragment& fragment, Bytes packet) {
  if (data_) Append((*data_)[fragment.start], packet.From(fragment.data_at));
  if (data_ && fragment.start == 0) {
    first_ = fragment;
    Append(header_, packet.First(fragment.header_size));
  }
  return ipoption_reassembly_add(&state_, &fragment);
}

Buffer Reassembly::Whole(int family) const {
  Buffer whole = header_;
  for (const auto& [start, data] : *data_) Append(whole, data);
  if (!ipoption_reassembly_finish(whole.data(), whole.size(), family, &first_)) whole.clear();
  return whole;
}

std::vector<Buffer> Split(Bytes packet, int family, size_t mtu, uint32_t id, size_t most) {
  const uint32_t field4 = ipoption_get16(packet.data + 6);
  ipoption_chain repeated = {0, ipoption_options_end(packet.data, 4)};
  if (family == 6) {
    ipoption_chain last = ipoption_chain_walk(packet.data, packet.size, &repeated);
    if (last.at > packet.size || packet.data[last.next_at] == IPOPTION_PROTO_FRAGMENT) return {};
  }
  Buffer header(packet.data, packet.data + repeated.at);
  Bytes data = packet.From(repeated.at);
  if (family == 6) header.resize(repeated.at + IPOPTION_FRAGMENT_HEADER);
  if (family == 4 && (field4 & IPOPTION_OFFSET4) * 8 + data.size > 65535) return {};
  if (mtu < header.size() + 8) return {};

  std::vector<Buffer> fragments;
  size_t step = (mtu - header.size()) & ~size_t{7};
  for (size_t start = 0; start < data.size; start += step) {
    if (fragments.size() + 1 == most) step = data.size;
    bool last = start + step >= data.size;
    Buffer& fragment = fragments.emplace_back(header);
    if (family == 4) {
      ipoption_put16(&fragment[6], (field4 + start / 8) | (last ? 0 : IPOPTION_MORE4));
      if (start == 0) BlankUncopiedOptions(header);
    } else {
      ipoption_fragment_header_put(fragment.data(), repeated, id, start, last);
    }
    Append(fragment, data.From(start).First(step));
    if (!ipoption_header_finish(fragment.data(), fragment.size(), family)) return {};
  }
  return fragments;
}

}  // namespace ipoption::nfqueue
