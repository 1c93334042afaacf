// What becomes of a packet that nobody decides. Each cause is tried with both fallbacks.
#include "harness.h"

#define FOR_BOTH_FALLBACKS(flags) \
  for (uint32_t flags = 0; flags <= IPOPTION_F_FALLBACK_DROP; flags += IPOPTION_F_FALLBACK_DROP)

static void queue_full(void) {
  FOR_BOTH_FALLBACKS(flags) {
    int fd = OPEN(.flags = flags, .queue_bytes = 16384);
    for (int i = 0; i < 60; i++) transmit(A, PACKET(.size = 500));
    size_t passed = arrivals()->count;
    struct ipoption_stats s = stats(fd);
    CHECK(s.pending > 0 && s.queue_full > 0 && s.pending + s.queue_full == 60);
    CHECK(s.pending_bytes >= s.pending * 500 && s.pending_bytes <= 16384);
    EQUAL(passed, flags ? 0 : s.queue_full);
    release(fd);
    EQUAL(arrivals()->count, flags ? 0 : s.pending);
  }
}

static void rate_limit(void) {
  FOR_BOTH_FALLBACKS(flags) {
    int fd = OPEN(.flags = flags, .rate = 1, .burst = 5);
    uint64_t start = now_ms();
    for (int i = 0; i < 50; i++) transmit(A, PACKET());
    size_t passed = arrivals()->count;
    struct ipoption_stats s = stats(fd);
    CHECK(s.pending >= 5 && s.pending <= 6 + (now_ms() - start) / 1000);
    EQUAL(s.rate_limited, 50 - s.pending);
    EQUAL(passed, flags ? 0 : s.rate_limited);

    CHECK(configure(fd, CONFIG(.flags = flags, .rate = 1000, .burst = 1)) == 0);
    for (uint64_t more = 1; more <= 3; more++) {
      usleep(5000);
      transmit(A, PACKET());
      EVENTUALLY(stats(fd).pending == s.pending + more);
    }
    release(fd);
    arrivals();
  }
}

static void timeout(void) {
  FOR_BOTH_FALLBACKS(flags) {
    int fd = OPEN(.flags = flags);
    struct packet *read = PACKET(), *unread = PACKET();
    uint64_t start = now_ms();
    transmit(A, read);
    transmit(A, unread);
    struct packet* held = take(fd);
    // The new time also holds for what is waiting.
    CHECK(configure(fd, CONFIG(.flags = flags, .hold_ms = 200)) == 0);
    EVENTUALLY(stats(fd).expired == 2);
    EQUAL(stats(fd).expired_id, held->record.id + 1);
    CHECK(now_ms() - start >= 190 && now_ms() - start < PATIENCE_MS);
    if (!flags) {
      SAME(await(B), forwarded(read));
      SAME(await(B), forwarded(unread));
    }
    reinject(fd, held);
    EQUAL(arrivals()->count, 0);
    EQUAL(stats(fd).late_verdicts, 1);
    EQUAL(poll_for(fd, POLLIN, 0), 0);
    release(fd);
  }
}

static void expiry_event(void) {
  int fd = OPEN(.flags = IPOPTION_F_WAKE_EXPIRED, .hold_ms = 1);
  uint64_t buffer[64];
  struct ipoption_exchange x = {
      .records = (uintptr_t)buffer, .records_size = sizeof(buffer), .flags = IPOPTION_X_WAIT};
  transmit(A, PACKET());
  await(B);
  EQUAL(poll_for(fd, POLLIN, PATIENCE_MS), POLLIN);
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0);
  CHECK(x.filled == 0 && x.events == IPOPTION_EV_EXPIRED);
  EQUAL(poll_for(fd, POLLIN, 0), 0);
  x.flags = 0;
  CHECK(ioctl(fd, IPOPTION_IOC_EXCHANGE, &x) == 0 && x.events == 0);
}

static void copies_do_not_expire(void) {
  int copier = OPEN(.flags = IPOPTION_F_COPY, .hold_ms = 1);
  OPEN(.hold_ms = 100);
  transmit(A, PACKET());
  await(B);
  CHECK(take_if_any(copier));
}

static void reader_death(void) {
  FOR_BOTH_FALLBACKS(flags) {
    int ready[2];
    char byte;
    CHECK(pipe(ready) == 0);
    track(ready[0]);
    struct packet* sent[] = {PACKET(), PACKET(), PACKET()};
    pid_t reader = spawn();
    if (reader == 0) {
      int fd = OPEN(.flags = flags);
      for (size_t i = 0; i < COUNT(sent); i++) transmit(A, sent[i]);
      take(fd);
      EVENTUALLY(stats(fd).pending == COUNT(sent));
      CHECK(write(ready[1], "", 1) == 1);
      pause();
    }
    close(ready[1]);
    EQUAL(read(ready[0], &byte, 1), 1);
    EQUAL(arrivals()->count, 0);
    kill_child(reader);
    for (size_t i = 0; !flags && i < COUNT(sent); i++) SAME(await(B), forwarded(sent[i]));
    EQUAL(arrivals()->count, 0);
  }
}

const struct test fallback_tests[] = {
    {"fallback: a full queue", queue_full, BOTH},
    {"fallback: the rate limit", rate_limit, BOTH},
    {"fallback: the time for a verdict runs out", timeout, BOTH},
    {"an expiry wakes a reader that asked for it, once", expiry_event, V4},
    {"a copy waits for its reader without a time limit", copies_do_not_expire, V4},
    {"fallback: the reader is killed", reader_death, BOTH},
    {0}};
