//     host a                        router: this process                        host b
//  +---------------+        +-----------------------------------+        +---------------+
//  | 192.0.2.2     |  veth  | 192.0.2.1            198.51.100.1 |  veth  | 198.51.100.2  |
//  |          eth0 +--------+ to-a                         to-b +--------+ eth0          |
//  | 2001:db8:a::2 |        | 2001:db8:a::1       2001:db8:b::1 |        | 2001:db8:b::2 |
//  +---------------+        |                                   |        +---------------+
//                           |  203.0.113.1  to-c  2001:db8:c::1 |
//                           +----------------+------------------+
//                                            | eth0
//                             host c, if asked for: 203.0.113.2, 2001:db8:c::2
//
// Each box is a new network namespace, with no link to any other. The main thread moves into the
// router, so sockets, workers and child processes start there:
//
//   const net = await network(t)
//   const sock = new IpOptionSocket().on('packet', (packet) => packet.reinject())
//   net.a.send(alert(4))
//   const [arrived] = await net.b.receive(1)
//
// The hosts only inject and capture frames: they have no address and answer nothing until
// `host.configure()`. Neighbour entries are permanent, so no packet waits for ARP.
import { Namespace } from './namespace.mjs'
import { A, B, C, NEXT_HOP, ROUTER_A, ROUTER_B, ROUTER_C } from './packets.mjs'
import { sys } from './syscall.mjs'
import { turns, until } from './wait.mjs'
import { Wire } from './wire.mjs'

export const NEXT_HOP_MAC = '02:00:00:00:0b:09'

export const MASQUERADE =
  'chain post { type nat hook postrouting priority 100; oifname to-b masquerade; }'

const ADDRESSES = { a: [A, ROUTER_A], b: [B, ROUTER_B], c: [C, ROUTER_C] }

const ROUTER_SETTINGS = {
  'ipv4/ip_forward': 1,
  'ipv6/conf/all/forwarding': 1,
  'ipv6/conf/default/accept_dad': 0,
  // Every error is sent, so that two runs can be compared.
  'ipv4/icmp_ratemask': 0,
  'ipv6/icmp/ratemask': '\n',
  // A new namespace inherits these from the machine.
  ...Object.fromEntries(
    ['all', 'default'].flatMap((links) => [
      [`ipv4/conf/${links}/accept_source_route`, 1],
      [`ipv4/conf/${links}/rp_filter`, 0],
      [`ipv4/conf/${links}/send_redirects`, 0],
    ]),
  ),
}

export function thisCpu() {
  const cpu = new Uint32Array(1)
  sys.getcpu(cpu, null, null)
  return cpu[0]
}

export function stayOnCpu(cpu) {
  const mask = new Uint8Array(128)
  mask[cpu >> 3] = 1 << (cpu & 7)
  sys.sched_setaffinity(0, mask.length, mask)
}

/** The router's link to a host, and the link addresses of its ends. */
export const linkTo = (name) => ({
  name,
  link: `to-${name}`,
  mac: `02:00:00:00:0${name}:02`,
  routerMac: `02:00:00:00:0${name}:01`,
})

/** The `ip` command that makes that link, with its far end as `peer` in `namespace`. */
export const vethTo = ({ link, mac, routerMac }, namespace, peer, mtu = 1500) =>
  `link add ${link} address ${routerMac} mtu ${mtu} type veth ` +
  `peer name ${peer} address ${mac} mtu ${mtu} netns ${namespace.path}`

/** A namespace with the methods of its link's Wire. `ifindexAtRouter` is the link's other end. */
class Host extends Namespace {
  constructor(name) {
    super()
    Object.assign(this, linkTo(name))
    ;[this.address, this.gateway] = ADDRESSES[name]
    this.sysctl({ 'ipv6/conf/default/disable_ipv6': 1 })
  }

  /** The `ip` commands that give the router its end of the link, or another link in its place. */
  routerSetup(link = this.link) {
    return `address add ${this.gateway[4]}/24 dev ${link}
      address add ${this.gateway[6]}/64 dev ${link} nodad
      link set ${link} up
      neighbour replace ${this.address[4]} lladdr ${this.mac} dev ${link}
      neighbour replace ${this.address[6]} lladdr ${this.mac} dev ${link}`
  }

  /** Gives the host its addresses and a default route, for traffic from real sockets. */
  configure() {
    this.sysctl({
      'ipv4/conf/all/accept_source_route': 1,
      'ipv4/conf/eth0/accept_source_route': 1,
      'ipv6/conf/eth0/accept_dad': 0,
      'ipv6/conf/eth0/disable_ipv6': 0,
    })
    this.ip(`link set lo up
      address add ${this.address[4]}/24 dev eth0
      address add ${this.address[6]}/64 dev eth0 nodad
      neighbour replace ${this.gateway[4]} lladdr ${this.routerMac} dev eth0
      neighbour replace ${this.gateway[6]} lladdr ${this.routerMac} dev eth0
      route add default via ${this.gateway[4]}
      route add default via ${this.gateway[6]}`)
  }

