// The kernel's list of the namespace's NFQUEUEs, ours and other programs'.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "../system.h"

namespace ipoption::nfqueue {

class QueueList {
 public:
  struct Foreign {  // other programs' queues, taken together
    bool bound = false;
    bool waiting = false;
    uint64_t packets = 0;  // all that they have ever queued
  };

  Status Open();
  // The list is cached until the next call of this.
  void NewRound() { rows_.reset(); }

  // The id of the newest packet that this queue has had. Only root can read it.
  std::optional<uint32_t> LastId(uint16_t number);
  Foreign ReadForeign();

  std::set<uint16_t> ours;

 private:
  struct Row {
    uint32_t waiting, last_id;
  };

  const std::map<uint16_t, Row>& Rows();
  bool FindForeign();

  Fd list_;
  Netlink kernel_;
  std::optional<std::map<uint16_t, Row>> rows_;
  uint16_t suspect_ = 0;  // the foreign queue last found, where the next search starts
};

}  // namespace ipoption::nfqueue
