// What a generated router relies on, in the words of support/capabilities.mjs.

const BRIDGE = /^([abc]): (bridge|vlan-aware bridge|access port|trunk port)/

export function needsOf(parts) {
  const has = (pattern) => parts.some((part) => pattern.test(part))
  const onBridge = (link) =>
    parts.some((part, at) => {
      const [, side] = BRIDGE.exec(part) ?? []
      return parts.slice(at + 1).some((above) => above.startsWith(`${side}: `) && link.test(above))
    })
  const bridged = has(/^br_netfilter/) && has(BRIDGE)
  const tagged = has(/^br_netfilter ./)
  const masquerades = has(/^(masquerade|snat)/)
  // Only by re-entering do the further packets of a connection get what its first was given.
  const reenters = has(/in turn|helper/)

  return Object.entries({
    "Debian's kernel": has(/^[abc]: |vrf|helper|flowtable|zone|policy|in turn|offloading|gro/),
    'decrypted in a VRF': has(/ipsec/) && has(/vrf/),
    'decrypted again': has(/ipsec/) && reenters,
    'expected flows under NAT': has(/sip helper/) && masquerades,
    'links above br_netfilter':
      bridged &&
      (onBridge(/macvlan|own address/) ||
        (tagged && (has(/trunk port/) || onBridge(/vlan/))) ||
        (reenters && (tagged || has(/vrf/)))),
    'NAT under br_netfilter':
      bridged &&
      (has(/dnat to the same link/) || (has(/rp_filter/) && (masquerades || has(/dnat/)))),
  }).flatMap(([need, needed]) => (needed ? need : []))
}
