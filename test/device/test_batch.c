// New packets among the verdicts of an exchange.
#include "harness.h"

static void in_order(void) {
  int fd = OPEN();
  struct batch batch = {0};
  struct packet* expected[40];
  for (size_t i = 0; i < COUNT(expected); i++) {
    if (i % 2) {
      expected[i] = PACKET(.size = 20 + i * 29);
      batch_send(&batch, expected[i])->flags = IPOPTION_S_LANE(IPOPTION_LANES - i);
      continue;
    }
    transmit(A, PACKET());
    struct packet* held = take(fd);
    struct ipoption_verdict* verdict = batch_add(&batch, sizeof(*verdict));
    *verdict = (struct ipoption_verdict){held->record.id, IPOPTION_REINJECT, 0};
    expected[i] = forwarded(held);
  }
  EQUAL(batch_exchange(fd, &batch), 0);
  for (size_t i = 0; i < COUNT(expected); i++) SAME(await(B), expected[i]);
  CHECK(stats(fd).sent == 20 && stats(fd).reinjected == 20 && stats(fd).late_verdicts == 0);
}

// What one packet's route was must not stick to the next.
static void each_its_own_route(void) {
  struct batch batch = {0};
  struct packet *near = PACKET(), *back = PACKET(.to = HOST_A), *group = PACKET(.to = GROUP);
  struct packet* big = PACKET(.protocol = RSVP, .size = 5000);
  struct ipoption_batch_send* steered = batch_send(&batch, near);
  steered->flags = IPOPTION_S_NEXT_HOP;
  memcpy(steered->next_hop, address(GATEWAY), address_size());
  batch_send(&batch, near);
  batch_send(&batch, back);
  batch_send(&batch, group)->ifindex = link_index(A);
  batch_send(&batch, group)->ifindex = link_index(B);
  batch_send(&batch, big);
  EQUAL(batch_exchange(OPEN(), &batch), 0);
  EQUAL(await(B)->neighbour, 9);
  EQUAL(await(B)->neighbour, 2);
  SAME(await(A), back);
  SAME(await(A), group);
  SAME(await(B), group);
  SAME(defragment(arrivals()), big);
}

static void failures(void) {
  int fd = OPEN();
  struct batch batch = {0};
  struct packet* good = PACKET();
  struct ipoption_batch_send* unroutable = batch_send(&batch, PACKET(.to = FAR));
  struct ipoption_batch_send* cut = batch_send(&batch, packet_from(good->data, 10));
  struct ipoption_batch_send* linkless = batch_send(&batch, good);
  struct ipoption_batch_send* fine = batch_send(&batch, good);
  linkless->ifindex = 60000;
  EQUAL(batch_exchange(fd, &batch), IPOPTION_EV_UNSENT);
  EQUAL(unroutable->error, ENETUNREACH);
  EQUAL(cut->error, EBADMSG);
  EQUAL(linkless->error, ENODEV);
  EQUAL(fine->error, 0);
  SAME(await(B), good);
  CHECK(arrivals()->count == 0 && stats(fd).sent == 1);

  batch = (struct batch){0};
  struct ipoption_batch_send* late = batch_send(&batch, good);
  CHECK(ioctl(fd, IPOPTION_IOC_SHUTDOWN) == 0);
  EQUAL(batch_exchange(fd, &batch), IPOPTION_EV_UNSENT | IPOPTION_EV_SHUTDOWN);
  EQUAL(late->error, ESHUTDOWN);
}

static void malformed(void) {
  int fd = OPEN();
  struct batch batch = {0};
  struct ipoption_batch_send* send = batch_send(&batch, PACKET());
  FAILS(write(fd, batch.data, batch.size), EINVAL);
  send->head.id = 1;
  FAILS(batch_exchange(fd, &batch), EINVAL);
  send->head.id = 0;
  send->error = EAGAIN;
  FAILS(batch_exchange(fd, &batch), EINVAL);
  send->error = 0;
  while ((batch.size -= 8) > 0) FAILS(batch_exchange(fd, &batch), EINVAL);
  EQUAL(arrivals()->count + stats(fd).sent, 0);
}

// A send must not be given twice, so the caller has to learn how far the call got.
static void failed_call(void) {
  int fd = OPEN();
  struct batch batch = {0};
  struct packet* good = PACKET();
  transmit(A, PACKET());
  struct packet* held = take(fd);
  struct ipoption_verdict* late = batch_add(&batch, sizeof(*late));
  *late = (struct ipoption_verdict){held->record.id + 1000, IPOPTION_DROP, 0};
  batch_send(&batch, good);
  struct ipoption_batch_send* unroutable = batch_send(&batch, PACKET(.to = FAR));
  size_t applied = batch.size;
  struct ipoption_verdict* bad = batch_add(&batch, sizeof(*bad) + 8);
  *bad = (struct ipoption_verdict){held->record.id, IPOPTION_REINJECT, 8};
  batch_send(&batch, PACKET());

  struct ipoption_exchange exchange = {.verdicts = (uintptr_t)batch.data,
                                       .verdicts_size = (uint32_t)batch.size};
  FAILS(ioctl(fd, IPOPTION_IOC_EXCHANGE, &exchange), EBADMSG);
  EQUAL(exchange.filled, applied);
  EQUAL(exchange.late, 1);
  EQUAL(exchange.events, IPOPTION_EV_UNSENT);
  EQUAL(unroutable->error, ENETUNREACH);
  SAME(await(B), good);
  CHECK(arrivals()->count == 0 && stats(fd).pending == 1);
}

static void output_firewall(void) {
  firewall_enable();
  struct batch batch = {0};
  struct ipoption_batch_send* denied = batch_send(&batch, PACKET(.port = PORT_DENY_OUT));
  batch_send(&batch, PACKET());
  EQUAL(batch_exchange(OPEN(), &batch), IPOPTION_EV_UNSENT);
  CHECK(denied->error == EPERM || denied->error == EACCES);
  EQUAL(arrivals()->count, 1);
}

const struct test batch_tests[] = {
    {"batched sends: in order with the verdicts, whatever their lanes", in_order, BOTH},
    {"batched sends: each by its own route", each_its_own_route, BOTH},
    {"batched sends: a failure is noted, and the rest goes on", failures, BOTH},
    {"batched sends: malformed ones fail the call", malformed, V4},
    {"batched sends: a call that fails says how far it got", failed_call, V4},
    {"batched sends: the output firewall applies", output_firewall, BOTH},
    {0}};
