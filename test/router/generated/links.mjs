// The kinds of link that a generated router stacks on each veth, and the frames that they carry.
import { UDP, address, be16, be32, bytes, familyOf, ip } from '../../support/packets.mjs'
import { esp, isChatter, parse, udp } from '../../support/packets.mjs'
import { macBytes } from '../../support/wire.mjs'
import { SIDES } from './addresses.mjs'

export const ETHERNET = 14
const ETHERTYPE = { 4: 0x0800, 6: 0x86dd }
const TAGS = { '802.1q': 0x8100, '802.1ad': 0x88a8 }
const BRIDGED_ETHERNET = 0x6558
const [IPIP, IPV6, GRE] = [4, 41, 47]
const VXLAN_PORT = 4789
const VLAN_ID = 7
const SWITCH_MAC = '02:00:00:00:0f:01'

const tagged = (frame, id, protocol = '802.1q') =>
  bytes(frame.subarray(0, 12), be16(TAGS[protocol]), be16(id), frame.subarray(12))

/** One side's links, from the veth up. `name` and `mac` are those of the topmost so far. */
export class Stack {
  /** From the innermost on, each puts a frame into what the link below carries. */
  wrappers = []
  ethernet = true
  /** Those without an address of a tunnel. */
  bridges = new Set()
  #depth = 0

  constructor(router, host) {
    Object.assign(this, SIDES[host.name])
    this.router = router
    this.side = host.name
    this.name = host.link
    this.mac = host.routerMac
    this.hostMac = host.mac
    this.id = 10 * (host.name.charCodeAt(0) - 96)
  }

  /** Adds a link, which becomes the topmost. Gives the name of the one below. */
  add(definition, { ownMac = false, wrap } = {}) {
    const lower = this.name
    this.name = `${this.side}${++this.#depth}`
    if (ownMac) this.mac = `02:00:00:0${this.#depth}:0${this.side}:01`
    const mac = this.ethernet ? `address ${this.mac}` : ''
    this.router.ip(`link add ${this.name} up ${mac} ${definition}`)
    if (wrap) this.wrappers.unshift(wrap)
    return lower
  }

  /** Makes the topmost link the underlay of a tunnel. Gives a wrapper around `payloadOf`. */
  underlay(payloadOf) {
    const { name, mac, tunnel } = this
    this.bridges.delete(name)
    this.underlayAddresses = `address add ${tunnel.router}/30 dev ${name}
      neighbour replace ${tunnel.host} lladdr ${this.hostMac} dev ${name}`
    const ends = { source: tunnel.host, destination: tunnel.router }
    return (frame) => this.#frame(ip(4, { ...ends, payload: payloadOf(frame) }), mac)
  }

  /** The topmost link and the bridges: after DNAT, br_netfilter routes as if from the bridge. */
  get routed() {
    return [this.name, ...this.bridges]
  }

  get tunnelEnds() {
    return `local ${this.tunnel.router} remote ${this.tunnel.host} ttl 64`
  }

  #frame(packet, to) {
    return bytes(macBytes(to), macBytes(this.hostMac), be16(ETHERTYPE[familyOf(packet)]), packet)
  }

  /** What the host puts on its veth for `packet` to reach the topmost link. */
  frame(packet, to = this.mac) {
    return this.wrappers.reduce((frame, wrap) => wrap(frame), this.#frame(packet, to))
  }
}

const vlan = (protocol, ownMac) => (stack) =>
  stack.add(`link ${stack.name} type vlan protocol ${protocol} id ${VLAN_ID}`, {
    ownMac,
    wrap: (frame) => tagged(frame, VLAN_ID, protocol),
  })

function enslave(stack, definition, before = '') {
  const lower = stack.add(definition)
  stack.router.ip(`${before}\nlink set ${lower} master ${stack.name}\nlink set ${lower} up`)
}

const bridge = (vlans) => (stack) => {
  const port = stack.name
  enslave(stack, `type bridge vlan_filtering ${Number(vlans)} mcast_snooping 0`)
  stack.bridges.add(stack.name)
  if (!vlans) return
  stack.router.bridge(`vlan add dev ${port} vid ${VLAN_ID}
    vlan add dev ${stack.name} vid ${VLAN_ID} self`)
}

/** A port of the router's one VLAN-aware bridge, and the gateway on a VLAN device above that. */
const switchPort = (trunk) => (stack) => {
  const { router, name, id } = stack
  router.once(`link add switch up address ${SWITCH_MAC} type bridge vlan_filtering 1 \
    vlan_default_pvid 0 mcast_snooping 0`)
  router.ip(`link set ${name} master switch`)
  router.bridge(`vlan add dev ${name} vid ${id} ${trunk ? '' : 'pvid untagged'}
    vlan add dev switch vid ${id} self`)
  // Below a tunnel or a macvlan, only the link's own address gets through.
  if (name.startsWith('to-')) stack.mac = SWITCH_MAC
  // An access port would take a tag that is meant for a link above for its own.
  const needsTag = (frame) => trunk || frame.readUInt16BE(12) === TAGS['802.1q']
  stack.add(`link switch type vlan id ${id}`, {
    wrap: (frame) => (needsTag(frame) ? tagged(frame, id) : frame),
  })
  stack.bridges.add('switch')
}

