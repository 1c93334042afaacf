#include "convert.h"

#include <utility>

namespace ipoption {
namespace {

uint32_t NumberOf(Napi::Value value) { return value.As<Napi::Number>().Uint32Value(); }

template <typename Each>
void ForEachNumber(Napi::Value value, Each each) {
  auto array = value.As<Napi::Array>();
  for (uint32_t i = 0; i < array.Length(); i++) each(NumberOf(array[i]));
}

void CopySet(Napi::Value value, uint32_t* set) {
  ForEachNumber(value, [set](uint8_t number) { IPOPTION_SET_ADD(set, number); });
}

template <size_t size>
void CopyName(Napi::Value value, char (&name)[size]) {
  value.As<Napi::String>().Utf8Value().copy(name, size - 1);
}

uint32_t FlagIf(Napi::Value value, uint32_t flag) { return value.ToBoolean() ? flag : 0; }

}  // namespace

ipoption_config ConfigOf(Napi::Object object) {
  auto types = object.Get("types").As<Napi::Object>();
  ipoption_config config = IPOPTION_CONFIG_INIT;
  config.flags =
      FlagIf(types["any"], IPOPTION_F_ANY) | FlagIf(types["rsvp"], IPOPTION_F_RSVP) |
      FlagIf(types["rtcp"], IPOPTION_F_RTCP) | FlagIf(types["membership"], IPOPTION_F_MEMBERSHIP) |
      FlagIf(object["recvLocal"], IPOPTION_F_RECVLOCAL) |
      FlagIf(object["listen"], IPOPTION_F_LISTEN) | FlagIf(object["copy"], IPOPTION_F_COPY) |
      FlagIf(object["dropUndecided"], IPOPTION_F_FALLBACK_DROP) |
      FlagIf(object["protocols"], IPOPTION_F_PROTOCOLS) |
      FlagIf(object["ifname"], IPOPTION_F_IFNAME) | IPOPTION_F_WAKE_EXPIRED;
  config.family = NumberOf(object["family"]);
  config.ifindex = config.flags & IPOPTION_F_IFNAME ? 0 : NumberOf(object["ifindex"]);
  config.hold_ms = NumberOf(object["holdMs"]);
  config.queue_bytes = NumberOf(object["queueBytes"]);
  config.rate = NumberOf(object["rate"]);
  config.burst = NumberOf(object["burst"]);
  CopySet(types["numbers"], config.types);
  if (config.flags & IPOPTION_F_PROTOCOLS) CopySet(object["protocols"], config.protocols);
  ForEachNumber(object["alertValues"], [&](uint16_t value) {
    if (config.alert_count < IPOPTION_ALERTS_MAX) config.alerts[config.alert_count++] = value;
  });
  CopyName(object["group"], config.group);
  CopyName(object["ifname"], config.ifname);
  return config;
}

Napi::Object CountersOf(Napi::Env env, const ipoption_stats& stats) {
  const std::pair<const char*, uint64_t> counters[] = {
      {"seen", stats.seen},
      {"reinjected", stats.reinjected},
      {"dropped", stats.dropped},
      {"copied", stats.copied},
      {"queueFull", stats.queue_full},
      {"rateLimited", stats.rate_limited},
      {"expired", stats.expired},
      {"closed", stats.closed},
      {"evicted", stats.evicted},
      {"failed", stats.failed},
      {"handedOver", stats.handed_over},
      {"pending", stats.pending},
      {"pendingBytes", stats.pending_bytes},
      {"lateVerdicts", stats.late_verdicts},
      {"sent", stats.sent},
      {"lost", stats.lost},
  };
  auto object = Napi::Object::New(env);
  for (auto [name, count] : counters) object.Set(name, static_cast<double>(count));
  return object;
}

}  // namespace ipoption
