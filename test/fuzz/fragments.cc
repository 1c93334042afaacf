// What the nfqueue back end does to the bytes of packets: reassembly, fragmentation, and the
// checks on copies and replacements.
#include "../../native/nfqueue/packets/fragments.h"

#include <fuzzer/FuzzedDataProvider.h>

#include "../../native/nfqueue/packets/changes.h"
#include "require.h"

using namespace ipoption::nfqueue;

namespace {

bool Parse(const Buffer& packet, int family, ipoption_fragment& fragment) {
  return packet.size() >= (family == 4 ? 20 : 40) &&
         ipoption_fragment_parse(packet.data(), packet.size(), packet.size(), family, &fragment);
}

void CheckChanges(Buffer packet, int family) {
  ipoption_class cls;
  if (!ipoption_classify(packet.data(), packet.size(), family, &cls)) return;
  // The kernels make no more of a packet contiguous than its span.
  const Buffer head(packet.begin(), packet.begin() + ipoption_flow_span(packet.size(), &cls));
  REQUIRE(ipoption_flow_equal(ipoption_flow_of(head.data(), packet.size(), family, &cls),
                              FlowOf(packet, family)));
  const Buffer address(family == 4 ? 4 : 16, 7), port = {1, 2};
  const Tuple tuple = {address, address, port, port};
  Untranslate(packet, family, {tuple, tuple, UINT32_MAX});
  HashOfOptions(packet, family);
  FinishChecksums(packet, family, IPOPTION_IN, cls);
}

// In whatever order, the fragments of a packet add up to it.
void CheckRoundTrip(Buffer packet, int family, size_t mtu, size_t first) {
  if (!ipoption_header_finish(packet.data(), packet.size(), family)) return;
  FlowOf(packet, family);
  HashOfOptions(packet, family);
  HasTransportHeader(packet, family);
  REQUIRE(Split(packet, family, mtu, 7, first + 1).size() <= first + 1);
  std::vector<Buffer> pieces = Split(packet, family, mtu, 7);
  if (pieces.empty() || (family == 4 && ipoption_get16(&packet[6]) & 0x3fff)) return;

  Reassembly reassembly;
  for (size_t i = 0; i < pieces.size(); i++) {
    const Buffer& piece = pieces[(first + i) % pieces.size()];
    ipoption_fragment fragment;
    REQUIRE(piece.size() <= mtu && Parse(piece, family, fragment));
    REQUIRE(reassembly.Fit(fragment) == IPOPTION_FIT_NEW);
    REQUIRE(reassembly.Add(fragment, piece) == (i + 1 == pieces.size()));
    REQUIRE(reassembly.Fit(fragment) == IPOPTION_FIT_REPEAT);
  }
  REQUIRE(reassembly.Whole(family) == packet);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  FuzzedDataProvider input(data, size);
  int family = input.ConsumeBool() ? 6 : 4;
  size_t mtu = input.ConsumeIntegralInRange(0, 1500);
  size_t first = input.ConsumeIntegral<uint8_t>();

  Reassembly reassembly;
  while (input.remaining_bytes()) {
    Buffer packet = input.ConsumeBytes<uint8_t>(input.ConsumeIntegralInRange(1, 1024));
    CheckChanges(packet, family);
    CheckRoundTrip(packet, family, mtu, first);

    ipoption_fragment fragment;
    if (!Parse(packet, family, fragment) || reassembly.Fit(fragment) != IPOPTION_FIT_NEW) continue;
    if (reassembly.Add(fragment, packet))
      CheckChanges(std::exchange(reassembly, {}).Whole(family), family);
  }
  return 0;
}
