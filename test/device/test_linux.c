// What the other tests take for granted of the wires on Linux.
#define _GNU_SOURCE
#include "harness.h"

#ifdef __linux__
#include <linux/sockios.h>
#include <sched.h>

static int cpus_of(pid_t process) {
  cpu_set_t cpus;
  CHECK(sched_getaffinity(process, sizeof(cpus), &cpus) == 0);
  return CPU_COUNT(&cpus);
}

static void one_cpu(void) {
  int all = cpus_of(getppid());
  EQUAL(cpus_of(0), 1);
  pid_t child = spawn();
  if (child == 0) _exit(cpus_of(0) != all);
  join(child);
}

// A slow link keeps frames on their sender's account, as a backlog does.
static void full_send_buffer(void) {
  int fd = OPEN(.flags = IPOPTION_F_COPY), least = 0;
  CHECK(setsockopt(wire_fd(A), SOL_SOCKET, SO_SNDBUF, &least, sizeof(least)) == 0);
  pid_t child = spawn();
  if (child == 0) {
    CHECK(setns(ioctl(wire_fd(A), SIOCGSKNS), CLONE_NEWNET) == 0);
    _exit(system("tc qdisc add dev far0 root tbf rate 200kbit burst 1600 limit 100kb") != 0);
  }
  join(child);
  for (int i = 0; i < 20; i++) transmit(A, PACKET(.size = 1000));
  EVENTUALLY(stats(fd).seen == 20);
}
#endif

const struct test linux_tests[] = {
#ifdef __linux__
    {"wires: a test stays on one CPU, and its children do not", one_cpu, V4},
    {"wires: a full send buffer is waited for", full_send_buffer, V4 | OWN_NETWORK},
#endif
    {0}};
