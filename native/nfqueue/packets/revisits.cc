#include "revisits.h"

#include <linux/netfilter/nfnetlink.h>
#include <linux/netlink.h>

namespace ipoption::nfqueue {
namespace {

// More packets than the default queueBytes can hold.
constexpr size_t kRingSize = 16384;

// A new hook works before it is announced. Its table is announced at most this much earlier.
constexpr uint64_t kAnnouncementLead = kSecond;

}  // namespace

Status Revisits::Open() {
  if (Status status = ruleset_news_.Open(NETLINK_NETFILTER); !status.ok()) return status;
  // Only the fact of a change matters, and an overflow of the buffer tells that too.
  SetBuffer(ruleset_news_.fd(), SO_RCVBUF, 0);
  return ruleset_news_.Subscribe(NFNLGRP_NFTABLES);
}

void Revisits::Remember(uint64_t fingerprint) {
  if (ring_.size() < kRingSize) return ring_.push_back(fingerprint);
  ring_[next_] = fingerprint;
  next_ = (next_ + 1) % kRingSize;
}

void Revisits::NewBatch(uint64_t wall_ns) {
  looked_ = false;
  // The clock can be set back.
  newest_ns_ = std::min(newest_ns_, wall_ns);
  changed_by_ns_ = std::min(changed_by_ns_, wall_ns);
}

uint64_t Revisits::ChangedBy() {
  bool changed = false;
  if (!ruleset_news_.ReadNotifications([&](const Message&) { changed = true; }) || changed) {
    changed_by_ns_ = Now(CLOCK_REALTIME);
  }
  return changed_by_ns_;
}

bool Revisits::IsRevisit(uint64_t fingerprint, uint64_t time_ns, bool twice) {
  if (!time_ns) return false;
  if (time_ns > newest_ns_) {
    newest_ns_ = time_ns;
    return false;
  }

  // Two packets can be alike to the microsecond, so a revisit also needs a cause: a new hook.
  if (!std::exchange(looked_, true)) ChangedBy();
  if (!twice && time_ns > changed_by_ns_ + kAnnouncementLead) return false;

  // Packets return in the order in which they left.
  auto from = ring_.begin() + last_found_;
  auto found = std::find(from, ring_.end(), fingerprint);
  if (found == ring_.end() && (found = std::find(ring_.begin(), from, fingerprint)) == from) {
    return false;
  }
  last_found_ = found - ring_.begin();
  return true;
}

}  // namespace ipoption::nfqueue
