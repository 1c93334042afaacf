// Runs native/device.cc against a scripted module, for the failures that no kernel gives on demand.
//
//   batch FEATURES ENTRIES
//
// Each letter of ENTRIES is one entry; the module fails those in capitals:
//   r reinject   c replacement   C with ENOMEM   o send in another lane
//   s send   S with EPERM   A with EAGAIN   M stops the exchange with ENOMEM
// Prints what the module did, with a | after each call, and then the refusals.
#include <sys/ioctl.h>

#include <algorithm>
#include <cstdio>
#include <cstring>

static int ScriptedIoctl(int, unsigned long request, const void* argument);
#define ioctl ScriptedIoctl
#include "../../native/device.cc"

using namespace ipoption;

static uint32_t features;
static std::string script;

// Each entry's id is its place in the script.
static int Apply(ipoption_exchange& exchange) {
  bool full = false;
  const Entry end = EntryAt(exchange.verdicts + exchange.verdicts_size);
  for (Entry entry = EntryAt(exchange.verdicts); entry < end; entry = After(entry)) {
    exchange.filled = AddressOf(entry) - exchange.verdicts;
    char kind = script[entry->id];
    if (kind == 'C' || kind == 'M') return ENOMEM;
    full |= kind == 'A';
    if (kind >= 'a' && !(full && kind == 's')) {
      std::printf("%d", static_cast<int>(entry->id));
      continue;
    }
    const_cast<ipoption_batch_send*>(AsSend(entry))->error = full ? EAGAIN : EPERM;
    exchange.events |= IPOPTION_EV_UNSENT;
  }
  if ((exchange.filled = exchange.records_size)) std::printf("+read");
  return 0;
}

static int ScriptedIoctl(int, unsigned long request, const void* argument) {
  void* target = const_cast<void*>(argument);
  if (request == IPOPTION_IOC_GET_INFO) {
    *static_cast<ipoption_info*>(target) = {1, 1, IPOPTION_F_ALL, features, {}};
  }
  if (request != IPOPTION_IOC_EXCHANGE) return 0;
  int error = Apply(*static_cast<ipoption_exchange*>(target));
  std::printf("|");
  return (errno = error) ? -1 : 0;
}

int main(int, char** arguments) {
  features = std::atoi(arguments[1]);
  script = arguments[2];
  Device device(-1);
  if (Status status = device.CheckVersion(); !status.ok()) {
    std::printf("%d: %s", status.error, status.detail.c_str());
    return 0;
  }

  ipoption_batch_send entries[32] = {};
  Entry end = &entries[0].head;
  for (uint64_t place = 0; place < script.size(); place++, end = After(end)) {
    const char kind = script[place];
    const uint32_t verdict = std::strchr("rcC", kind) ? IPOPTION_REINJECT : IPOPTION_SEND;
    *const_cast<ipoption_verdict*>(end) = {place, verdict, kind == 'r' ? 0U : 8U};
    if (kind == 'o') const_cast<ipoption_batch_send*>(AsSend(end))->flags = IPOPTION_S_LANE(1);
  }

  ipoption_exchange exchange = {};
  exchange.verdicts = AddressOf(entries);
  exchange.verdicts_size = AddressOf(end) - AddressOf(entries);
  exchange.records_size = 40;
  Refusals refusals;
  Status status = device.Exchange(exchange, refusals);
  for (const auto& [entry, refused] : refusals.list) {
    std::printf(" %d:%d", static_cast<int>(entry->id), refused.error);
  }
  return !status.ok() || exchange.filled != exchange.records_size;
}
