// Reads and rewrites packet headers, for replacements, re-entry and copies. Makes no system call.
#pragma once

#include "../../../kernel/common/flow.h"
#include "../netlink/parse.h"

namespace ipoption::nfqueue {

// Every function here needs a packet with a whole fixed header.
ipoption_class Inspect(Bytes packet, int family);
ipoption_flow FlowOf(Bytes packet, int family);

// The fields of a packet that NAT changes. Index 0 is the source, and 1 the destination.
struct Endpoints {
  Bytes address[2];
  Bytes port[2];  // empty if the protocol has none; in ICMP, both are the id
  Bytes transport;
  Bytes quoted;  // the packet that an ICMP error quotes
  uint8_t protocol = 0;
};

Endpoints EndpointsOf(Bytes packet, int family);
// Takes back what NAT has done to a packet of this connection in PREROUTING.
void Untranslate(Buffer& packet, int family, const Connection& connection);

// Recent kernels take a replacement only if its IP options, extension headers and fragment offset
// are the original's, and if the header of a well-known transport protocol is whole.
uint64_t HashOfOptions(Bytes packet, int family);
bool HasTransportHeader(Bytes packet, int family);

// NFLOG copies a packet as it is inside the kernel: with a TCP or UDP checksum that is left for
// the hardware to finish, and, on its way in, with options written after the header checksum.
void FinishChecksums(Buffer& packet, int family, int direction, const ipoption_class& cls);

}  // namespace ipoption::nfqueue
