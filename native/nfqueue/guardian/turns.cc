#include "turns.h"

#include "../rules/tag.h"

namespace ipoption::nfqueue {
namespace {

// How many idle tables stay for reuse. Each has a hook, which costs every packet a little.
constexpr size_t kIdleKept = 8;
constexpr size_t kIdleMost = 128;  // while our sockets hold packets, which a removal would drop
constexpr uint64_t kQuiet = kSecond;

bool Copies(const Plan& plan) { return plan.filter.flags & IPOPTION_F_COPY; }

}  // namespace

Turn& Turns::Add(const std::string& table, int family, Netlink owner) {
  Turn& turn = turns_.emplace_back();
  turn.table = table;
  turn.owner = std::move(owner);
  turn.plan.filter.family = family;
  attend_at_ = 0;
  return turn;
}

// Picks the table of the socket's group, else its own from an earlier guardian, else idle or new.
int Turns::Find(const Request& request, Fd table, Turn*& found) {
  const int family = request.config.family;
  const bool copies = request.config.flags & IPOPTION_F_COPY;
  std::vector<TableNews> tables;
  int error =
      kernel_.Ask(NetfilterMessage(NFNL_SUBSYS_NFTABLES, NFT_MSG_GETTABLE, NLM_F_DUMP, 0, 0, {}),
                  [&](const Message& message) {
                    auto news = ParseTable(message);
                    if (news && !news->name.rfind(kTablePrefix, 0)) tables.push_back(*news);
                  });
  if (error) return error;

  uint64_t newest = 0, newest_in_use = 0;
  Turn* own = nullptr;
  for (const auto& [name, its_family, owned] : tables) {
    auto known = std::find_if(turns_.begin(), turns_.end(),
                              [&name = name](auto& turn) { return turn.table == name; });
    const uint64_t tag = strtoull(&name[strlen(kTablePrefix)], nullptr, 10);
    if (!owned && known == turns_.end()) Write(Add(name, its_family, {}));
    if (!owned || !IsTag(tag)) continue;
    newest = std::max(newest, tag);
    if (known == turns_.end() && tag == request.tag && table) {
      own = &Add(name, family, Netlink(std::move(table)));
      own->plan.tag = tag;
      own->plan.filter.flags = request.config.flags;
    } else if (its_family == family &&
               (known == turns_.end() || (!known->members.empty() && !Copies(known->plan)))) {
      newest_in_use = std::max(newest_in_use, tag);
    }
  }

  Turn* idle = nullptr;
  for (Turn& turn : turns_) {
    if (int(turn.plan.filter.family) != family || !turn.owner) continue;
    if (!turn.members.empty() && !turn.group.empty() && turn.group == request.config.group)
      found = &turn;
    // A new socket has the first turn, so an idle table must be newer than all that are in use.
    if (!idle && turn.members.empty() && Copies(turn.plan) == copies &&
        (copies || turn.plan.tag > newest_in_use))
      idle = &turn;
  }
  if (found && own) Write(*own);
  if (!found) found = own ? own : idle;
  if (found) return 0;

  // The next tag must be free too: a member that leaves its group uses it.
  if ((newest & kTagRanks) >= kTagRanks - 1) return EOVERFLOW;
  const uint64_t tag = newest ? newest + 1 : FirstTag();
  const std::string name = kTablePrefix + std::to_string(tag) + kTableSuffix;
  Netlink owner;
  if (Status status = owner.Open(NETLINK_NETFILTER); !status.ok()) return status.error;
  Transaction transaction(family, name);
  transaction.AddOwnedTable();
  if ((error = transaction.Commit(owner))) return error;
  found = &Add(name, family, std::move(owner));
  found->plan.tag = tag;
  found->plan.filter.flags = request.config.flags;
  return 0;
}

int Turns::Join(const Request& request, Fd table, const Links& links, Turn*& result) {
  Turn* turn = result;
  int error = turn ? 0 : RetryDump([&] { return Find(request, Fd(dup(table.get())), turn); });
  if (error) return error;

  LinkChoice link = {request.ifindex, request.config.ifname};
  links.Follow(link);
  Plan plan = {{}, link.name, links.topology(link.ifindex), request.features, turn->plan.tag};
  ipoption_filter_init(&plan.filter, &request.config);
  if (turn->members.size() > (result ? 1 : 0) &&
      (memcmp(&plan.filter, &turn->plan.filter, sizeof plan.filter) ||
       plan.ifname != turn->plan.ifname)) {
    return EBUSY;
  }
  // Hooks get a transaction of their own: undoing a failed one would remove them, and drop packets.
  Transaction hooks(plan.filter.family, turn->table);
  AddBaseChains(hooks, plan);
  if ((error = hooks.Commit(turn->owner))) return error;

  std::swap(turn->plan, plan);
  if (!result) turn->members.push_back({request.name, request.queue, request.log});
  if ((error = Write(*turn))) {
    turn->plan = plan;
    if (!result) turn->members.pop_back();
    return error;
  }
  turn->group = request.config.group;
  turn->link = link;
  result = turn;
  return 0;
}

int Turns::Write(Turn& turn) {
  Transaction transaction(turn.plan.filter.family, turn.table);
  transaction.DeleteRules();
  if (!turn.members.empty()) AddRules(transaction, turn.plan, turn.members);
  int error = transaction.Commit(socket_of(turn));
  if ((turn.outdated = error && error != ENOENT))
    attend_at_ = std::min(attend_at_, Now() + kSecond);
  return error;
}

void Turns::Leave(Turn& turn, uint64_t name) {
  auto& members = turn.members;
  members.erase(std::find_if(members.begin(), members.end(),
                             [name](auto& member) { return member.name == name; }));
  Write(turn);
  attend_at_ = 0;
}

void Turns::Follow(int family, const Links& links) {
  for (Turn& turn : turns_) {
    if (int(turn.plan.filter.family) != family || turn.members.empty()) continue;
    links.Follow(turn.link);
    Topology topology = links.topology(turn.link.ifindex);
    if (topology.fields() == turn.plan.topology.fields()) continue;
    turn.plan.topology = std::move(topology);
    Write(turn);
  }
}

void Turns::Attend(QueueList& queues, const std::function<bool()>& busy, bool hurry) {
  removed_.clear();
  const uint64_t now = Now();
  if (now < attend_at_ && !hurry) return;
  attend_at_ = kNever;
  size_t idle = 0;
  for (Turn& turn : turns_) {
    if (turn.outdated) Write(turn);
    idle += turn.members.empty();
  }
  const size_t kept = hurry || idle == turns_.size() ? 0 : busy() ? kIdleMost : kIdleKept;
  if (idle <= std::min(kept, kIdleKept)) return void(quiet_since_ = kNever);

  const QueueList::Foreign foreign = queues.ReadForeign();
  if (std::exchange(foreign_packets_, foreign.packets) != foreign.packets || foreign.waiting ||
      quiet_since_ == kNever) {
    quiet_since_ = now;
  }
  const bool harmless =
      !foreign.bound || (!foreign.waiting && (hurry || now - quiet_since_ >= kQuiet));
  for (auto turn = turns_.begin(); harmless && idle > kept && turn != turns_.end();) {
    auto current = turn++;
    if (!current->members.empty()) continue;
    Transaction transaction(current->plan.filter.family, current->table);
    transaction.DeleteTable();
    transaction.Commit(socket_of(*current));
    removed_.splice(removed_.end(), turns_, current);
    idle--;
  }
  attend_at_ = std::min(attend_at_, now + (!removed_.empty() ? 0 : hurry ? kMillisecond : kQuiet));
}

}  // namespace ipoption::nfqueue
