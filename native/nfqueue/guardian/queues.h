// What the kernel tells of the namespace's queues, ours and other programs'.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "../system.h"

namespace ipoption::nfqueue {

class Queues {
 public:
  struct Foreign {
    bool bound = false;
    bool waiting = false;
    uint64_t packets = 0;  // that they have ever had
  };

  Status Open();
  // What LastId has read serves until this.
  void NewRound() { rows_.reset(); }

  // Of the newest packet that this queue has had. Only root can know.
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
  uint16_t suspect_ = 0;
};

}  // namespace ipoption::nfqueue
