#include "features.h"

#include <mutex>

#include "../netlink/nftables.h"

namespace ipoption::nfqueue {
namespace {

std::mutex known_mutex;
Features known[2];

Status Probe(int family, Features& features) {
  Netlink owner;
  if (Status status = owner.Open(NETLINK_NETFILTER); !status.ok()) return status;
  std::string name = kTablePrefix + ("probe-" + std::to_string(Random())) + kTableSuffix;
  Transaction table(family, name);
  table.AddOwnedTable();
  table.AddChain("probe");
  int failure = table.Commit(owner);
  if (failure == EOPNOTSUPP || failure == EINVAL) {
    return {EPROTONOSUPPORT, "sendmsg",
            "the nfqueue back end needs Linux 5.13 or later, with nf_tables for this IP version"};
  }

  auto attempt = [&](const Rule& rule) {
    Transaction trial(family, name);
    trial.AddRule("probe", rule);
    return failure ? failure : trial.Commit(owner);
  };
  auto works = [&](const Rule& rule) {
    int error = attempt(rule);
    if (error && error != ENOENT && error != EOPNOTSUPP && error != EAGAIN) failure = error;
    return !error;
  };
  auto way = [&](const Rule& native, const Rule& compat) {
    return works(native)   ? Features::kNative
           : works(compat) ? Features::kCompat
                           : Features::kMissing;
  };
  features.queue = way(Rule().Queue(0, false), Rule().Queue(0, true));
  features.log = way(Rule().Log(0, false), Rule().Log(0, true));
  features.fib = works(Rule().Hide().AddressType(NFTA_FIB_F_DADDR).IsNumber(0));
  features.hash = works(Rule().Hide().Header(0, 4).Hash(4, 2).IsNumber(0));
  features.ipsec = works(Rule().Decrypted());
  // A kernel that forbids a user namespace's rules to write to packets forbids it to verdicts too.
  features.replaces = attempt(Rule().Hide().Header(1, 1).WriteHeader(1, 1)) != EPERM;
  return {failure, "sendmsg"};
}

}  // namespace

Status CheckAccess() {
  Netlink kernel;
  Status status = kernel.Open(NETLINK_NETFILTER);
  if (status.ok()) {
    status = {
        kernel.Ask(NetfilterMessage(NFNL_SUBSYS_NFTABLES, NFT_MSG_GETGEN, NLM_F_ACK, 0, 0, {})),
        "sendmsg"};
  }
  if (status.error != EPROTONOSUPPORT && status.error != EINVAL) return status;
  return {EPROTONOSUPPORT, status.syscall, "the nfqueue back end needs nf_tables in the kernel"};
}

// Each transaction that fails makes the kernel wait for an RCU grace period, so the result is kept.
Status ProbeFeatures(int family, Features& features) {
  std::lock_guard lock(known_mutex);
  Features& cached = known[family == 6];
  if (!cached.queue || !cached.log || !cached.fib || !cached.hash) {
    Features found;
    if (Status status = Probe(family, found); !status.ok()) return status;
    cached = found;
  }
  features = cached;
  return {};
}

void RememberFeatures(int family, const Features& features) {
  std::lock_guard lock(known_mutex);
  known[family == 6] = features;
}

Status CheckFeatures(const Features& features, const ipoption_config& config, bool has_log_group) {
  if (!features.fib) {
    return {EPROTONOSUPPORT, "sendmsg", "the nfqueue back end needs nft_fib in the kernel"};
  }
  if (!(config.flags & IPOPTION_F_COPY) && !features.queue) {
    return {EPROTONOSUPPORT, "sendmsg",
            "the nfqueue back end needs nft_queue, or xt_NFQUEUE and nft_compat, in the kernel"};
  }
  auto needs = [](const std::string& option, const char* modules) {
    return Refused("for the option " + option + " the nfqueue back end needs " + modules +
                   " in the kernel");
  };
  for (auto [flag, option] : {std::pair{IPOPTION_F_COPY, "mode"},
                              {IPOPTION_F_RECVLOCAL, "recvLocal"},
                              {IPOPTION_F_LISTEN, "listen"},
                              {IPOPTION_F_MEMBERSHIP, "types (igmp, mld)"}}) {
    if (!(config.flags & flag)) continue;
    if (!has_log_group) return needs(option, "nfnetlink_log");
    if (!features.log) return needs(option, "nft_log, or xt_NFLOG and nft_compat,");
  }
  return config.group[0] && !features.hash ? needs("group", "nft_hash") : Status{};
}

}  // namespace ipoption::nfqueue
