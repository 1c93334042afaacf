// Finds out with a packet which replacements the kernel takes. Vendors backport the checks, so its
// version does not tell.
#pragma once

#include "../netlink/queue.h"
#include "turns.h"

namespace ipoption::nfqueue {

// Sends a datagram over the loopback link, and has the turn's hook put it into `queue`. If it does
// not get there, `features` stay as they are.
void TryReplacements(Turns& turns, Turn& turn, Queue& queue, Features& features);

}  // namespace ipoption::nfqueue
