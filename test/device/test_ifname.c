// IFNAME: a socket that is bound to a link by its name.
#include "harness.h"

static struct ipoption_config named(const char* name, const char* group) {
  struct ipoption_config config = CONFIG(.flags = IPOPTION_F_IFNAME, .group = group);
  strcpy(config.ifname, name);
  return config;
}

// A link may have to go down for a new name, and then needs a moment.
static void rename_a(const char* from, const char* to) {
  link_rename(from, to);
  EVENTUALLY(probe_reaches(B));
}

static bool sees_a(int fd) {
  uint64_t before = stats(fd).seen;
  transmit(A, PACKET());
  transmit(A, PACKET(.options = NO_OPTIONS, .protocol = TCP));
  while (protocol_of(await(B)) != TCP) continue;
  return stats(fd).seen > before;
}

static void one_link(void) {
  int fd = open_with(named("rb", NULL));
  struct ipoption_config got, wanted = named("ra", NULL);
  CHECK(!sees_a(fd));
  CHECK(configure(fd, wanted) == 0 && sees_a(fd));
  EQUAL(take(fd)->record.ifindex, link_index(A));
  CHECK(ioctl(fd, IPOPTION_IOC_GET_CONFIG, &got) == 0 && !memcmp(&got, &wanted, sizeof(got)));
  FAILS(configure(fd, named("absent", NULL)), ENODEV);
  CHECK(sees_a(fd));
}

static void refused(void) {
  int fd = open_device();
  struct ipoption_config both = named("ra", NULL), unflagged = both, endless = both;
  both.ifindex = link_index(A);
  unflagged.flags &= ~IPOPTION_F_IFNAME;
  memset(endless.ifname, 'a', sizeof(endless.ifname));
  FAILS(configure(fd, both), EINVAL);
  FAILS(configure(fd, unflagged), EINVAL);
  FAILS(configure(fd, endless), EINVAL);
  FAILS(configure(fd, named("", NULL)), EINVAL);
  FAILS(configure(fd, named("absent", NULL)), ENODEV);
}

static void group(void) {
  open_with(named("ra", "named"));
  open_with(named("ra", "named"));
  FAILS(configure(open_device(), named("rb", "named")), EBUSY);
  FAILS(configure(open_device(), CONFIG(.group = "named")), EBUSY);
}

static void follows(void) {
  link_add("rc");
  int fd = open_with(named("rc", NULL));
  link_delete("rc");
  CHECK(!sees_a(fd));
  // The name is not new, so it needs no link.
  CHECK(configure(fd, named("rc", NULL)) == 0 && !sees_a(fd));
  rename_a("ra", "rc");
  CHECK(sees_a(fd));

  rename_a("rc", "rd");
  CHECK(sees_a(fd));
  CHECK(configure(fd, named("rc", NULL)) == 0 && sees_a(fd));
  link_add("rc");
  CHECK(!sees_a(fd));
}

const struct test ifname_tests[] = {
    {"link names: only that link's packets", one_link, BOTH},
    {"link names: bad ones are refused", refused, V4},
    {"link names: a group agrees on one", group, V4},
    {"link names: the socket stays with its link until another has the name", follows,
     BOTH | OWN_NETWORK},
    {0}};
