// Finds out with a test packet which replacements the kernel takes. Vendors backport its checks, so
// the kernel's version does not tell.
#pragma once

#include "../netlink/queue.h"
#include "turns.h"

namespace ipoption::nfqueue {

// Sends a datagram over the loopback link, and has the turn's hook put it into `queue`. If it does
// not get there, `features` stay as they are.
void TryReplacements(Turns& turns, Turn& turn, Queue& queue, Features& features);

}  // namespace ipoption::nfqueue
