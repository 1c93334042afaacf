// Netfilter's netlink messages.
#pragma once

#include <endian.h>
#include <linux/netfilter/nfnetlink.h>

#include "../system.h"
#include "parse.h"

namespace ipoption::nfqueue {

// `family` is 4, 6, or 0 for none.
inline Buffer NetfilterMessage(int subsystem, int type, uint16_t flags, int family,
                               uint16_t resource, const Attributes& attributes) {
  nfgenmsg header = {};
  header.nfgen_family = family ? AddressFamily(family) : AF_UNSPEC;
  header.res_id = htobe16(resource);
  Buffer out;
  AppendMessage(out, subsystem << 8 | type, flags, BytesOf(header), attributes);
  return out;
}

}  // namespace ipoption::nfqueue