const inVxlan = ({ id }, port = VXLAN_PORT) => {
  const header = bytes(be32(1 << 27), be32(id << 8))
  return (frame) => udp(bytes(header, frame), { to: port })
}

const inGre = (type, body) => ({ protocol: GRE, body: bytes(be16(0), type, body) })

/**
 * `top`: nothing is stacked on it. `bottom`: it lies on the veth. `ingress`: only on a's side.
 * A stack has at most one link of a `kind`.
 */
export const LINKS = {
  bond: {
    bottom: true,
    build: (stack) => enslave(stack, 'type bond mode active-backup', `link set ${stack.name} down`),
  },
  vlan: { build: vlan('802.1q') },
  'vlan with its own address': { kind: 'address', build: vlan('802.1q', true) },
  'service vlan': { build: vlan('802.1ad') },
  macvlan: {
    kind: 'address',
    build: (stack) => stack.add(`link ${stack.name} type macvlan mode bridge`, { ownMac: true }),
  },
  bridge: { kind: 'bridge', build: bridge(false) },
  'vlan-aware bridge': { kind: 'bridge', build: bridge(true) },
  'access port': { kind: 'bridge', build: switchPort(false) },
  'trunk port': { kind: 'bridge', build: switchPort(true) },
  vxlan: {
    kind: 'tunnel',
    build(stack) {
      const definition = `type vxlan id ${stack.id} dstport ${VXLAN_PORT} ${stack.tunnelEnds}`
      stack.add(`mtu 1400 ${definition}`, { wrap: stack.underlay(inVxlan(stack)) })
    },
  },
  // Its packets come with the tunnel's metadata in place of a route.
  'external vxlan': {
    kind: 'tunnel',
    top: true,
    ingress: true,
    build(stack) {
      const port = VXLAN_PORT + 1
      const payloadOf = inVxlan(stack, port)
      stack.add(`mtu 1400 type vxlan external dstport ${port}`, { wrap: stack.underlay(payloadOf) })
      stack.encapsulation = `encap ip id ${stack.id} dst ${stack.tunnel.host}`
    },
  },
  gretap: {
    kind: 'tunnel',
    build(stack) {
      const wrap = stack.underlay((frame) => inGre(be16(BRIDGED_ETHERNET), frame))
      stack.add(`mtu 1400 type gretap ${stack.tunnelEnds}`, { wrap })
    },
  },
  gre: {
    kind: 'tunnel',
    top: true,
    build(stack) {
      const wrap = stack.underlay((frame) => inGre(frame.subarray(12, 14), frame.subarray(14)))
      stack.ethernet = false
      stack.add(`mtu 1400 type gre ${stack.tunnelEnds}`, { wrap })
    },
  },
  // By policy and inbound only, with the null cipher. The packet comes out on the same link.
  ipsec: {
    kind: 'tunnel',
    top: true,
    ingress: true,
    build(stack) {
      let sequence = 0
      const wrap = stack.underlay((frame) => {
        const body = frame.subarray(ETHERNET)
        return esp({ protocol: familyOf(body) === 4 ? IPIP : IPV6, body }, ++sequence)
      })
      stack.wrappers.unshift(wrap)
      stack.decrypts = true
      const ends = `src ${stack.tunnel.host} dst ${stack.tunnel.router} proto esp`
      stack.router.ip(
        `xfrm state add ${ends} spi 256 mode tunnel enc cipher_null "" flag af-unspec`,
      )
      for (const prefix of Object.values(stack.prefix)) {
        for (const direction of ['in', 'fwd']) {
          stack.router.ip(`xfrm policy add src ${prefix} dir ${direction} tmpl ${ends} mode tunnel`)
        }
      }
    },
  },
}

/** Whether the link `name` may go on those named in `below`. */
export function fitsOn(side, below, name) {
  const { kind, bottom, ingress } = LINKS[name]
  return (
    !LINKS[below.at(-1)]?.top &&
    !(bottom && below.length > 0) &&
    !(ingress && side !== 'a') &&
    !(kind && below.some((lower) => LINKS[lower].kind === kind))
  )
}

const TUNNEL_SOURCES = Object.values(SIDES).map(({ tunnel }) => address(tunnel.router))

/**
 * A frame from the router without its tags and tunnels, whose outer headers are partly random.
 * Gives nothing for what is not IP, and for chatter.
 */
export function unwrapped(frame) {
  const type = frame.readUInt16BE(12)
  if (Object.values(TAGS).includes(type)) {
    return unwrapped(bytes(frame.subarray(0, 12), frame.subarray(16)))
  }
  if (type !== ETHERTYPE[4] && type !== ETHERTYPE[6]) return undefined
  const packet = frame.subarray(ETHERNET)
  if (isChatter(packet)) return undefined
  const { source, protocol, body } = parse(packet)
  if (!TUNNEL_SOURCES.some((end) => end.equals(source))) return frame
  if (protocol === UDP) return unwrapped(body.subarray(16))
  if (protocol !== GRE) return frame
  const bridged = body.readUInt16BE(2) === BRIDGED_ETHERNET
  return unwrapped(bridged ? body.subarray(4) : bytes(frame.subarray(0, 12), body.subarray(2)))
}
