// Rules and transactions of nf_tables, written as its netlink messages.
#pragma once

#include <netinet/in.h>
//
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>

#include <set>

#include "nfnetlink.h"

namespace ipoption::nfqueue {

// `nft list ruleset` prints our tables too, as text or JSON, and a firewall that is saved that way
// must load again. If one line fails, so does the whole load. So the rules keep to what nft can
// read back, and name no link that may be missing at boot.
//
// Loading must also not touch a table that a socket owns, which would fail. nft prints a table's
// name without quoting it. So our names end in kTableSuffix, and in text each reads back as
// another, dormant table, which goes when nft exits. In the same way, Rule::Hide makes the rest of
// a rule read as a comment.
//
// Before 1.1.0, nft reads freed memory as it prints any owned table as JSON, and may then stop
// short. It does so least often with a name as long as ours.
constexpr char kTablePrefix[] = "pf-ipoption-";
constexpr char kTableSuffix[] =
    " { flags dormant; # goes with its sockets, and is neither loaded again nor flushed with the "
    "others of the ruleset";

// A rule loads a value, tests it, and ends at the first test that fails.
class Rule {
 public:
  // Makes the rest of the rule a comment in nft's text. It is a test that always passes, and it
  // overwrites the loaded value.
  Rule& Hide();
  Rule& OnLink(nft_meta_keys which, uint32_t ifindex);
  Rule& Decrypted() { return Meta(NFT_META_SECPATH).Is({1}); }
  Rule& Meta(nft_meta_keys key);
  Rule& Payload(nft_payload_bases base, uint32_t offset, uint32_t size, uint32_t word = 0);
  Rule& Header(uint32_t offset, uint32_t size, uint32_t word = 0) {
    return Payload(NFT_PAYLOAD_NETWORK_HEADER, offset, size, word);
  }
  Rule& Transport(uint32_t offset, uint32_t size, uint32_t word = 0) {
    return Payload(NFT_PAYLOAD_TRANSPORT_HEADER, offset, size, word);
  }
  Rule& WriteHeader(uint32_t offset, uint32_t size);
  Rule& AddressType(nft_fib_flags which);              // RTN_*
  Rule& Extension(uint8_t protocol, uint32_t offset);  // one byte of that IPv6 header
  Rule& HasExtension(uint8_t protocol);                // loads 1 if the packet has it, else 0
  Rule& HasOption(uint8_t type);                       // likewise, for an IPv4 source route
  // Loads a hash of the first `size` bytes that were loaded.
  Rule& Hash(uint32_t size, uint32_t modulus);
  Rule& Mask(const Buffer& mask) { return Bitwise(mask, Buffer(mask.size())); }

  Rule& Compare(nft_cmp_ops how, Bytes value);
  Rule& Is(const Buffer& value) { return Compare(NFT_CMP_EQ, value); }
  Rule& IsNot(const Buffer& value) { return Compare(NFT_CMP_NEQ, value); }
  Rule& IsNumber(uint32_t value) { return Compare(NFT_CMP_EQ, BytesOf(value)); }
  Rule& IsNotNumber(uint32_t value) { return Compare(NFT_CMP_NEQ, BytesOf(value)); }
  Rule& IsName(const char* name, nft_cmp_ops how = NFT_CMP_EQ);
  Rule& Range(nft_range_ops how, Bytes first, Bytes last);
  Rule& IsNotIn(const char* set);

  Rule& Accept() { return Verdict(NF_ACCEPT, ""); }
  Rule& Goto(const std::string& chain) { return Verdict(NFT_GOTO, chain); }
  Rule& GotoBy(uint32_t map);  // from Transaction::AddChainMap
  // `compat` uses the iptables target instead. If nobody has bound the queue, the packet goes on.
  Rule& Queue(uint16_t number, bool compat);
  Rule& Log(uint16_t group, bool compat, const char* prefix = "");

  const Attributes& expressions() const { return expressions_; }

 private:
  Rule& Expression(const char* name, const Attributes& data);
  Rule& Verdict(int code, const std::string& chain);
  Rule& Bitwise(Bytes mask, Bytes flip);
  Rule& Exthdr(nft_exthdr_op kind, uint8_t type, uint32_t offset, uint32_t flags);
  Rule& Target(const char* name, uint32_t revision, Bytes info);

  Attributes expressions_;
  bool hidden_ = false;
};

// Changes to one table, which the kernel makes all at once or not at all.
class Transaction {
 public:
  Transaction(int family, std::string table) : family_(family), table_(std::move(table)) {}

  // The table goes when the socket that commits this is closed, and no other can change it.
  void AddOwnedTable();
  void DeleteTable();
  // Adding a chain that is there changes nothing.
  void AddChain(const std::string& name);
  void AddBaseChain(const char* name, nf_inet_hooks hook, int32_t priority);
  // A map for one rule, from each index of `chains` to that chain.
  uint32_t AddChainMap(const std::vector<std::string>& chains);
  // A set of link names, each with an address, in place of any by that name.
  void SetAddresses(const char* name, const std::set<std::pair<std::string, MacAddress>>& pairs);
  void AddRule(const std::string& chain, const Rule& rule);
  void DeleteRules();

  // Returns an errno.
  int Commit(Netlink& owner);

 private:
  void Add(nf_tables_msg_types type, uint16_t flags, const Attributes& attributes);
  Attributes NewSet(const char* name, uint32_t flags, uint32_t key_type, uint32_t key_size);
  void AddElements(const char* set, const std::vector<Attributes>& elements);

  int family_;
  std::string table_;
  Buffer messages_;
  size_t last_ = 0;
  uint32_t last_set_ = 0;
};

}  // namespace ipoption::nfqueue
