#include "rules.h"

#include <linux/if_packet.h>
#include <linux/rtnetlink.h>
#include <net/if_arp.h>

#include <climits>

#include "../process/line.h"
#include "tag.h"

namespace ipoption::nfqueue {
namespace {

constexpr char kPrerouting[] = "prerouting";
constexpr char kLast[] = "last";
constexpr char kInput[] = "input";
constexpr char kOutput[] = "output";
constexpr char kTransit[] = "transit";
constexpr char kMulticast[] = "multicast";
constexpr char kMembership[] = "membership";
constexpr char kAddresses[] = "addresses";

// A packet is selected by its options, and then delivered to one member.
struct Chains {
  const char* select;
  const char* deliver;
  bool local;
  const char* log_prefix = "";
};
constexpr Chains kTransitChains = {"select-transit", "deliver-transit", false};
constexpr Chains kLocalChains = {"select-local", "deliver-local", true};
// For `listen`. Packets that IPsec has not decrypted go on to the local chains.
constexpr Chains kListenChains = {"select-listen", "deliver-decrypted", true, "decrypted"};

constexpr uint32_t kCopyingFlags = IPOPTION_F_RECVLOCAL | IPOPTION_F_LISTEN | IPOPTION_F_MEMBERSHIP;
constexpr uint32_t kFlowBuckets = 256;
// With more types or protocols than this, the rules let all through to the classifier.
constexpr size_t kTypesMax = 8;
constexpr size_t kProtocolsMax = 64;
constexpr uint32_t kOptionBytesMax = 40;

class RuleWriter {
 public:
  RuleWriter(Transaction& transaction, const Plan& plan, const std::vector<Member>& members)
      : out_(transaction),
        plan_(plan),
        filter_(plan.filter),
        members_(members),
        v4_(filter_.family == 4),
        copies_(filter_.flags & IPOPTION_F_COPY) {}

  void Write() {
    for (const char* chain : {kTransit, kMulticast, kMembership}) out_.AddChain(chain);
    for (const Chains& chains : {kTransitChains, kLocalChains, kListenChains}) {
      out_.AddChain(chains.select);
      out_.AddChain(chains.deliver);
    }
    if (plan_.trial_port) {
      Rule trial = OfProtocol(IPOPTION_PROTO_UDP).OnLink(NFT_META_IIF, kLoopback);
      trial.Transport(2, 2).Compare(NFT_CMP_EQ, BytesOf(plan_.trial_port));
      out_.AddRule(kPrerouting,
                   trial.Queue(kGuardianQueue, plan_.features.queue == Features::kCompat));
    }
    for (const Rule& rule : MembershipMessages()) Enter(kPrerouting, rule, kMembership);
    if (filter_.flags & IPOPTION_F_MEMBERSHIP) WriteMembership();
    Enter(kPrerouting, WithOptions(), kTransitChains.select);
    WriteSelect(kTransitChains, kTransit);
    WriteTransit();
    WriteMulticast();
    WriteDeliver(kTransitChains);
    if (filter_.flags & kCopyingFlags) WriteDeliver(kLocalChains);
    if (filter_.flags & IPOPTION_F_LISTEN) WriteListen();
    if (!(filter_.flags & IPOPTION_F_RECVLOCAL)) return;

    Enter(kInput, WithOptions(), kLocalChains.select);
    for (const Rule& rule : Listened()) Enter(kOutput, rule, kLocalChains.deliver);
    for (const Rule& rule : MembershipMessages()) Enter(kOutput, rule, kLocalChains.deliver);
    Enter(kOutput, WithOptions(), kLocalChains.select);
    WriteSelect(kLocalChains, kLocalChains.deliver);
  }

 private:
  Rule WithOptions() const {
    return v4_ ? Rule().Header(0, 1).Mask({0x0f}).Compare(NFT_CMP_GT, Buffer{5})
               : Rule().Header(6, 1).Is({IPOPTION_PROTO_HOPOPTS});
  }

