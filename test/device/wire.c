// The hosts on the far ends of the wires.
#include <net/if.h>

#include "harness.h"

enum { ETHER_SIZE = 14, MARKER = 253, PROBE = 254 };

uint32_t link_index(enum wire wire) {
  uint32_t index = if_nametoindex(LINK_NAME(wire));
  CHECK(index);
  return index;
}

static void frame_write(enum wire wire, const struct packet* packet, uint8_t to_wire, uint8_t to) {
  uint8_t frame[FRAME_MAX] = {2, 0, 0, 0, to_wire, to, 2, 0, 0, 0, (uint8_t)wire, 2, 0x08, 0x00};
  const uint8_t* destination = packet->data + (family == 4 ? 16 : 24);
  CHECK(packet->length <= sizeof(frame) - ETHER_SIZE);
  if (family == 6) memcpy(frame + 12, "\x86\xdd", 2);
  if (family == 4 && destination[0] >> 4 == 14) {
    memcpy(frame, (uint8_t[]){1, 0, 0x5e, destination[1] & 0x7f, destination[2], destination[3]},
           6);
  } else if (family == 6 && destination[0] == 0xff) {
    frame[0] = frame[1] = 0x33;
    memcpy(frame + 2, destination + 12, 4);
  }
  memcpy(frame + ETHER_SIZE, packet->data, packet->length);
  wire_write(wire, frame, ETHER_SIZE + packet->length);
}

void transmit(enum wire wire, const struct packet* packet) { frame_write(wire, packet, wire, 1); }

void transmit_to_host(const struct packet* packet) { frame_write(A, packet, B, 2); }

void transmit_all(const struct packets* packets) {
  for (size_t i = 0; i < packets->count; i++) transmit(A, packets->item[i]);
}

// Points the packet into the frame. Leaves out the other family, and what a router says unasked.
static bool wire_parse(const uint8_t* frame, size_t size, struct packet* packet) {
  if (size < ETHER_SIZE + 20 || memcmp(frame + 12, family == 4 ? "\x08\x00" : "\x86\xdd", 2))
    return false;
  *packet = (struct packet){
      .neighbour = frame[5], .length = size - ETHER_SIZE, .data = (uint8_t*)frame + ETHER_SIZE};
  int protocol = protocol_of(packet), type = packet->data[payload_at(packet)];
  return protocol != IGMP && !(protocol == ICMP6 && type >= 130 && type != 137);
}

struct packet* await(enum wire wire) {
  for (;;) {
    uint8_t frame[FRAME_MAX];
    struct packet view;
    size_t size = wire_read(wire, frame);
    if (!size) {
      CHECK(poll_for(wire_fd(wire), POLLIN, PATIENCE_MS));
    } else if (wire_parse(frame, size, &view)) {
      struct packet* packet = packet_from(view.data, view.length);
      packet->neighbour = view.neighbour;
      return packet;
    }
  }
}

// Sends a packet through the router to a wire. It has no options, so no socket delays it.
static void transmit_toward(enum wire wire, int protocol) {
  transmit(wire == A ? B : A,
           PACKET(.from = wire == A ? HOST_B : HOST_A, .to = wire == A ? HOST_A : HOST_B,
                  .options = NO_OPTIONS, .protocol = protocol));
}

bool probe_reaches(enum wire wire) {
  uint8_t frame[FRAME_MAX];
  struct packet view;
  transmit_toward(wire, PROBE);
  for (size_t size; (size = wire_read(wire, frame));)
    if (wire_parse(frame, size, &view) && protocol_of(&view) == PROBE) return true;
  return false;
}

// The marker comes out behind all that went before.
static struct packets* collect(enum wire wire) {
  struct packets* list = scratch(sizeof(*list));
  transmit_toward(wire, MARKER);
  for (struct packet* packet; protocol_of(packet = await(wire)) != MARKER;) {
    CHECK(list->count < COUNT(list->item));
    list->item[list->count++] = packet;
  }
  return list;
}

void settle(struct packets** on_a, struct packets** on_b) {
  struct packets* b = collect(B);
  struct packets* a = collect(A);
  if (on_a) *on_a = a;
  if (on_b) *on_b = b;
}

struct packets* arrivals(void) {
  struct packets *on_a, *on_b;
  settle(&on_a, &on_b);
  EQUAL(on_a->count, 0);
  return on_b;
}
