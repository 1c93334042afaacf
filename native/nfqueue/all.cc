// The files that the addon and the guardian share, as one translation unit. The standard library's
// headers are then compiled once, and the work for each packet can be inlined across files.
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
#include "packets/departures.cc"
#include "packets/dummy_sockets.cc"
#include "packets/fragments.cc"
#include "packets/ledger.cc"
#include "packets/output.cc"
#include "packets/pipeline.cc"
#include "packets/pipeline_fragments.cc"
#include "packets/pipeline_verdicts.cc"
#include "packets/reentry.cc"
#include "packets/revisits.cc"
#include "packets/transit.cc"
#include "process/line.cc"
#include "process/privilege.cc"
#include "rules/features.cc"
#include "rules/rules.cc"