  // Adds rules to `hook` that send to `chain` what is on the socket's link and passes `rule`.
  void Enter(const char* hook, Rule rule, const char* chain) {
    const bool out = hook == kOutput;
    const Topology& topology = plan_.topology;
    auto add = [&](Rule whole) { out_.AddRule(hook, whole.Goto(chain)); };
    // A VRF runs this hook again, with the real interface.
    if (out) out_.AddRule(hook, Rule(rule).Meta(NFT_META_OIFKIND).IsName("vrf").Accept());
    if (!topology.link) return add(rule);

    if (topology.link != IPOPTION_NO_LINK) {
      add(Rule(rule).OnLink(out ? NFT_META_OIF : NFT_META_IIF, topology.link));
    }
    if (hook == kPrerouting && topology.bridge)
      add(Rule(rule).OnLink(NFT_META_IIF, topology.bridge));
    if (hook == kInput && topology.vrf) add(Rule(rule).OnLink(NFT_META_SDIF, topology.link));
    // Matching the name too serves a new link of that name before the rules are written again.
    if (!plan_.ifname.empty()) {
      add(rule.Hide().Meta(out ? NFT_META_OIFNAME : NFT_META_IIFNAME).IsName(plan_.ifname.c_str()));
    }
  }

  // The kernel tests a byte of the header much faster than any other expression. nft prints a
  // single protocol by its name, and cannot read some of those back, so a rare one is written as a
  // range, which it prints as numbers.
  Rule OfProtocol(uint8_t protocol) const {
    Rule rule = v4_ ? Rule().Header(9, 1) : Rule().Meta(NFT_META_L4PROTO);
    bool rare = IPOPTION_SET_HAS(filter_.listens, protocol) && protocol != IPOPTION_PROTO_RSVP;
    return rare ? rule.Range(NFT_RANGE_EQ, BytesOf(protocol), BytesOf(protocol))
                : rule.Is({protocol});
  }

  // Matches a packet whose priority says that it re-enters from a turn of at most this rank.
  Rule HasTagPriority(uint64_t rank) const {
    return Rule()
        .Meta(NFT_META_PRIORITY)
        .Range(NFT_RANGE_EQ, BytesOf(TagPriority(0)), BytesOf(TagPriority(rank)));
  }

  Rule TagAddressIs(Rule rule, nft_range_ops how, uint64_t rank) const {
    const uint64_t first = plan_.tag & ~kTagRanks;
    return rule.Payload(NFT_PAYLOAD_LL_HEADER, 0, 6)
        .Range(how, BytesOf(TagAddress(first)), BytesOf(TagAddress(first | rank)));
  }

  Rule OnEthernet(Rule rule) const {
    return rule.Meta(NFT_META_IIFTYPE).Compare(NFT_CMP_EQ, BytesOf<uint16_t>(ARPHRD_ETHER));
  }

  Rule FragmentOf(uint8_t protocol) const {
    return v4_ ? OfProtocol(protocol).Header(6, 2).Mask({0x3f, 0xff}).IsNot({0, 0})
               : Rule().Extension(IPOPTION_PROTO_FRAGMENT, 0).Is({protocol});
  }

  Rule WholeOf(uint8_t protocol) const {
    return v4_ ? OfProtocol(protocol).Header(6, 2).Mask({0x3f, 0xff}).Is({0, 0})
               : OfProtocol(protocol).HasExtension(IPOPTION_PROTO_FRAGMENT).Is({0});
  }

  std::vector<Rule> Listened() const {
    std::vector<Rule> rules;
    for (uint32_t protocol = 0; protocol < 256; protocol++) {
      if (IPOPTION_SET_HAS(filter_.listens, protocol)) rules.push_back(OfProtocol(protocol));
    }
    // An IPv6 fragment that begins with destination options may hide a wanted protocol behind them.
    if (!v4_ && !rules.empty()) rules.push_back(FragmentOf(IPOPTION_PROTO_DSTOPTS));
    return rules;
  }

  void WriteListen() {
    for (const Rule& rule : Listened()) Enter(kInput, rule, kListenChains.select);
    if (plan_.features.ipsec) {
      out_.AddRule(kListenChains.select, Rule().Decrypted().Goto(kListenChains.deliver));
      WriteDeliver(kListenChains);
    }
    out_.AddRule(kListenChains.select, Rule().Goto(kLocalChains.deliver));
  }

