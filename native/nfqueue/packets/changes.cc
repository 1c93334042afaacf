#include "changes.h"

#include <netinet/in.h>
//
#include <linux/netfilter/nf_conntrack_common.h>

#include "../../../kernel/common/fragment.h"

namespace ipoption::nfqueue {
namespace {

uint32_t Sum(Bytes bytes, uint32_t sum) {
  for (size_t at = 0; at < bytes.size; at++) sum += bytes.data[at] << (at % 2 ? 0 : 8);
  while (sum >> 16) sum = (sum & 0xffff) + (sum >> 16);
  return sum;
}

// `field` must point into a packet that the caller may write to.
void Overwrite(Bytes field, Bytes value) {
  if (field.size == value.size)
    std::copy(value.begin(), value.end(), const_cast<uint8_t*>(field.data));
}

// Updates a checksum after the sum of the bytes that it covers has changed (RFC 1624).
void Adjust(Bytes checksum, uint32_t before, uint32_t after) {
  if (checksum.size < 2 || before == after) return;
  uint32_t sum = Sum({}, (0xffff ^ ipoption_get16(checksum.data)) + (0xffff ^ before) + after);
  Overwrite(checksum.First(2), BytesOf(htons(sum == 0xffff ? sum : ~sum)));
}

uint32_t Crc32c(Bytes bytes) {
  uint32_t crc = UINT32_MAX;
  for (uint8_t byte : bytes) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return htole32(~crc);
}

// Writes the destination of `tuple` into the packet's source (`end` 0) or destination (1).
void Restore(Bytes packet, int family, int end, const Tuple& tuple) {
  const Endpoints ends = EndpointsOf(packet, family);
  const uint8_t protocol = ends.protocol;
  auto covered = [&] {  // ICMP for IPv4 has no pseudo-header
    return Sum(ends.port[end], protocol == IPPROTO_ICMP ? 0 : Sum(ends.address[end], 0));
  };
  const uint32_t address = Sum(ends.address[end], 0), before = covered();
  Overwrite(ends.address[end], tuple.destination);
  Overwrite(ends.port[end], tuple.destination_port);
  if (family == 4) Adjust(packet.From(10), address, Sum(ends.address[end], 0));

  const bool icmp = ipoption_is_icmp(protocol);
  Bytes checksum = ends.transport.From(protocol == IPPROTO_TCP ? 16 : icmp ? 2 : 6);
  if (protocol == IPPROTO_SCTP) {
    Overwrite(ends.transport.From(8).First(4), Buffer(4));
    Overwrite(ends.transport.From(8).First(4), BytesOf(Crc32c(ends.transport)));
  } else if (protocol == IPPROTO_UDP ? checksum.As<uint16_t>()
                                     : ipoption_has_ports(protocol) || icmp) {
    Adjust(checksum, before, covered());
  }
}

}  // namespace

ipoption_class Inspect(Bytes packet, int family) {
  ipoption_class cls = {};
  ipoption_inspect(packet.data, packet.size, family, &cls);
  return cls;
}

ipoption_flow FlowOf(Bytes packet, int family) {
  const ipoption_class cls = Inspect(packet, family);
  return ipoption_flow_of(packet.data, packet.size, family, &cls);
}

Endpoints EndpointsOf(Bytes packet, int family) {
  const ipoption_class cls = Inspect(packet, family);
  const Bytes both = family == 4 ? packet.From(12).First(8) : packet.From(8).First(32);
  Endpoints ends = {
      {both.First(both.size / 2), both.From(both.size / 2)}, {}, {}, {}, cls.protocol};
  if (cls.flags & IPOPTION_C_LATER) return ends;
  const Bytes transport = ends.transport = packet.From(cls.transport_at);
  if (ipoption_is_icmp_error(cls.protocol, transport.As<uint8_t>())) {
    if (transport.From(8).size >= (family == 4 ? 20 : 40)) ends.quoted = transport.From(8);
  } else if (ipoption_has_ports(cls.protocol) || ipoption_is_icmp(cls.protocol)) {
    for (int end : {0, 1})
      ends.port[end] = transport.From(ipoption_is_icmp(cls.protocol) ? 4 : 2 * end).First(2);
  }
  return ends;
}

void Untranslate(Buffer& packet, int family, const Connection& connection) {
  const Endpoints ends = EndpointsOf(packet, family);
  // NAT in PREROUTING keeps the source, which so tells the direction. A quote has it reversed.
  const int source = ends.quoted.size > 0;
  const Endpoints own = source ? EndpointsOf(ends.quoted, family) : ends;
  auto same = [](Bytes one, Bytes other) {
    return std::equal(one.begin(), one.end(), other.begin(), other.end());
  };
  const bool original = same(own.address[source], connection.original.source) &&
                        (!ipoption_has_ports(own.protocol) ||
                         same(own.port[source], connection.original.source_port));
  if (!(connection.status & (original ? IPS_DST_NAT : IPS_SRC_NAT))) return;

  const Tuple& tuple = original ? connection.original : connection.reply;
  Restore(packet, family, 1, tuple);
  if (!ends.quoted.size) return;
  const uint32_t before = Sum(ends.quoted, 0);
  Restore(ends.quoted, family, 0, tuple);
  Adjust(ends.transport.From(2), before, Sum(ends.quoted, 0));
}

uint64_t HashOfOptions(Bytes packet, int family) {
  if (family == 4) {
    return Hash(packet.First(ipoption_options_end(packet.data, 4)).From(20),
                ipoption_get16(packet.data + 6) & (IPOPTION_MORE4 | IPOPTION_OFFSET4));
  }
  ipoption_chain repeated, last = ipoption_chain_walk(packet.data, packet.size, &repeated);
  if (packet.data[last.next_at] == IPOPTION_PROTO_FRAGMENT) last.at += IPOPTION_FRAGMENT_HEADER;
  return Hash(packet.First(last.at).From(40), packet.data[6]);
}

bool HasTransportHeader(Bytes packet, int family) {
  ipoption_class cls = Inspect(packet, family);
  if (cls.flags & IPOPTION_C_FRAGMENT) return true;
  Bytes transport = packet.From(cls.transport_at);
  switch (cls.protocol) {
    case IPPROTO_TCP: {
      size_t size = 4 * (transport.From(12).As<uint8_t>() >> 4);
      return size >= 20 && size <= transport.size;
    }
    case IPPROTO_SCTP:
    case IPPROTO_AH:
      return transport.size >= 12;
    case IPPROTO_UDP:
    case IPPROTO_ICMP:
    case IPPROTO_ICMPV6:
    case IPPROTO_ESP:
      return transport.size >= 8;
    case IPPROTO_GRE:
      return transport.size >= 4;
    default:
      return true;
  }
}

// An unfinished checksum is recognised by holding the sum of the pseudo-header. If a finished one
// happens to have that value, computing it again does no harm.
void FinishChecksums(Buffer& packet, int family, int direction, const ipoption_class& cls) {
  if (family == 4 && direction == IPOPTION_IN &&
      ipoption_options_end(packet.data(), 4) <= packet.size()) {
    ipoption_header_checksum(packet.data());
  }
  if (cls.flags & IPOPTION_C_FRAGMENT) return;
  if (cls.protocol != IPPROTO_TCP && cls.protocol != IPPROTO_UDP) return;
  Bytes transport = Bytes(packet).From(cls.transport_at);
  size_t field_at = cls.protocol == IPPROTO_TCP ? 16 : 6;
  if (transport.size < field_at + 2) return;

  // With a source route under way, the pseudo-header has the route's last address.
  auto [source, destination] = EndpointsOf(packet, family).address;
  if (const uint8_t* route = &packet[cls.route_at];
      cls.route_at && route[1] >= 7 && route[2] <= route[1]) {
    destination = {route + route[1] - 4, 4};
  }
  uint32_t pseudo = Sum(source, cls.protocol + transport.size);
  uint8_t* field = &packet[cls.transport_at + field_at];
  if (ipoption_get16(field) != Sum(destination, pseudo)) return;
  uint32_t checksum = ~Sum(transport, 0) & 0xffff;
  ipoption_put16(field, checksum || cls.protocol == IPPROTO_TCP ? checksum : 0xffff);
}

}  // namespace ipoption::nfqueue
