#include "queue_list.h"

#include <linux/netfilter/nfnetlink_queue.h>

#include <cstdio>

#include "../netlink/nfnetlink.h"

namespace ipoption::nfqueue {

Status QueueList::Open() {
  list_ = OpenFile("/proc/self/net/netfilter/nfnetlink_queue");
  return list_ ? Status{} : kernel_.Open(NETLINK_NETFILTER);
}

const std::map<uint16_t, QueueList::Row>& QueueList::Rows() {
  if (rows_) return *rows_;
  rows_.emplace();
  const std::string text = ReadFile(list_.get());
  uint16_t number;
  Row row;
  for (int at = 0, size; sscanf(&text[at], "%hu %*u %u %*u %*u %*u %*u %u%*[^\n]%n", &number,
                                &row.waiting, &row.last_id, &size) == 3;
       at += size) {
    (*rows_)[number] = row;
  }
  return *rows_;
}

std::optional<uint32_t> QueueList::LastId(uint16_t number) {
  auto row = Rows().find(number);
  return row == Rows().end() ? std::nullopt : std::optional(row->second.last_id);
}

// Whether another program has a queue. An empty verdict for such a queue fails with EPERM.
bool QueueList::FindForeign() {
  bool found = false;
  for (uint32_t tried = 0; !found && tried <= UINT16_MAX;) {
    Buffer verdicts;
    for (int i = 0; i < 128; i++, tried++) {
      const uint16_t number = suspect_ + tried;
      Buffer verdict = NetfilterMessage(NFNL_SUBSYS_QUEUE, NFQNL_MSG_VERDICT, 0, 0, number, {});
      memcpy(&verdict[offsetof(nlmsghdr, nlmsg_seq)], BytesOf<uint32_t>(number).data,
             sizeof(uint32_t));
      if (!ours.count(number)) Append(verdicts, verdict);
    }
    send(kernel_.fd(), verdicts.data(), verdicts.size(), 0);
    kernel_.ReadNotifications([&](const Message& answer) {
      if (ParseOutcome(answer) == EPERM && !std::exchange(found, true)) suspect_ = answer.sequence;
    });
  }
  return found;
}

// If the list cannot be read, a queue counts as busy for as long as it is bound.
QueueList::Foreign QueueList::ReadForeign() {
  Foreign foreign;
  if (!list_) foreign.bound = foreign.waiting = FindForeign();
  NewRound();
  for (const auto& [number, row] : Rows()) {
    if (!ours.count(number))
      foreign = {true, foreign.waiting || row.waiting, foreign.packets + row.last_id};
  }
  return foreign;
}

}  // namespace ipoption::nfqueue