  std::vector<Rule> MembershipMessages() const {
    if (!(filter_.flags & IPOPTION_F_MEMBERSHIP)) return {};
    return v4_ ? std::vector{OfProtocol(IPOPTION_PROTO_IGMP)} : MldMessages();
  }

  std::vector<Rule> MldMessages() const {
    std::vector<Rule> rules;
    for (uint8_t type : {130, 131, 132, 143}) {
      rules.push_back(OfProtocol(IPOPTION_PROTO_ICMP6).Transport(0, 1).Is({type}));
    }
    return rules;
  }

  // Multicast that the node itself sends is looped back to this hook, and must not be copied as if
  // it had arrived. On Ethernet it has no source MAC address; elsewhere its source address is
  // local.
  void WriteMembership() {
    out_.AddRule(kMembership, Rule().Hide().Meta(NFT_META_IIFKIND).IsName("vrf").Accept());
    Rule framed = OnEthernet(Rule().Hide());
    framed.Payload(NFT_PAYLOAD_LL_HEADER, 6, 6).IsNot(Buffer(6));
    out_.AddRule(kMembership, framed.Goto(kLocalChains.deliver));
    out_.AddRule(kMembership, OnEthernet(Rule().Hide()).Accept());
    Rule foreign = Rule().Hide().AddressType(NFTA_FIB_F_SADDR).IsNotNumber(RTN_LOCAL);
    out_.AddRule(kMembership, foreign.Goto(kLocalChains.deliver));
  }

  // `accept` only ends this table: the packet goes on to the next hook.
  void WriteTransit() {
    // A packet that re-enters has already been copied, and has had every turn from the newest down
    // to that of its tag.
    const uint64_t rank = copies_ ? kTagRanks : plan_.tag & kTagRanks;
    const Topology& topology = plan_.topology;
    out_.AddRule(kTransit, TagAddressIs({}, NFT_RANGE_EQ, rank).Accept());
    if (!topology.addresses.empty()) out_.AddRule(kTransit, HasTagPriority(rank).Accept());
    // A VRF runs the hook a second time, and cannot resume a packet from there.
    out_.AddRule(kTransit, Rule().Meta(NFT_META_IIFKIND).IsName("vrf").Accept());
    Rule multicast =
        v4_ ? Rule().Header(16, 1).Mask({0xf0}).Is({0xe0}) : Rule().Header(24, 1).Is({0xff});
    out_.AddRule(kTransit, multicast.Goto(kMulticast));
    out_.AddRule(kTransit, Rule().Meta(NFT_META_PKTTYPE).IsNot({PACKET_HOST}).Accept());

    // br_netfilter shows the hook every frame as if it were for this host.
    auto skip_bridged = [&](const char* kind) {
      Rule rule = OnEthernet(Rule().Meta(NFT_META_IIFKIND).IsName(kind));
      rule = TagAddressIs(rule, NFT_RANGE_NEQ, kTagRanks);
      rule.Meta(NFT_META_IIFNAME).Payload(NFT_PAYLOAD_LL_HEADER, 0, 6, 4);
      out_.AddRule(kTransit, rule.IsNotIn(kAddresses).Accept());
    };
    if (!topology.addresses.empty()) {
      out_.SetAddresses(kAddresses, topology.addresses);
      skip_bridged("bridge");
      if (topology.has_bridged_vlan) skip_bridged("vlan");
    }

    auto pass = [&](Rule rule) { Pass(kTransit, rule); };
    auto destination = [] { return Rule().AddressType(NFTA_FIB_F_DADDR); };
    pass(destination().IsNotNumber(RTN_LOCAL).IsNotNumber(v4_ ? RTN_BROADCAST : RTN_ANYCAST));
    // A packet addressed to the node is still transit if it has a source route, or is a directed
    // broadcast that the node forwards.
    if (!v4_) return pass(Rule().Extension(IPOPTION_PROTO_ROUTING, 3).IsNot({0}));
    for (uint8_t type : {IPOPTION_TYPE_LSRR, IPOPTION_TYPE_SSRR})
      pass(Rule().HasOption(type).Is({1}));
    for (uint32_t ifindex : topology.broadcasts) {
      pass(destination().IsNumber(RTN_BROADCAST).OnLink(NFT_META_IIF, ifindex));
    }
  }