  send = (packets, link) => this.wire.send(packets, link)
  take = (which) => this.wire.take(which)
  receive = (count) => this.wire.receive(count)
}

export class Network {
  router = new Namespace()
  hosts = []
  /** Whoever handles packets in this process adds to this, and `settle()` waits until it rests. */
  activity = 0
  /** Whatever is in here is closed before the namespaces are. */
  sockets = []

  constructor() {
    // Frames keep their order only within one CPU's backlog, and sentinels rely on that order.
    stayOnCpu(thisCpu())
    this.router.enter()
    this.router.sysctl(ROUTER_SETTINGS)
  }

  /** Gives `host` the wires at both ends of its link. */
  plugIn(host, namespace, peer, capture = true) {
    const { link, mac, routerMac } = host
    namespace.linkUp(peer)
    host.ifindexAtRouter = this.router.ifindex(link)
    host.wire = new Wire(namespace, peer, { mac, peer: routerMac, capture })
    host.routerWire = new Wire(this.router, link, { mac: routerMac, peer: mac, capture: false })
  }

  async start({ hosts = ['a', 'b'], mtu, capture }) {
    for (const name of hosts) this.hosts.push((this[name] = new Host(name)))

    const links = this.hosts.map(
      (host) => `${vethTo(host, host, 'eth0', mtu)}\n${host.routerSetup()}`,
    )
    this.router.ip(`link set lo up
      ${links.join('\n')}
      neighbour add ${NEXT_HOP[4]} lladdr ${NEXT_HOP_MAC} dev to-b
      neighbour add ${NEXT_HOP[6]} lladdr ${NEXT_HOP_MAC} dev to-b`)

    for (const host of this.hosts) this.plugIn(host, host, 'eth0', capture)
    await this.settle()
    await this.ipv6Ready(this.hosts.map((host) => host.link))
    for (const namespace of this.#namespaces) namespace.changed = false
  }

  get #namespaces() {
    return [this.router, ...this.hosts]
  }

  /** Closes the sockets and empties the captures. Gives whether the network is then as new. */
  async reset() {
    for (const sock of this.sockets.splice(0)) sock.close()
    if (this.#namespaces.some(({ changed }) => changed)) return false
    await this.settle()
    for (const host of this.hosts) host.take()
    return !/FRAG6?: inuse [^0]/.test(this.router.read('sockstat') + this.router.read('sockstat6'))
  }

  /** IPv6 starts on a link some time after its carrier, with a link-local address. */
  async ipv6Ready(links) {
    await until(() => {
      const lines = this.router.read('if_inet6').split('\n')
      const tentative = (line) => parseInt(line.split(/ +/)[4], 16) & 0x40
      const started = (link) =>
        lines.some((line) => /^fe80/.test(line) && line.endsWith(` ${link}`))
      return links.every(started) && !lines.some(tentative)
    }, 'IPv6 on the links')
  }

  /**
   * Resolves when all that was sent has reached the router, its sockets in this thread have had
   * their turn, and what the router sent has reached the hosts. What has not come by then is
   * either held or gone, unless the kernel has left it to a worker thread, as IPsec's transport
   * mode does: wait for such a packet itself. Name the `hosts` if the link to another is down.
   */
  async settle(hosts = this.hosts) {
    for (const host of hosts) await host.wire.flushTo(host.routerWire)
    for (let before; before !== this.activity; await turns()) before = this.activity
    for (const host of hosts) await host.routerWire.flushTo(host.wire)
  }

  /** Settles, and takes what has arrived at b. */
  async arrivals() {
    await this.settle()
    return this.b.take()
  }

  /** Sends packets from a, and gives what then arrives at b. */
  async cross(packets, link) {
    this.a.send(packets, link)
    return this.arrivals()
  }

  /** Adds chains to the router's firewall. */
  firewall(chains) {
    this.router.nft(`table inet firewall { ${chains}\n }`)
  }

  /** Adds a chain with one rule. */
  filter(hook, rule, priority = 0) {
    this.firewall(`chain ${hook} { type filter hook ${hook} priority ${priority}; ${rule}; }`)
  }

  async close() {
    for (const sock of this.sockets.splice(0)) sock.close()
    for (const namespace of this.#namespaces) await namespace.close()
  }
}

/**
 * Builds the network above, and removes it when the test `t` ends.
 * Options: `hosts` (['a', 'b']), `mtu` (1500), and `capture` (true; false for floods).
 */
export async function network(t, options = {}) {
  const net = new Network()
  t.teardown(() => net.close())
  await net.start(options)
  return net
}

const idle = new Map()

/** The same, but it may be one that an earlier test left as new: building is the dearest part. */
export async function borrowNetwork(t, { hosts, mtu, capture } = {}) {
  const options = { hosts, mtu, capture }
  const key = JSON.stringify(options)
  const earlier = idle.get(key)
  const net = earlier ?? new Network()
  idle.delete(key)
  t.teardown(async () => (t.passing() && (await net.reset()) ? idle.set(key, net) : net.close()))
  if (earlier) net.router.enter()
  else await net.start(options)
  return net
}
