// Looks at the bytes of packets that are changed, by the reader or on the way to it. Makes no
// system call.
#pragma once

#include "../../../kernel/common/flow.h"
#include "../netlink/parse.h"

namespace ipoption::nfqueue {

// Each of these is for a packet with a whole fixed header.
ipoption_class Inspect(Bytes packet, int family);
ipoption_flow FlowOf(Bytes packet, int family);

// The fields that NAT changes: those of the source, and then of the destination.
struct Ends {
  Bytes address[2];
  Bytes port[2];  // none, or in ICMP the id
  Bytes transport;
  Bytes quoted;  // by an ICMP error
  uint8_t protocol = 0;
};

Ends EndsOf(Bytes packet, int family);
// Takes back what NAT has done to a packet of this connection in PREROUTING.
void Untranslate(Buffer& packet, int family, const Connection& connection);

// What recent kernels ask of a replacement. It must keep this hash of the original's IP options,
// extension headers and place among fragments, and not cut the header of a well-known protocol.
uint64_t FixedHeaders(Bytes packet, int family);
bool HasTransportHeader(Bytes packet, int family);

// NFLOG copies a packet as it is inside the kernel: with a TCP or UDP checksum that is left for
// the hardware to finish, and, on its way in, with options written after the header checksum.
void FinishChecksums(Buffer& packet, int family, int direction, const ipoption_class& cls);

}  // namespace ipoption::nfqueue