  void Pass(const char* chain, Rule rule) {
    out_.AddRule(chain, members_.size() == 1 ? Deliver(kTransitChains, rule, members_[0])
                                             : rule.Goto(kTransitChains.deliver));
  }

  void WriteMulticast() {
    if (plan_.topology.multicast.empty()) return;
    if (v4_) {
      out_.AddRule(kMulticast, OfProtocol(IPOPTION_PROTO_IGMP).Accept());
      out_.AddRule(kMulticast, Rule().Header(16, 3).Is({224, 0, 0}).Accept());
    } else {
      out_.AddRule(kMulticast,
                   Rule().Header(25, 1).Mask({0x0f}).Compare(NFT_CMP_LTE, Buffer{2}).Accept());
      for (Rule& rule : MldMessages()) out_.AddRule(kMulticast, rule.Accept());
    }
    // Multicast that the node itself sends is looped back to this hook, and is not transit.
    out_.AddRule(kMulticast, Rule().AddressType(NFTA_FIB_F_SADDR).IsNumber(RTN_LOCAL).Accept());
    for (uint32_t ifindex : plan_.topology.multicast) {
      Pass(kMulticast, Rule().OnLink(NFT_META_IIF, ifindex));
    }
  }

  void WriteProtocols(const Chains& chains) {
    Rule others;
    others.Meta(NFT_META_L4PROTO);
    size_t count = 0;
    for (uint32_t protocol = 0; protocol < 256; protocol++) {
      // nftables takes these IPv6 headers for the protocol, while the classifier looks behind them.
      bool extension =
          !v4_ && (protocol == IPOPTION_PROTO_AH || protocol == IPOPTION_PROTO_DSTOPTS);
      if (!IPOPTION_SET_HAS(filter_.protocols, protocol) && !extension) continue;
      if (++count > kProtocolsMax) return;
      others.Range(NFT_RANGE_NEQ, BytesOf<uint8_t>(protocol), BytesOf<uint8_t>(protocol));
    }
    out_.AddRule(chains.select, count ? others.Accept() : Rule().Accept());
  }

  void WriteSelect(const Chains& chains, const char* next) {
    auto add = [&](Rule rule) { out_.AddRule(chains.select, rule); };
    auto want = [&](Rule rule) { add(rule.Goto(next)); };
    // IPv6 is reassembled after the input hook, and one fragment does not show if the whole is
    // wanted.
    if (chains.local && !v4_) want(Rule().HasExtension(IPOPTION_PROTO_FRAGMENT).Is({1}));
    WriteProtocols(chains);
    const uint32_t first = v4_ ? 20 : 42;
    const uint8_t alert = v4_ ? IPOPTION_TYPE_RA4 : IPOPTION_TYPE_RA6;
    if (filter_.alert_count) {
      Rule others = Rule().Header(first, 1).Is({alert}).Header(first + 2, 2);
      for (uint32_t i = 0; i < filter_.alert_count; i++)
        others.Compare(NFT_CMP_NEQ, BytesOf(htons(filter_.alerts[i])));
      add(others.Accept());
    }

    if (filter_.flags & IPOPTION_F_RSVP) want(OfProtocol(IPOPTION_PROTO_RSVP));
    if (filter_.flags & IPOPTION_F_RTCP) {
      Rule report = OfProtocol(IPOPTION_PROTO_UDP);
      want(report.Transport(8, 1).Mask({0xc0}).Is({0x80}).Transport(9, 1).Mask({0xe0}).Is({0xc0}));
      want(FragmentOf(IPOPTION_PROTO_UDP));
    }
    if (!v4_ && filter_.flags & (IPOPTION_F_RSVP | IPOPTION_F_RTCP)) {
      want(OfProtocol(IPOPTION_PROTO_AH));
      want(FragmentOf(IPOPTION_PROTO_AH));
      want(FragmentOf(IPOPTION_PROTO_DSTOPTS));
    }

    Buffer types;
    for (uint32_t type = 0; type < 256; type++) {
      if (filter_.types.word[type >> 6] >> (type & 63) & 1) types.push_back(type);
    }
    if (types.empty()) return;
    if (filter_.alert_count) types = {alert};
    if (types[0] == IPOPTION_TYPE_ANY || types.size() > kTypesMax) return want({});
    // nftables cannot walk options. But a packet can have a wanted option only if some byte of its
    // options equals that type, so each byte is tested up to the header's end.
    for (uint32_t at = first; at < first + kOptionBytesMax; at++) {
      if (v4_ && at > first && at % 4 == 0)
        add(Rule().Header(0, 1).Is({uint8_t(0x40 | at / 4)}).Accept());
      if (!v4_ && at % 8 == 0) add(Rule().Header(41, 1).Is({uint8_t(at / 8 - 6)}).Accept());
      for (uint8_t type : types) want(Rule().Header(at, 1).Is({type}));
    }
    if (!v4_) want({});
  }

