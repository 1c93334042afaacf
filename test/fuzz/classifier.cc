// kernel/common on any packet and any configuration.
#include <fuzzer/FuzzedDataProvider.h>

#include "../../kernel/common/filter.h"
#include "../../kernel/common/header.h"
#include "../../kernel/common/replacement.h"
#include "../../native/netlink/bytes.h"
#include "require.h"

using namespace ipoption::netlink;

namespace {

ipoption_config AnyConfig(FuzzedDataProvider& input, int family) {
  ipoption_config config = IPOPTION_CONFIG_INIT;
  config.family = family;
  config.flags = input.ConsumeIntegral<uint16_t>() & 0x1ff;
  config.ifindex = input.ConsumeIntegralInRange(0, 2);
  config.rate = input.ConsumeIntegral<uint32_t>() >> input.ConsumeIntegralInRange(0, 31);
  config.burst = input.ConsumeIntegral<uint32_t>() >> input.ConsumeIntegralInRange(0, 31);
  config.alert_count = input.ConsumeIntegralInRange(0, IPOPTION_ALERTS_MAX + 1);
  config.alerts[0] = input.ConsumeIntegral<uint16_t>();
  config.group[input.ConsumeIntegralInRange(0, IPOPTION_GROUP_SIZE - 1)] = input.ConsumeBool();
  uint8_t type = input.ConsumeIntegral<uint8_t>(), protocol = input.ConsumeIntegral<uint8_t>();
  IPOPTION_SET_ADD(config.types, type);
  IPOPTION_SET_ADD(config.protocols, protocol);
  return config;
}

void CheckClass(const Buffer& packet, int family, const ipoption_class& cls) {
  for (size_t at : {cls.alert_at, cls.route_at}) {
    REQUIRE(!at || at + packet[at + 1] + (family == 6 ? 2 : 0) <= packet.size());
  }
  REQUIRE(!(cls.flags & (IPOPTION_C_RSVP | IPOPTION_C_RTCP)) || cls.flags & IPOPTION_C_ALERT);

  // The kernel inspects no more than the classifier asks for, and must get the same answer.
  ipoption_class again = cls;
  size_t wanted = ipoption_inspect(packet.data(), packet.size(), family, &again);
  Buffer head(packet.begin(), packet.begin() + std::min(wanted, packet.size()));
  if (head.size() < std::min<size_t>(ipoption_options_end(packet.data(), family), packet.size()))
    return;
  ipoption_inspect(head.data(), head.size(), family, &again);
  REQUIRE(again.flags == cls.flags && again.protocol == cls.protocol && again.ports == cls.ports);
  REQUIRE(ipoption_flow_hash(head.data(), family, &again) ==
          ipoption_flow_hash(packet.data(), family, &cls));
}

void CheckFilter(const ipoption_config& config, const ipoption_class& cls) {
  ipoption_filter filter;
  ipoption_filter_init(&filter, &config);
  if (ipoption_filter_matches(&filter, &cls, 1) || ipoption_filter_reassembles(&filter, &cls, 1)) {
    REQUIRE(ipoption_bitmap_meets(&filter.chains, &cls.types));
  }

  ipoption_limiter limiter = {};
  ipoption_limiter_set(&limiter, &config);
  uint32_t taken = 0;
  while (config.rate && taken < 8 && ipoption_limiter_take(&limiter, 1)) taken++;
  REQUIRE(!config.rate || taken == std::min(config.burst, 8U));
}

void CheckHeader(Buffer packet, int family) {
  if (!ipoption_header_finish(packet.data(), packet.size(), family)) return;
  REQUIRE(ipoption_get16(&packet[family == 4 ? 2 : 4]) == packet.size() - (family == 4 ? 0 : 40));
  if (family == 6) {
    ipoption_class cls;
    if (ipoption_linux_accepts(packet.data(), 6) &&
        ipoption_classify(packet.data(), packet.size(), 6, &cls)) {
      REQUIRE(!(cls.flags & IPOPTION_C_MALFORMED));
    }
    return;
  }
  uint32_t sum = 0;
  for (size_t at = 0; at < packet[0] % 16 * 4U; at += 2) sum += ipoption_get16(&packet[at]);
  REQUIRE(sum % 0xffff == 0);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  FuzzedDataProvider input(data, size);
  int family = input.ConsumeBool() ? 6 : 4;
  ipoption_config config = AnyConfig(input, family);
  Buffer packet = input.ConsumeRemainingBytes<uint8_t>();

  CheckHeader(packet, family);
  bool valid = ipoption_config_valid(&config);
  ipoption_class cls;
  if (!ipoption_classify(packet.data(), packet.size(), family, &cls)) return 0;
  CheckClass(packet, family, cls);
  if (valid) CheckFilter(config, cls);
  return 0;
}
