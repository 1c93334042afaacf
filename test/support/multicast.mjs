// The kernel's side of a multicast routing daemon, and of a host that joins a group.
import { A, GROUP, ICMP6, IGMP, address, alert, be16, be32, bytes, icmp6 } from './packets.mjs'
import { summed } from './packets.mjs'
import { AF_INET, AF_INET6, SOCK_RAW, SOL_IP, SOL_IPV6 } from './syscall.mjs'
import { ints, setOption, shorts } from './syscall.mjs'
import { boundUdp, drain, sockaddr } from './transport.mjs'

// The same numbers in both families.
const MRT_INIT = 200
const MRT_ADD_VIF = 202
const MRT_ADD_MFC = 204
const VIFF_USE_IFINDEX = 8
const IP_ADD_MEMBERSHIP = 35
const IPV6_JOIN_GROUP = 20

export const QUERY = { 4: 0x11, 6: 130 }
export const REPORT = { 4: 0x16, 6: 131 }
export const LEAVE = { 4: 0x17, 6: 132 }
export const RECORDS = { 4: 0x22, 6: 143 }

const padded = (size, ...parts) => Buffer.concat([bytes(...parts)], size)

/** Routes multicast between the links to `hosts`, as pimd or smcroute would. */
export function multicastDaemon(net, family, hosts = net.hosts) {
  const [domain, level, protocol] =
    family === 4 ? [AF_INET, SOL_IP, IGMP] : [AF_INET6, SOL_IPV6, ICMP6]
  const fd = net.router.socket(domain, SOCK_RAW, protocol)
  setOption(fd, level, MRT_INIT, 1)
  hosts.forEach(({ ifindexAtRouter: ifindex }, vif) => {
    const control =
      family === 4
        ? padded(16, shorts(vif), VIFF_USE_IFINDEX, 1, ints(0, ifindex))
        : padded(12, shorts(vif), 0, 1, shorts(ifindex))
    setOption(fd, level, MRT_ADD_VIF, control)
  })

  return {
    /** Forwards what `from` sends to `group` to each of the hosts `to`. */
    route(from, group, to) {
      const source = from.address[family]
      const parent = shorts(hosts.indexOf(from))
      const outputs = hosts.map((host) => (to.includes(host) ? 1 : 0))
      const mask = outputs.reduce((bits, on, vif) => bits | (on << vif), 0)
      const control =
        family === 4
          ? padded(60, address(source), address(group), parent, outputs)
          : padded(92, sockaddr(source), sockaddr(group), parent, shorts(0), ints(mask))
      setOption(fd, level, MRT_ADD_MFC, control)
    },
    /** What the kernel has told the daemon: membership reports, and packets without a route. */
    messages: () => drain(fd),
  }
}

/** A UDP socket on `port` that is a member of GROUP on one link. */
export function groupMember(namespace, family, ifindex, port = 5000) {
  const fd = boundUdp(namespace, family, port)
  const group = GROUP[family]
  if (family === 4)
    setOption(fd, SOL_IP, IP_ADD_MEMBERSHIP, bytes(address(group), ints(0, ifindex)))
  else setOption(fd, SOL_IPV6, IPV6_JOIN_GROUP, bytes(address(group), ints(ifindex)))
  return fd
}

/** A message about the group. A query is to be answered within a tenth of a second. */
function payloadOf(family, type) {
  const group = address(GROUP[family])
  if (type === RECORDS[family]) {
    const records = bytes(be32(1), 4, 0, be16(0), group)
    return family === 4 ? summed(IGMP, bytes(type, 0, be16(0), records)) : icmp6(type, records)
  }
  if (family === 4) return summed(IGMP, bytes(type, 1, be16(0), group))
  return icmp6(type, bytes(be16(100), be16(0), group))
}

/** A message of IGMPv2 or v3, or of MLDv1 or v2, from a. */
export const membership = (family, type, fields) =>
  alert(family, {
    source: family === 4 ? A[4] : 'fe80::2',
    destination: GROUP[family],
    ttl: 1,
    payload: payloadOf(family, type),
    ...fields,
  })