  Rule Deliver(const Chains& chains, Rule rule, const Member& member) const {
    if (chains.local || copies_) {
      return rule.Log(member.log, plan_.features.log == Features::kCompat, chains.log_prefix)
          .Accept();
    }
    return rule.Queue(member.queue, plan_.features.queue == Features::kCompat);
  }

  // A flow is its addresses, and the ports of unfragmented TCP and UDP.
  void WriteDeliver(const Chains& chains) {
    if (members_.size() == 1) return out_.AddRule(chains.deliver, Deliver(chains, {}, members_[0]));
    auto chain_of = [&](size_t member) { return chains.deliver + ('-' + std::to_string(member)); };
    for (size_t i = 0; i < members_.size(); i++) {
      out_.AddChain(chain_of(i));
      out_.AddRule(chain_of(i), Deliver(chains, {}, members_[i]));
    }
    std::vector<std::string> owners;
    for (uint32_t bucket = 0; bucket < kFlowBuckets; bucket++) {
      auto by_rank = [bucket](const Member& one, const Member& other) {
        return ipoption_flow_rank(bucket, one.name) < ipoption_flow_rank(bucket, other.name);
      };
      owners.push_back(
          chain_of(std::max_element(members_.begin(), members_.end(), by_rank) - members_.begin()));
    }
    const uint32_t address = v4_ ? 4 : 16, source = v4_ ? 12 : 8;
    for (uint8_t protocol : {IPOPTION_PROTO_UDP, IPOPTION_PROTO_TCP, 0}) {
      Rule flow = protocol ? WholeOf(protocol) : Rule();
      flow.Header(source, address).Header(source + address, address, address / 4);
      if (protocol) flow.Transport(0, 2, address / 2).Transport(2, 2, address / 2 + 1);
      flow.Hash(2 * address + (protocol ? 8 : 0), kFlowBuckets);
      out_.AddRule(chains.deliver, flow.GotoBy(out_.AddChainMap(owners)));
    }
  }

  Transaction& out_;
  const Plan& plan_;
  const ipoption_filter& filter_;
  const std::vector<Member>& members_;
  const bool v4_;
  const bool copies_;
};

}  // namespace

// Among hooks of one priority the newest runs first, which is the order of turns. The chain `last`
// stays empty, and only adds a hook behind ours: when a firewall's hook is removed, Linux 6.1 logs
// a warning if a queued packet's position is then past the last hook.
void AddBaseChains(Transaction& transaction, const Plan& plan) {
  bool copy = plan.filter.flags & IPOPTION_F_COPY;
  transaction.AddBaseChain(kPrerouting, NF_INET_PRE_ROUTING, copy ? INT_MAX - 2 : INT_MAX - 1);
  if (!copy) transaction.AddBaseChain(kLast, NF_INET_PRE_ROUTING, INT_MAX);
  if (plan.filter.flags & (IPOPTION_F_RECVLOCAL | IPOPTION_F_LISTEN)) {
    transaction.AddBaseChain(kInput, NF_INET_LOCAL_IN, INT_MAX);
  }
  if (plan.filter.flags & IPOPTION_F_RECVLOCAL) {
    transaction.AddBaseChain(kOutput, NF_INET_LOCAL_OUT, INT_MAX);
  }
}

void AddRules(Transaction& transaction, const Plan& plan, const std::vector<Member>& members) {
  RuleWriter(transaction, plan, members).Write();
}

}  // namespace ipoption::nfqueue
