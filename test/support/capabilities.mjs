// Which back end is under test, and every reason for which a test may be skipped on it.
import { existsSync } from 'node:fs'
import { loadBridgeNetfilter } from './bridge.mjs'
import { Namespace } from './namespace.mjs'

export const backend = (process.env.IPOPTION_BACKEND ??= existsSync('/dev/ipoption')
  ? 'module'
  : 'nfqueue')

/** What a back end cannot promise. A test names what it relies on with `needs`. */
const LACKS = {
  module: {},
  nfqueue: {
    'namespace shutdown': 'a netlink socket keeps its namespace alive',
    'kernel reassembly': 'fragments wait and leave as they came',
    'shared fragments': 'a socket shares the fragments that it keeps with no other',
    'longest packet': 'netlink carries at most 65,531 bytes of a packet',
    'segmented copies': 'NFLOG copies a GSO packet in one piece',
    'decrypted in a VRF': "rules cannot tell it from a VRF's second pass, which cannot be queued",
    'local ingress in a VRF': 'NFLOG names the VRF, unless the socket is bound to the link',
    'expected flows under NAT': 'all but the first packet are addressed to the node, and not held',
    'detached packets': 'further packets of a new connection wait with entries of their own',
    'links above br_netfilter': "NFQUEUE shows neither a frame's VLAN nor its destination address",
    'NAT under br_netfilter': 'the bridge decides only after the hook whether it routes a packet',
    'decrypted again': 'what IPsec has decrypted cannot re-enter',
    proc: 'only the module has /proc/net/ipoption',
  },
}

const hasLink = (kind) => (probe) =>
  probe.ip(`link add one type veth peer name two\nlink add three ${kind}`)

/** The module's guests have all of these. Other back ends also run on whatever kernel is there. */
const KERNEL_PROBES = {
  'multicast routing': (probe) => probe.read('ip_mr_vif') + probe.read('ip6_mr_vif'),
  vlan: hasLink('link one type vlan id 1'),
  vrf: hasLink('type vrf table 1'),
  nft_queue: (probe) => probe.nft('table ip probe { chain probe { queue num 1; }; }'),
  gre: hasLink('type gre local 192.0.2.1 remote 192.0.2.2'),
  br_netfilter(probe) {
    loadBridgeNetfilter(probe)
    probe.sysctl({ 'bridge/bridge-nf-call-iptables': 1 })
  },
  esp: (probe) =>
    probe.ip('xfrm state add src 192.0.2.1 dst 192.0.2.2 proto esp spi 256 enc cipher_null ""'),
}

function kernelLacks(feature) {
  if (backend === 'module') return false
  if (feature === "Debian's kernel") return !process.env.IPOPTION_GUEST && `this needs ${feature}`
  if (!(feature in KERNEL_PROBES)) return false
  const probe = new Namespace()
  try {
    KERNEL_PROBES[feature](probe)
    return false
  } catch {
    return `this kernel has no ${feature}`
  } finally {
    void probe.close()
  }
}

/** The reason to skip a test that needs one feature or several, or false. */
export const skipWithout = (needs = []) =>
  [needs]
    .flat()
    .map((feature) => LACKS[backend][feature] ?? kernelLacks(feature))
    .find(Boolean) ?? false
