// The conformance program of /dev/ipoption, for Linux and FreeBSD. It prints TAP.
//
//   conformance [WORDS]   runs the tests whose names contain WORDS, as root, with the module loaded
//
// IPOPTION_KO names the module's file, for the tests that unload it. IPOPTION_ROUNDS multiplies
// the length of the stress tests.
#include <setjmp.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <time.h>

#include "harness.h"

enum { TEST_SECONDS = 600, TRACKED_MAX = 256 };
enum outcome { PASSED, FAILED, SKIPPED };

struct run {
  const struct test* test;
  int family;
};

// Shared with the processes that run the tests.
static struct progress {
  size_t next, failures;
  char message[2048];
} * progress;

int family = 4, rounds = 1;

static struct run runs[512];
static size_t run_count;
static jmp_buf test_exit;
static pid_t test_process;
static int tracked[TRACKED_MAX];
static pid_t children[TRACKED_MAX];
static size_t tracked_count, child_count;
static struct block {
  struct block* next;
  uint64_t data[];
} * blocks;

uint64_t now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

void fail(const char* file, int line, const char* format, ...) {
  // The first failure counts: a child's comes before its parent notices.
  if (!progress->message[0]) {
    const char* slash = strrchr(file, '/');
    int used = sprintf(progress->message, "%s:%d: ", slash ? slash + 1 : file, line);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(progress->message + used, sizeof(progress->message) - used, format, arguments);
    va_end(arguments);
  }
  if (getpid() != test_process) _exit(1);
  longjmp(test_exit, FAILED);
}

void skip(const char* reason) {
  snprintf(progress->message, sizeof(progress->message), "%s", reason);
  longjmp(test_exit, SKIPPED);
}

void* scratch(size_t size) {
  struct block* block = calloc(1, sizeof(*block) + size);
  CHECK(block);
  block->next = blocks;
  blocks = block;
  return block->data;
}

int track(int fd) {
  CHECK(fd >= 0 && tracked_count < TRACKED_MAX);
  return tracked[tracked_count++] = fd;
}

void release(int fd) {
  for (size_t i = 0; i < tracked_count; i++)
    if (tracked[i] == fd) tracked[i] = tracked[--tracked_count];
  close(fd);
}

pid_t spawn(void) {
  pid_t child = fork();
  CHECK(child >= 0 && child_count < TRACKED_MAX);
  if (child) {
    children[child_count++] = child;
  } else {
    child_count = 0;
    alarm(TEST_SECONDS * rounds);
  }
  return child;
}

static int reap(pid_t child) {
  int status = -1;
  for (size_t i = 0; i < child_count; i++)
    if (children[i] == child) children[i] = children[--child_count];
  waitpid(child, &status, 0);
  return status;
}

void join(pid_t child) { EQUAL(reap(child), 0); }

void kill_child(pid_t child) {
  kill(child, SIGKILL);
  reap(child);
}

static void report(enum outcome outcome) {
  const struct run* run = &runs[progress->next++];
  printf("%s %zu - %s%s", outcome == FAILED ? "not ok" : "ok", progress->next,
         run->family == 6 ? "IPv6: " : "", run->test->name);
  if (outcome == PASSED)
    printf("\n");
  else
    printf(outcome == SKIPPED ? " # SKIP %s\n" : "\n# %s\n", progress->message);
  fflush(stdout);
  progress->failures += outcome == FAILED;
  progress->message[0] = 0;
}

static enum outcome attempt(const struct run* run) {
  switch (setjmp(test_exit)) {
    case FAILED:
      return FAILED;
    case SKIPPED:
      return SKIPPED;
  }
  test_process = getpid();
  family = run->family;
  alarm(TEST_SECONDS * rounds);
  run->test->run();
  if (!(run->test->flags & (OWN_NETWORK | NO_NETWORK))) {
    // The next test is to find the wires empty.
    while (child_count) kill_child(children[0]);
    while (tracked_count) release(tracked[0]);
    settle(NULL, NULL);
  }
  return PASSED;
}

static void clean_up(void) {
  while (child_count) kill_child(children[0]);
  while (tracked_count) release(tracked[0]);
  while (blocks) {
    struct block* next = blocks->next;
    free(blocks);
    blocks = next;
  }
}

// Building a network is slow, so one serves until a test wants its own or leaves it in doubt.
static _Noreturn void run_some(void) {
  const int alone = OWN_NETWORK | NO_NETWORK;
  if (!(runs[progress->next].test->flags & NO_NETWORK)) network_enter();
  for (;;) {
    const struct run* run = &runs[progress->next];
    enum outcome outcome = attempt(run);
    clean_up();
    report(outcome);
    if (outcome == FAILED || progress->next == run_count ||
        ((run[0].test->flags | run[1].test->flags) & alone))
      _exit(0);
  }
}

static void choose(const char* words) {
  static const struct test* const files[] = {
      abi_tests,      filter_tests,   transit_tests, fallback_tests,         local_tests,
      fragment_tests, send_tests,     listen_tests,  membership_tests,       ifname_tests,
      batch_tests,    lifetime_tests, freebsd_tests, freebsd_fragment_tests, freebsd_router_tests,
      linux_tests,    stress_tests};
  for (size_t i = 0; i < COUNT(files); i++)
    for (const struct test* test = files[i]; test->name; test++) {
      if (!strstr(test->name, words)) continue;
      if (test->flags & V4) runs[run_count++] = (struct run){test, 4};
      if (test->flags & V6) runs[run_count++] = (struct run){test, 6};
    }
}

int main(int argc, char** argv) {
  const char* multiplier = getenv("IPOPTION_ROUNDS");
  if (multiplier) rounds = atoi(multiplier);
  choose(argc > 1 ? argv[1] : "");
  progress = mmap(NULL, sizeof(*progress), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANON, -1, 0);
  const char* trouble = NULL;
  if (argc > 2 || rounds < 1)
    trouble = "usage: [IPOPTION_ROUNDS=N] conformance [WORDS]";
  else if (!run_count)
    trouble = "no test has these words in its name";
  else if (geteuid() != 0)
    trouble = "this needs root";
  else if (access(IPOPTION_DEVICE, F_OK) != 0)
    trouble = "the module is not loaded";
  else if (progress == MAP_FAILED)
    trouble = "out of memory";
  if (trouble) {
    printf("Bail out! %s\n", trouble);
    return 2;
  }

  printf("TAP version 13\n1..%zu\n", run_count);
  fflush(stdout);
  while (progress->next < run_count) {
    pid_t child = fork();
    if (child == 0) run_some();
    int status = child < 0 ? -1 : reap(child);
    if (status == 0 || progress->next == run_count) continue;
    if (!progress->message[0]) sprintf(progress->message, "ended with wait status %d", status);
    report(FAILED);
  }
  printf("# %zu tests, %zu failed\n", run_count, progress->failures);
  return progress->failures != 0;
}
