// The system calls themselves, as ipoption.h describes them.
#include <sys/time.h>

#include "harness.h"

static uint64_t buffer[1024];

static size_t record_size(const struct packet* packet) {
  return sizeof(struct ipoption_record) + IPOPTION_ALIGN(packet->length);
}

static struct ipoption_record record_at(size_t offset) {
  struct ipoption_record record;
  memcpy(&record, (uint8_t*)buffer + offset, sizeof(record));
  return record;
}

static void queue(int fd, int count) {
  uint64_t before = stats(fd).pending;
  for (int i = 0; i < count; i++) transmit(A, PACKET());
  EVENTUALLY(stats(fd).pending == before + count);
}

static void info_and_versions(void) {
  int fd = open_device();
  struct ipoption_info info;
  memset(&info, 0xff, sizeof(info));
  CHECK(ioctl(fd, IPOPTION_IOC_GET_INFO, &info) == 0);
  struct ipoption_info expected = {IPOPTION_ABI_VERSION, 1, IPOPTION_F_ALL, IPOPTION_HAS_ALL, {0}};
  CHECK(memcmp(&info, &expected, sizeof(info)) == 0);

  struct ipoption_config config = CONFIG();
  config.abi = IPOPTION_ABI_VERSION + 1;
  FAILS(configure(fd, config), EPROTO);
  config.abi = 0;
  FAILS(configure(fd, config), EPROTO);
  FAILS(ioctl(fd, _IO(IPOPTION_IOC_MAGIC, 0x7f)), ENOTTY);
  transmit(A, PACKET());
  EQUAL(arrivals()->count, 1);
  EQUAL(stats(fd).seen, 0);
}

#define REFUSED(change, error)                \
  do {                                        \
    struct ipoption_config config = CONFIG(); \
    config.change;                            \
    FAILS(configure(fd, config), error);      \
  } while (0)

static void configuration(void) {
  int fd = open_device();
  REFUSED(reserved[11] = 1, EINVAL);
  REFUSED(flags = IPOPTION_F_ALL + 1, EINVAL);
  REFUSED(family = 5, EINVAL);
  REFUSED(hold_ms = 0, EINVAL);
  REFUSED(queue_bytes = IPOPTION_QUEUE_BYTES_MIN - 1, EINVAL);
  REFUSED(alert_count = IPOPTION_ALERTS_MAX + 1, EINVAL);
  REFUSED(rate = 1, EINVAL);
  REFUSED(types[0] = 2, EINVAL);
  REFUSED(group[1] = 'x', EINVAL);

  struct ipoption_config set = CONFIG(.type = 7, .alert = 3, .rate = 5, .burst = 6), got;
  CHECK(configure(fd, set) == 0);
  REFUSED(family = 6, EBUSY);
  REFUSED(group[0] = 'x', EBUSY);
  CHECK(ioctl(fd, IPOPTION_IOC_GET_CONFIG, &got) == 0 && memcmp(&got, &set, sizeof(set)) == 0);
}

static void records(void) {
  int fd = OPEN();
  struct packet *first = PACKET(.size = 33), *second = PACKET(.from = HOST_B, .to = HOST_A);
  struct timeval before, after;
  FAILS(read(fd, buffer, sizeof(buffer)), EAGAIN);
  EQUAL(poll_for(fd, POLLIN | POLLOUT, 0), POLLOUT);
  gettimeofday(&before, NULL);
  transmit(A, first);
  EQUAL(poll_for(fd, POLLIN, PATIENCE_MS), POLLIN);
  transmit(B, second);
  EVENTUALLY(stats(fd).pending == 2);
  gettimeofday(&after, NULL);

  memset(buffer, 0xee, sizeof(buffer));
  EQUAL(read(fd, buffer, sizeof(buffer)), record_size(first) + record_size(second));
  struct ipoption_record one = record_at(0), two = record_at(one.size);
  uint8_t* data = (uint8_t*)buffer + sizeof(one);
  SAME(packet_from(data, one.length), first);
  SAME(packet_from(data + one.size, two.length), second);
  EQUAL(data[one.length], 0xee);
  CHECK(one.family == family && one.direction == IPOPTION_TRANSIT && one.flags == IPOPTION_R_HELD);
  CHECK(one.id != two.id && one.ifindex == link_index(A) && two.ifindex == link_index(B));
  CHECK(one.time_ns / 1000 >= before.tv_sec * 1000000ULL + before.tv_usec);
  CHECK(one.time_ns <= two.time_ns);
  CHECK(two.time_ns / 1000 <= after.tv_sec * 1000000ULL + after.tv_usec);
  EQUAL(poll_for(fd, POLLIN, 0), 0);
}

