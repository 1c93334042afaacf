#include "ipsec.h"

namespace ipoption::nfqueue {
namespace {

bool InPrefix(const uint8_t* address, const xfrm_address_t& prefix, size_t bits) {
  const uint8_t* wanted = BytesOf(prefix).data;
  size_t whole = bits / 8;
  return !memcmp(address, wanted, whole) &&
         !(bits % 8 && (address[whole] ^ wanted[whole]) >> (8 - bits % 8));
}

}  // namespace

Status IpsecPolicies::Open(int family) {
  if (news_) return {};
  family_ = family;
  Status status = questions_.Open(NETLINK_XFRM);
  if (status.error == EPROTONOSUPPORT) return {};
  Netlink news;
  if (status.ok()) status = news.Open(NETLINK_XFRM);
  if (status.ok()) status = news.Subscribe(XFRMNLGRP_POLICY);
  if (status.ok()) status = news.Subscribe(XFRMNLGRP_EXPIRE);
  if (!status.ok()) return status;
  news_ = std::move(news);
  stale_ = true;
  return {};
}

std::optional<IpsecPolicies::Policy> IpsecPolicies::Parse(const Message& message) const {
  auto info = message.body.As<xfrm_userpolicy_info>();
  Bytes attributes = message.body.From(sizeof info);
  // Policies of XFRM interfaces do not matter here: all that comes through one has been decrypted.
  if (message.type != XFRM_MSG_NEWPOLICY ||
      (info.dir != XFRM_POLICY_IN && info.dir != XFRM_POLICY_FWD) ||
      info.sel.family != AddressFamily(family_) || Find(attributes, XFRMA_IF_ID).As<uint32_t>() ||
      std::max(info.sel.prefixlen_s, info.sel.prefixlen_d) > (family_ == 4 ? 32 : 128)) {
    return {};
  }
  Policy policy = {info.sel,
                   Find(attributes, XFRMA_MARK).As<xfrm_mark>(),
                   info.priority,
                   info.dir,
                   info.action == XFRM_POLICY_ALLOW,
                   Find(attributes, XFRMA_TMPL).size > 0};
  for (Bytes rest = Find(attributes, XFRMA_TMPL); rest.size;
       rest = rest.From(sizeof(xfrm_user_tmpl))) {
    if (!rest.As<xfrm_user_tmpl>().optional) policy.allows_clear = false;
  }
  return policy;
}

void IpsecPolicies::Update() {
  if (!news_) return;
  auto note = [this](const Message& message) { stale_ |= message.type != XFRM_MSG_EXPIRE; };
  if (!news_.ReadNotifications(note)) stale_ = true;
  if (!stale_) return;

  std::vector<Policy> policies;
  stale_ = questions_.Ask(XFRM_MSG_GETPOLICY, NLM_F_DUMP, {}, {}, [&](const Message& message) {
    if (auto policy = Parse(message)) policies.push_back(*policy);
  });
  if (stale_) return;
  // Of two policies with the same priority the older decides, and the dump begins with the newest.
  std::reverse(policies.begin(), policies.end());
  std::stable_sort(policies.begin(), policies.end(), [](const Policy& one, const Policy& other) {
    return one.priority < other.priority;
  });
  policies_ = std::move(policies);
}

const IpsecPolicies::Policy* IpsecPolicies::Match(const Packet& packet, uint8_t protocol,
                                                  uint8_t direction) const {
  const uint8_t* source = packet.data.data + (family_ == 4 ? 12 : 8);
  const uint8_t* destination = source + (family_ == 4 ? 4 : 16);
  for (const Policy& policy : policies_) {
    const xfrm_selector& selector = policy.selector;
    // This does not compare ports. To be safe, a policy with ports applies only if it forbids.
    if (policy.allows_clear && (selector.sport_mask || selector.dport_mask)) continue;
    if (policy.direction == direction && (!selector.proto || selector.proto == protocol) &&
        (packet.mark & policy.mark.m) == policy.mark.v &&
        InPrefix(source, selector.saddr, selector.prefixlen_s) &&
        InPrefix(destination, selector.daddr, selector.prefixlen_d)) {
      return &policy;
    }
  }
  return nullptr;
}

bool IpsecPolicies::AllowClear(const Packet& packet, uint8_t protocol) const {
  const Policy* policy = Match(packet, protocol, XFRM_POLICY_IN);
  return !policy || policy->allows_clear || packet.ifindex == kLoopback;
}

bool IpsecPolicies::Protect(const Packet& packet, uint8_t protocol) const {
  const Policy* policy = Match(packet, protocol, XFRM_POLICY_FWD);
  return policy && policy->has_templates;
}

}  // namespace ipoption::nfqueue
