// The back end that is the kernel module: its calls are ioctls on /dev/ipoption.
#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <cerrno>

#include "../kernel/common/replacement.h"
#include "backend.h"

namespace ipoption {
namespace {

#ifdef __FreeBSD__
constexpr auto kModuleAccepts = ipoption_freebsd_accepts;
#else
constexpr auto kModuleAccepts = ipoption_linux_accepts;
#endif

class Device final : public Backend {
 public:
  explicit Device(int fd) : fd_(fd) {}

  // A child between fork and exec shares the file, so closing alone may not end the socket.
  ~Device() override {
    Shutdown();
    close(fd_);
  }

  int fd() const override { return fd_; }
  Status Configure(const ipoption_config& config) override {
    return Call(IPOPTION_IOC_SET_CONFIG, &config);
  }
  Status CheckReplacement(Entry verdict) override {
    const uint8_t* ip = PacketOf(verdict);
    return {kModuleAccepts(ip, ip[0] >> 4) ? 0 : EBADMSG, "ioctl"};
  }
  Status Exchange(ipoption_exchange& exchange, Refusals& refusals) override;
  Status GetStats(ipoption_stats& stats) override { return Call(IPOPTION_IOC_GET_STATS, &stats); }
  void Shutdown() override { Call(IPOPTION_IOC_SHUTDOWN, nullptr); }

  Status CheckVersion();

 private:
  Status Call(unsigned long request, const void* argument) {
    while (ioctl(fd_, request, argument) < 0) {
      if (errno != EINTR) return {errno, "ioctl"};
    }
    return {};
  }

  Status Give(Entry& next, Entry end, bool read, ipoption_exchange& total, Refusals& refusals);

  const int fd_;
};

Status Device::CheckVersion() {
  ipoption_info info = {};
  if (!Call(IPOPTION_IOC_GET_INFO, &info).ok() || !info.abi) {
    return {EPROTO, "ioctl", IPOPTION_DEVICE " does not answer as the ipoption module does"};
  }
  if (info.abi_min > IPOPTION_ABI_VERSION) {
    return {EPROTO, "ioctl", "the loaded ipoption module is too new for this library"};
  }
  if (info.abi < IPOPTION_ABI_VERSION || ~info.flags & IPOPTION_F_ALL ||
      ~info.features & IPOPTION_HAS_ALL) {
    return {EPROTO, "ioctl", "the loaded ipoption module is too old for this library"};
  }
  return {};
}

// One ioctl, for the entries from `next` to `end`. It moves `next` past those that the module has
// applied, and adds the outcome to `total`.
Status Device::Give(Entry& next, Entry end, bool read, ipoption_exchange& total,
                    Refusals& refusals) {
  ipoption_exchange part = {};
  part.verdicts = AddressOf(next);
  part.verdicts_size = AddressOf(end) - AddressOf(next);
  part.records = total.records;
  part.records_size = read ? total.records_size : 0;
  part.max_records = total.max_records;
  Status status = Call(IPOPTION_IOC_EXCHANGE, &part);

  const Entry stop = status.ok() ? end : EntryAt(part.verdicts + part.filled);
  for (; part.events & IPOPTION_EV_UNSENT && next < stop; next = After(next)) {
    int error = AsSend(next) ? AsSend(next)->error : 0;
    if (error) refusals.Add(next, {error, "ioctl"});
  }
  next = stop;
  total.filled = status.ok() ? part.filled : 0;
  total.late += part.late;
  total.events |= part.events;
  return status;
}

Status Device::Exchange(ipoption_exchange& exchange, Refusals& refusals) {
  Entry next = EntryAt(exchange.verdicts);
  const Entry end = EntryAt(exchange.verdicts + exchange.verdicts_size);
  Status status = Give(next, end, true, exchange, refusals);
  if (next == end) return status;

  // The module has stopped at an entry for which it had no memory. The rest goes one by one.
  for (Entry entry = next; entry < end; next = entry = After(entry)) {
    status = refusals.Blocks(entry) ? Status{EAGAIN, "ioctl"}
                                    : Give(next, After(entry), false, exchange, refusals);
    if (status.ok()) continue;
    if (!entry->length) return status;
    refusals.Add(entry, status);
  }
  return Give(next, end, true, exchange, refusals);
}

}  // namespace

Status OpenDevice(std::unique_ptr<Backend>& backend) {
  int fd = open(IPOPTION_DEVICE, O_RDWR | O_CLOEXEC | O_NONBLOCK);
  if (fd < 0) return {errno, "open"};
  auto device = std::make_unique<Device>(fd);
  Status status = device->CheckVersion();
  if (status.ok()) backend = std::move(device);
  return status;
}

}  // namespace ipoption