static void short_buffers(void) {
  int fd = OPEN();
  size_t size = record_size(PACKET());
  queue(fd, 2);
  FAILS(read(fd, buffer, size - 1), EMSGSIZE);
  void* volatile nowhere = (void*)8;
  FAILS(read(fd, nowhere, size), EFAULT);
  FAILS(write(fd, nowhere, 16), EFAULT);
  EQUAL(read(fd, buffer, 2 * size - 1), size);
  EQUAL(read(fd, buffer, size), size);
  EQUAL(stats(fd).pending, 2);
}

static void ignore(int signal) { (void)signal; }

// Keeps interrupting the process's system calls, until it is killed.
static pid_t interrupter(void) {
  pid_t parent = getpid(), child;
  CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL) == 0);
  if ((child = spawn()) == 0) {
    while (usleep(20000) == 0 && kill(parent, SIGUSR1) == 0) continue;
    _exit(0);
  }
  return child;
}

static void transmit_soon(void) {
  if (spawn() != 0) return;
  usleep(50000);
  transmit(A, PACKET());
  _exit(0);
}

static void blocking(void) {
  int fd = OPEN();
  struct ipoption_exchange wait = {
      .records = (uintptr_t)buffer, .records_size = sizeof(buffer), .flags = IPOPTION_X_WAIT};
  transmit_soon();
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &wait) == 0);
  EQUAL(wait.filled, record_size(PACKET()));
  CHECK(fcntl(fd, F_SETFL, 0) == 0);
  transmit_soon();
  EQUAL(read(fd, buffer, sizeof(buffer)), record_size(PACKET()));

  pid_t child = interrupter();
  FAILS(read(fd, buffer, sizeof(buffer)), EINTR);
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &wait) == 0);
  EQUAL(wait.filled, 0);
  signal(SIGUSR1, SIG_IGN);
  kill_child(child);
  CHECK(ioctl(fd, FIONBIO, &(int){1}) == 0);
  FAILS(read(fd, buffer, sizeof(buffer)), EAGAIN);
}

static void verdicts(void) {
  int fd = OPEN();
  queue(fd, 3);
  struct packet *one = take(fd), *two = take(fd), *three = take(fd);
  struct ipoption_verdict list[] = {{three->record.id, IPOPTION_REINJECT, 0},
                                    {two->record.id, IPOPTION_DROP, 0},
                                    {one->record.id, 3, 0}};
  EQUAL(write(fd, list, sizeof(list)), 2 * sizeof(list[0]));
  FAILS(write(fd, &list[2], sizeof(list[0])), EINVAL);
  list[2].verdict = IPOPTION_REINJECT;
  FAILS(write(fd, &list[2], sizeof(list[0]) - 1), EINVAL);
  list[2].length = 64;
  FAILS(write(fd, &list[2], sizeof(list[0])), EINVAL);
  struct ipoption_verdict drop_with_bytes[2] = {{one->record.id, IPOPTION_DROP, 16}};
  FAILS(write(fd, drop_with_bytes, sizeof(drop_with_bytes)), EINVAL);
  reinject(fd, one);

  struct packets* out = arrivals();
  EQUAL(out->count, 2);
  SAME(out->item[0], forwarded(three));
  SAME(out->item[1], forwarded(one));
  CHECK(stats(fd).reinjected == 2 && stats(fd).dropped == 1 && stats(fd).late_verdicts == 0);
}

static void late_verdicts(void) {
  int other = OPEN(.type = EXPERIMENT), fd = OPEN();
  queue(fd, 1);
  struct packet* packet = take(fd);
  reinject(other, packet);
  EQUAL(arrivals()->count, 0);
  EQUAL(stats(other).late_verdicts, 1);
  reinject(fd, packet);
  reinject(fd, packet);
  decide(fd, packet, IPOPTION_DROP);
  CHECK(replace(fd, packet, PACKET()) == 0);
  EQUAL(arrivals()->count, 1);
  EQUAL(stats(fd).late_verdicts, 3);
}

