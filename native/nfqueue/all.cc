// What the addon and the guardian share, as one translation unit. Most of the time to compile each
// file goes to the standard library's headers, and the work for each packet can be inlined this
// way.
#include <net/if.h>
#include <netinet/in.h>
// Those two must precede the kernel's headers.
#include "netlink/ipsec.cc"
#include "netlink/links.cc"
#include "netlink/nftables.cc"
#include "netlink/parse.cc"
#include "netlink/queue.cc"
#include "packets/changes.cc"
#include "packets/connections.cc"
#include "packets/custody.cc"
#include "packets/fragments.cc"
#include "packets/ledger.cc"
#include "packets/output.cc"
#include "packets/pcb.cc"
#include "packets/pcb_fragments.cc"
#include "packets/pcb_verdicts.cc"
#include "packets/reception.cc"
#include "packets/reentry.cc"
#include "packets/repeats.cc"
#include "packets/transit.cc"
#include "process/line.cc"
#include "process/privilege.cc"
#include "rules/features.cc"
#include "rules/rules.cc"
