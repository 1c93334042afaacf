#include "nftables.h"

#include <net/if.h>
//
#include <linux/netfilter/nf_tables_compat.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/xt_NFLOG.h>
#include <linux/netfilter/xt_NFQUEUE.h>
#include <linux/netlink.h>

namespace ipoption::nfqueue {
namespace {

constexpr uint32_t kRegister = NFT_REG32_00;
constexpr uint32_t kHashSeed = 0x1b0b7105;  // the same whenever the rules are written
constexpr char kAnonymousMap[] = "__map%d";
constexpr size_t kElementsPerMessage = 512;  // an attribute ends at 64 KiB

// How nft is to print the keys of a set.
constexpr uint32_t kMarkType = 19;  // a number in the host's byte order
constexpr uint32_t kNameAndAddressType = 41 << 6 | 9;

Attributes Value(Bytes value) { return Attributes().Add(NFTA_DATA_VALUE, value); }

Attributes VerdictValue(int code, const std::string& chain) {
  Attributes verdict;
  verdict.Be32(NFTA_VERDICT_CODE, code);
  if (!chain.empty()) verdict.Text(NFTA_VERDICT_CHAIN, chain);
  return Attributes().Nest(NFTA_DATA_VERDICT, verdict);
}

Buffer PaddedName(const std::string& name) {
  Buffer padded(name.begin(), name.end());
  padded.resize(IFNAMSIZ);
  return padded;
}

}  // namespace

Rule& Rule::Expression(const char* name, const Attributes& data) {
  expressions_.Nest(NFTA_LIST_ELEM,
                    Attributes().Text(NFTA_EXPR_NAME, name).Nest(NFTA_EXPR_DATA, data));
  return *this;
}

// Compares the ingress with a name that no link can have. nft prints the name as it is, so the
// quote in it ends the string, and the # starts a comment.
Rule& Rule::Hide() {
  if (std::exchange(hidden_, true)) return *this;
  return Meta(NFT_META_IIFNAME).IsName("-\" #", NFT_CMP_NEQ);
}

// nft would print the link's name, and cannot read that back while there is no such link. With a
// high bit flipped, the index is no link's, and stays a number.
Rule& Rule::OnLink(nft_meta_keys which, uint32_t ifindex) {
  constexpr uint32_t kAll = UINT32_MAX, kFlip = 1 << 30;
  return Meta(which).Bitwise(BytesOf(kAll), BytesOf(kFlip)).IsNumber(ifindex ^ kFlip);
}

Rule& Rule::Meta(nft_meta_keys key) {
  return Expression("meta", Attributes().Be32(NFTA_META_KEY, key).Be32(NFTA_META_DREG, kRegister));
}

Rule& Rule::Payload(nft_payload_bases base, uint32_t offset, uint32_t size, uint32_t word) {
  return Expression("payload", Attributes()
                                   .Be32(NFTA_PAYLOAD_BASE, base)
                                   .Be32(NFTA_PAYLOAD_OFFSET, offset)
                                   .Be32(NFTA_PAYLOAD_LEN, size)
                                   .Be32(NFTA_PAYLOAD_DREG, kRegister + word));
}

Rule& Rule::WriteHeader(uint32_t offset, uint32_t size) {
  return Expression("payload", Attributes()
                                   .Be32(NFTA_PAYLOAD_BASE, NFT_PAYLOAD_NETWORK_HEADER)
                                   .Be32(NFTA_PAYLOAD_OFFSET, offset)
                                   .Be32(NFTA_PAYLOAD_LEN, size)
                                   .Be32(NFTA_PAYLOAD_SREG, kRegister));
}

Rule& Rule::AddressType(nft_fib_flags which) {
  return Expression("fib", Attributes()
                               .Be32(NFTA_FIB_FLAGS, which)
                               .Be32(NFTA_FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE)
                               .Be32(NFTA_FIB_DREG, kRegister));
}

Rule& Rule::Exthdr(nft_exthdr_op kind, uint8_t type, uint32_t offset, uint32_t flags) {
  return Expression("exthdr", Attributes()
                                  .Be32(NFTA_EXTHDR_OP, kind)
                                  .Add(NFTA_EXTHDR_TYPE, BytesOf(type))
                                  .Be32(NFTA_EXTHDR_OFFSET, offset)
                                  .Be32(NFTA_EXTHDR_LEN, 1)
                                  .Be32(NFTA_EXTHDR_FLAGS, flags)
                                  .Be32(NFTA_EXTHDR_DREG, kRegister));
}

Rule& Rule::Extension(uint8_t protocol, uint32_t offset) {
  return Exthdr(NFT_EXTHDR_OP_IPV6, protocol, offset, 0);
}

Rule& Rule::HasExtension(uint8_t protocol) {
  return Exthdr(NFT_EXTHDR_OP_IPV6, protocol, 0, NFT_EXTHDR_F_PRESENT);
}

Rule& Rule::HasOption(uint8_t type) {
  return Exthdr(NFT_EXTHDR_OP_IPV4, type, 0, NFT_EXTHDR_F_PRESENT);
}

Rule& Rule::Hash(uint32_t size, uint32_t modulus) {
  return Expression("hash", Attributes()
                                .Be32(NFTA_HASH_SREG, kRegister)
                                .Be32(NFTA_HASH_LEN, size)
                                .Be32(NFTA_HASH_MODULUS, modulus)
                                .Be32(NFTA_HASH_SEED, kHashSeed)
                                .Be32(NFTA_HASH_DREG, kRegister));
}

Rule& Rule::GotoBy(uint32_t map) {
  return Expression("lookup", Attributes()
                                  .Text(NFTA_LOOKUP_SET, kAnonymousMap)
                                  .Be32(NFTA_LOOKUP_SET_ID, map)
                                  .Be32(NFTA_LOOKUP_SREG, kRegister)
                                  .Be32(NFTA_LOOKUP_DREG, NFT_REG_VERDICT));
}

Rule& Rule::IsNotIn(const char* set) {
  return Expression("lookup", Attributes()
                                  .Text(NFTA_LOOKUP_SET, set)
                                  .Be32(NFTA_LOOKUP_SREG, kRegister)
                                  .Be32(NFTA_LOOKUP_FLAGS, NFT_LOOKUP_F_INV));
}

Rule& Rule::Bitwise(Bytes mask, Bytes flip) {
  return Expression("bitwise", Attributes()
                                   .Be32(NFTA_BITWISE_SREG, kRegister)
                                   .Be32(NFTA_BITWISE_DREG, kRegister)
                                   .Be32(NFTA_BITWISE_LEN, mask.size)
                                   .Nest(NFTA_BITWISE_MASK, Value(mask))
                                   .Nest(NFTA_BITWISE_XOR, Value(flip)));
}

Rule& Rule::Range(nft_range_ops how, Bytes first, Bytes last) {
  return Expression("range", Attributes()
                                 .Be32(NFTA_RANGE_SREG, kRegister)
                                 .Be32(NFTA_RANGE_OP, how)
                                 .Nest(NFTA_RANGE_FROM_DATA, Value(first))
                                 .Nest(NFTA_RANGE_TO_DATA, Value(last)));
}

Rule& Rule::Compare(nft_cmp_ops how, Bytes value) {
  return Expression("cmp", Attributes()
                               .Be32(NFTA_CMP_SREG, kRegister)
                               .Be32(NFTA_CMP_OP, how)
                               .Nest(NFTA_CMP_DATA, Value(value)));
}

Rule& Rule::IsName(const char* name, nft_cmp_ops how) { return Compare(how, PaddedName(name)); }

// An iptables target, for kernels without the native expression. nft cannot read one back: in text
// it is hidden in a comment, and as JSON it does not load.
Rule& Rule::Target(const char* name, uint32_t revision, Bytes info) {
  Buffer padded(info.begin(), info.end());
  padded.resize((info.size + 7) & ~size_t{7});
  return Hide().Expression("target", Attributes()
                                         .Text(NFTA_TARGET_NAME, name)
                                         .Be32(NFTA_TARGET_REV, revision)
                                         .Add(NFTA_TARGET_INFO, padded));
}

Rule& Rule::Verdict(int code, const std::string& chain) {
  return Expression("immediate", Attributes()
                                     .Be32(NFTA_IMMEDIATE_DREG, NFT_REG_VERDICT)
                                     .Nest(NFTA_IMMEDIATE_DATA, VerdictValue(code, chain)));
}

Rule& Rule::Queue(uint16_t number, bool compat) {
  if (compat) return Target("NFQUEUE", 3, BytesOf(xt_NFQ_info_v3{number, 1, NFQ_FLAG_BYPASS}));
  return Expression(
      "queue",
      Attributes().Be16(NFTA_QUEUE_NUM, number).Be16(NFTA_QUEUE_FLAGS, NFT_QUEUE_FLAG_BYPASS));
}

Rule& Rule::Log(uint16_t group, bool compat, const char* prefix) {
  Attributes native;
  if (*prefix) native.Text(NFTA_LOG_PREFIX, prefix);
  if (!compat) return Expression("log", native.Be16(NFTA_LOG_GROUP, group));
  xt_nflog_info info = {};
  info.group = group;
  strncpy(info.prefix, prefix, sizeof info.prefix - 1);
  return Target("NFLOG", 0, BytesOf(info));
}

void Transaction::Add(nf_tables_msg_types type, uint16_t flags, const Attributes& attributes) {
  last_ = messages_.size();
  Append(messages_, NetfilterMessage(NFNL_SUBSYS_NFTABLES, type, flags, family_, 0, attributes));
}

void Transaction::AddOwnedTable() {
  Add(NFT_MSG_NEWTABLE, NLM_F_CREATE | NLM_F_EXCL,
      Attributes().Text(NFTA_TABLE_NAME, table_).Be32(NFTA_TABLE_FLAGS, NFT_TABLE_F_OWNER));
}

void Transaction::DeleteTable() {
  Add(NFT_MSG_DELTABLE, 0, Attributes().Text(NFTA_TABLE_NAME, table_));
}

void Transaction::AddChain(const std::string& name) {
  Add(NFT_MSG_NEWCHAIN, NLM_F_CREATE,
      Attributes().Text(NFTA_CHAIN_TABLE, table_).Text(NFTA_CHAIN_NAME, name));
}

void Transaction::AddBaseChain(const char* name, nf_inet_hooks hook, int32_t priority) {
  Add(NFT_MSG_NEWCHAIN, NLM_F_CREATE,
      Attributes()
          .Text(NFTA_CHAIN_TABLE, table_)
          .Text(NFTA_CHAIN_NAME, name)
          .Text(NFTA_CHAIN_TYPE, "filter")
          .Nest(NFTA_CHAIN_HOOK,
                Attributes().Be32(NFTA_HOOK_HOOKNUM, hook).Be32(NFTA_HOOK_PRIORITY, priority)));
}

Attributes Transaction::NewSet(const char* name, uint32_t flags, uint32_t key_type,
                               uint32_t key_size) {
  return Attributes()
      .Text(NFTA_SET_TABLE, table_)
      .Text(NFTA_SET_NAME, name)
      .Be32(NFTA_SET_ID, ++last_set_)
      .Be32(NFTA_SET_FLAGS, flags)
      .Be32(NFTA_SET_KEY_TYPE, key_type)
      .Be32(NFTA_SET_KEY_LEN, key_size);
}

// Adds the elements to the set that was added last.
void Transaction::AddElements(const char* set, const std::vector<Attributes>& elements) {
  for (size_t at = 0; at < elements.size();) {
    Attributes list;
    for (size_t end = std::min(at + kElementsPerMessage, elements.size()); at < end; at++) {
      list.Nest(NFTA_LIST_ELEM, elements[at]);
    }
    Add(NFT_MSG_NEWSETELEM, NLM_F_CREATE,
        Attributes()
            .Text(NFTA_SET_ELEM_LIST_TABLE, table_)
            .Text(NFTA_SET_ELEM_LIST_SET, set)
            .Be32(NFTA_SET_ELEM_LIST_SET_ID, last_set_)
            .Nest(NFTA_SET_ELEM_LIST_ELEMENTS, list));
  }
}

uint32_t Transaction::AddChainMap(const std::vector<std::string>& chains) {
  constexpr uint32_t kFlags = NFT_SET_ANONYMOUS | NFT_SET_CONSTANT | NFT_SET_MAP;
  Add(NFT_MSG_NEWSET, NLM_F_CREATE,
      NewSet(kAnonymousMap, kFlags, kMarkType, sizeof(uint32_t))
          .Be32(NFTA_SET_DATA_TYPE, NFT_DATA_VERDICT)
          .Nest(NFTA_SET_DESC, Attributes().Be32(NFTA_SET_DESC_SIZE, chains.size())));
  std::vector<Attributes> elements(chains.size());
  for (uint32_t key = 0; key < chains.size(); key++) {
    elements[key]
        .Nest(NFTA_SET_ELEM_KEY, Value(BytesOf(key)))
        .Nest(NFTA_SET_ELEM_DATA, VerdictValue(NFT_GOTO, chains[key]));
  }
  AddElements(kAnonymousMap, elements);
  return last_set_;
}

void Transaction::SetAddresses(const char* name,
                               const std::set<std::pair<std::string, MacAddress>>& pairs) {
  constexpr uint32_t kKeySize = IFNAMSIZ + 8;
  Add(NFT_MSG_NEWSET, NLM_F_CREATE, NewSet(name, 0, kNameAndAddressType, kKeySize));
  Add(NFT_MSG_DELSETELEM, 0,
      Attributes().Text(NFTA_SET_ELEM_LIST_TABLE, table_).Text(NFTA_SET_ELEM_LIST_SET, name));
  std::vector<Attributes> elements;
  for (const auto& [link, address] : pairs) {
    Buffer key = PaddedName(link);
    Append(key, BytesOf(address));
    key.resize(kKeySize);
    elements.emplace_back().Nest(NFTA_SET_ELEM_KEY, Value(key));
  }
  AddElements(name, elements);
}

void Transaction::AddRule(const std::string& chain, const Rule& rule) {
  Add(NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND,
      Attributes()
          .Text(NFTA_RULE_TABLE, table_)
          .Text(NFTA_RULE_CHAIN, chain)
          .Nest(NFTA_RULE_EXPRESSIONS, rule.expressions()));
}

void Transaction::DeleteRules() {
  Add(NFT_MSG_DELRULE, 0, Attributes().Text(NFTA_RULE_TABLE, table_));
}

int Transaction::Commit(Netlink& owner) {
  auto last = Bytes(messages_).From(last_).As<nlmsghdr>();
  last.nlmsg_flags |= NLM_F_ACK;
  memcpy(&messages_[last_], &last, sizeof last);

  Buffer batch = NetfilterMessage(0, NFNL_MSG_BATCH_BEGIN, 0, 0, NFNL_SUBSYS_NFTABLES, {});
  Append(batch, messages_);
  Append(batch, NetfilterMessage(0, NFNL_MSG_BATCH_END, 0, 0, NFNL_SUBSYS_NFTABLES, {}));
  SetBuffer(owner.fd(), SO_SNDBUF, 2 * batch.size());
  return owner.Ask(std::move(batch));
}

}  // namespace ipoption::nfqueue