static void exchange(void) {
  int fd = OPEN();
  size_t size = record_size(PACKET());
  queue(fd, 4);
  struct ipoption_exchange x = {.records = (uintptr_t)buffer, .records_size = 8};
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0);
  CHECK(x.filled == 0 && x.events == (IPOPTION_EV_TOO_SMALL | IPOPTION_EV_MORE));
  x.records_size = sizeof(buffer);
  x.max_records = 2;
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0);
  CHECK(x.filled == 2 * size && x.events == IPOPTION_EV_MORE);

  struct ipoption_verdict list[] = {{record_at(0).id, IPOPTION_REINJECT, 0},
                                    {record_at(size).id, 0, 0}};
  x.verdicts = (uintptr_t)list;
  x.verdicts_size = sizeof(list);
  x.max_records = 0;
  FAILS(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x), EINVAL);
  EQUAL(arrivals()->count, 1);
  list[1].verdict = IPOPTION_REINJECT;
  x.reserved = 1;
  FAILS(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x), EINVAL);
  x.reserved = 0;
  x.flags = 2;
  FAILS(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x), EINVAL);
  x.flags = 0;
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0);
  CHECK(x.filled == 2 * size && x.late == 1 && x.events == 0);
  EQUAL(arrivals()->count, 1);
}

static void shutdown_call(void) {
  int fd = OPEN();
  queue(fd, 2);
  struct packet* held = take(fd);
  CHECK(read(fd, buffer, sizeof(buffer)) > 0 && fcntl(fd, F_SETFL, 0) == 0);
  pid_t sleeper = spawn();
  if (sleeper == 0) _exit(read(fd, buffer, sizeof(buffer)) != 0);
  usleep(50000);
  CHECK(ioctl(fd, IPOPTION_IOC_SHUTDOWN) == 0 && ioctl(fd, IPOPTION_IOC_SHUTDOWN) == 0);
  join(sleeper);

  reinject(fd, held);
  transmit(A, PACKET());
  EQUAL(arrivals()->count, 3);
  CHECK(stats(fd).seen == 2 && stats(fd).closed == 2 && stats(fd).late_verdicts == 1);
  CHECK(poll_for(fd, POLLIN, 0) & POLLHUP);
  EQUAL(read(fd, buffer, sizeof(buffer)), 0);
  struct ipoption_exchange x = {
      .records = (uintptr_t)buffer, .records_size = sizeof(buffer), .flags = IPOPTION_X_WAIT};
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0 && x.events == IPOPTION_EV_SHUTDOWN);
  FAILS(configure(fd, CONFIG()), ESHUTDOWN);
  FAILS(send_packet(fd, PACKET(), DEFAULT, 0), ESHUTDOWN);
}

static void privilege(void) {
  int fd = open_device();
  pid_t child = spawn();
  if (child == 0) {
    privilege_lose();
    FAILS(open(IPOPTION_DEVICE, O_RDWR), EPERM);
    CHECK(configure(fd, CONFIG()) == 0);
    transmit(A, PACKET());
    reinject(fd, take(fd));
    _exit(0);
  }
  join(child);
  EQUAL(arrivals()->count, 1);
}

const struct test abi_tests[] = {
    {"another ABI version is refused, and an unconfigured socket gets nothing", info_and_versions,
     V4},
    {"reserved fields and bad values are refused, and the rest reads back", configuration, V4},
    {"one read gives many records, with interface and time", records, BOTH},
    {"a short or bad buffer loses no record", short_buffers, V4},
    {"blocking calls end with a packet or a signal", blocking, V4},
    {"one write takes verdicts in any order, and stops before a bad one", verdicts, V4},
    {"a late verdict, or another socket's, is counted and ignored", late_verdicts, V4},
    {"an exchange gives verdicts and takes records", exchange, V4},
    {"shutdown releases packets, wakes readers and keeps the counters", shutdown_call, V4},
    {"opening needs the privilege, and later calls do not", privilege, V4},
    {0}};
