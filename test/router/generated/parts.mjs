// What administrators combine, besides links. A router has at most one choice of each group. A
// choice adds commands, rules and sysctls to the router, and the traffic that shows them at work.
import { existsSync } from 'node:fs'
import { A, B, C, ROUTER_A, alert, pattern, sipInvite } from '../../support/packets.mjs'
import { FAR, FAR_PREFIX, SIDES } from './addresses.mjs'
import { ETHERNET } from './links.mjs'
import { OFFLOADED_CASES } from './traffic.mjs'

const HAS_FORCE_FORWARDING = existsSync('/proc/sys/net/ipv6/conf/all/force_forwarding')

const fromInside = (ip, family) => `${ip} saddr ${SIDES.a.prefix[family]}`
const outbound = (ip, family) => `${fromInside(ip, family)} ${ip} daddr ${FAR_PREFIX[family]}`

const bridgeNetfilter =
  (...settings) =>
  (router) => {
    for (const name of ['call-iptables', 'call-ip6tables', ...settings]) {
      router.sysctl(`bridge/bridge-nf-${name}`, 1)
    }
  }

/** Packets that match `selector` leave through the uplink `side`. */
function steer(router, selector, side) {
  const { id } = router.sides[side]
  router.routeFar(side, id)
  router.rule((family) => `${selector(family)} lookup ${id}`)
}

function forwardOn(router, family, sysctl, sides) {
  router.sysctl(family === 4 ? 'ipv4/ip_forward' : 'ipv6/conf/all/forwarding', 0)
  for (const side of sides) {
    for (const link of router.sides[side].routed) {
      router.sysctl(`ipv${family}/conf/${link}/${sysctl}`, 1)
    }
  }
  // In a VRF it is that device's setting that counts.
  if (router.vrf && sides.includes('a')) router.sysctl(`ipv${family}/conf/red/${sysctl}`, 1)
  router.forwards[family] = sides.includes('a')
}

function translateSource(router, statement) {
  for (const side of ['b', 'c']) {
    const { name, gateway } = router.sides[side]
    router.nft('snat', (ip, family) => {
      const ports = statement(ip, gateway[family])
      return `oifname ${name} ${fromInside(ip, family)} ${ports}`
    })
  }
}

/** The router's port 80 leads to `target`. */
const publish = (target) => (router) => {
  router.nft('dnat', (ip, family) => `udp dport 80 dnat ${ip} to ${target(family)}`)
  router.send('a published port', {
    packets: (flow) => flow.burst(5, ROUTER_A, flow.udp(80)),
    answers: 3,
  })
}

const diverted = { packets: (flow) => flow.burst(3, FAR, flow.udp(81)) }

function helper(router, type, port, request, answerPorts) {
  router.declare(`ct helper ${type} { type "${type}" protocol udp; }`)
  router.nft('mangle', (ip, family) => {
    return `${fromInside(ip, family)} udp dport ${port} ct helper set "${type}"`
  })
  router.send(`a flow that ${type} expects`, {
    packets: (flow) => flow.burst(3, B, flow.udp(port, Buffer.from(request(flow)))),
    answers: 5,
    answerPorts,
  })
}

const invite = ({ family, port }) => sipInvite(family, port)

/** Only fixed routers have these. */
export const UNDRAWN = {
  // The link's own thread takes its frames in, and runs only when nothing else wants the CPU.
  'a receiver that falls behind'(router) {
    router.ethtool('to-a gro on rx-gro-list on')
    router.shell(`echo 1 >/sys/class/net/to-a/threaded
      threads=$(grep -ls ^napi/to-a /proc/[0-9]*/comm | cut -d/ -f3)
      [ "$threads" ] || { echo 'to-a has no NAPI thread'; exit 1; }
      for thread in $threads; do chrt --idle --pid 0 $thread; done`)
  },
}

/** By group: the chance that a router has one of its choices, and those. */
export const GROUPS = [
  [0.2, { vrf: (router) => router.putInVrf() }],
  [
    0.6,
    {
      br_netfilter: bridgeNetfilter(),
      'br_netfilter for tagged frames': bridgeNetfilter('filter-vlan-tagged'),
      'br_netfilter naming the vlan': bridgeNetfilter('filter-vlan-tagged', 'pass-vlan-input-dev'),
    },
  ],
  [
    0.3,
    {
      'IPv4 forwarding on each link': (router) => forwardOn(router, 4, 'forwarding', 'abc'),
      'IPv4 forwarding only from a': (router) => forwardOn(router, 4, 'forwarding', 'a'),
      'IPv4 forwarding only from the uplinks': (router) => forwardOn(router, 4, 'forwarding', 'bc'),
    },
  ],
  [
    0.3,
    {
      // Before Linux 6.17 this leaves a router that forwards no IPv6.
      force_forwarding: (router) =>
        forwardOn(router, 6, 'force_forwarding', HAS_FORCE_FORWARDING ? 'abc' : ''),
      'IPv6 forwarding off on a': (router) =>
        router.sysctl(`ipv6/conf/${router.sides.a.name}/forwarding`, 0),
      'IPv6 forwarding only on the links'(router) {
        forwardOn(router, 6, 'forwarding', 'abc')
        router.forwards[6] = false
      },
    },
  ],
  [
    0.5,
    {
      'rp_filter 1': (router) => router.sysctl('ipv4/conf/all/rp_filter', 1),
      'rp_filter 2': (router) => router.sysctl('ipv4/conf/all/rp_filter', 2),
      'rp_filter with marks'(router) {
        router.sysctl('ipv4/conf/all/rp_filter', 1)
        router.sysctl('ipv4/conf/all/src_valid_mark', 1)
      },
    },
  ],
  [
    0.7,
    {
      'routing by source': (router) => steer(router, (family) => `from ${A[family]}`, 'c'),
      'routing by port': (router) => steer(router, () => 'ipproto udp dport 5000', 'c'),
      'routing by link': (router) =>
        steer(router, () => `iif ${router.vrf ? 'red' : router.sides.a.name}`, 'c'),
      'routing by mark'(router) {
        router.nft('mangle', (...flow) => `${outbound(...flow)} udp dport 5000 meta mark set 2`)
        steer(router, () => 'fwmark 2', 'c')
      },
      // Under br_netfilter the rules may know the link by the bridge's name, and then none match.
      'routing by a mark for the link'(router) {
        router.nft('mangle', () => `iifname ${router.sides.a.name} meta mark set 2`)
        steer(router, () => 'fwmark 2', 'c')
      },
      // A packet that passed the rule once too often would take the other uplink.
      'routing by a mark that flips'(router) {
        router.nft('mangle', (...flow) => `${outbound(...flow)} meta mark set meta mark xor 2`)
        steer(router, () => 'fwmark 2', 'c')
      },
      'uplinks in turn by connection mark'(router) {
        router.nft('mangle', (...flow) => {
          const choose = 'ct mark 0 ct mark set numgen inc mod 2 offset 1'
          return `${outbound(...flow)} ${choose}\n${outbound(...flow)} meta mark set ct mark`
        })
        steer(router, () => 'fwmark 1', 'b')
        steer(router, () => 'fwmark 2', 'c')
      },
      multipath(router) {
        router.routeFar('bc', 100)
        router.rule(() => 'lookup 100')
        for (const family of [4, 6]) router.sysctl(`ipv${family}/fib_multipath_hash_policy`, 1)
      },
    },
  ],
  [
    0.6,
    {
      masquerade: (router) => translateSource(router, () => 'masquerade'),
      snat: (router) => translateSource(router, (ip, address) => `snat ${ip} to ${address}`),
    },
  ],
  [
    0.5,
    {
      dnat: publish((family) => B[family]),
      'dnat in turn': publish(
        (family) => `numgen inc mod 2 map { 0: ${B[family]}, 1: ${C[family]} }`,
      ),
      'dnat to the same link': publish((family) => SIDES.a.neighbour[family]),
      redirect(router) {
        // What IPsec decrypts in a VRF is redirected to that device's address, or else dropped.
        // Linux 6.1.195 by itself reads a freed IPv6 packet after a drop in this chain.
        if (router.vrf && router.sides.a.decrypts) {
          router.ip(`address add ${ROUTER_A[4]} dev red\naddress add ${ROUTER_A[6]} dev red nodad`)
        }
        router.nft('dnat', (...flow) => `${outbound(...flow)} udp dport 81 redirect`)
        router.send('redirected', diverted)
      },
      'local by mark'(router) {
        router.nft('mangle', (...flow) => `${outbound(...flow)} udp dport 81 meta mark set 9`)
        router.ip('route add local 0.0.0.0/0 dev lo table 9\nroute add local ::/0 dev lo table 9')
        router.rule(() => 'fwmark 9 lookup 9', 50)
        router.send('taken in', diverted)
      },
    },
  ],
  [
    0.6,
    {
      'stateful firewall': (router) =>
        router.nft('firewall', (ip, family) => {
          const outside = `${ip} saddr != ${SIDES.a.prefix[family]}`
          return `${outside} ct state != { established, related } drop`
        }),
      // The mark is set once, as an expected flow inherits it, and shows in each packet.
      'firewall by connection mark'(router) {
        router.nft('mangle', (...flow) => `${fromInside(...flow)} ct mark 0 ct mark set 1`)
        router.nft('firewall', (ip) => `ct mark 0 drop\nct direction reply ${ip} dscp set cs1`)
      },
    },
  ],
  [
    0.4,
    {
      'tftp helper': (router) => helper(router, 'tftp', 69, () => '\0\x01a\0octet\0', { from: 70 }),
      'sip helper': (router) => helper(router, 'sip', 5060, invite, { from: 7001, to: 6001 }),
    },
  ],
  [
    0.3,
    {
      'one zone': (router) => router.nft('raw', () => 'ct zone set 5'),
      'a zone for the inside': (router) =>
        router.nft('raw', (...flow) => `${fromInside(...flow)} ct original zone set 5`),
      'a zone for the link': (router) =>
        router.nft('raw', () => `iifname ${router.sides.a.name} ct original zone set 5`),
      'untracked TCP': (router) => router.nft('raw', () => 'meta l4proto tcp notrack'),
      'a timeout policy'(router) {
        for (const ip of ['ip', 'ip6']) {
          const policy = 'policy = { unreplied: 600, replied: 600 }'
          router.declare(`ct timeout for-${ip} { protocol udp; l3proto ${ip}; ${policy}; }`)
        }
        router.nft(
          'mangle',
          (ip) => `meta protocol ${ip} udp dport 5000 ct timeout set "for-${ip}"`,
        )
      },
    },
  ],
  [
    0.25,
    {
      flowtable(router) {
        const devices = Object.values(router.sides).map(({ name }) => name)
        router.declare(`flowtable fast { hook ingress priority 0; devices = { ${devices} }; }`)
        router.nft(
          'offload',
          (ip) => `meta protocol ${ip} meta l4proto { tcp, udp } flow add @fast`,
        )
      },
    },
  ],
  [
    0.3,
    {
      gro: (router) => router.ethtool('to-a gro on rx-udp-gro-forwarding on'),
      'gro lists': (router) => router.ethtool('to-a gro on rx-gro-list on'),
      'no scatter-gather': (router) => router.ethtool('to-b sg off'),
    },
  ],
  [
    0.3,
    {
      // The uplinks finish what is offloaded, so that the hosts get what a wire would carry.
      'an offloading sender'(router) {
        if (router.sides.a.frame(alert(4)).length > ETHERNET + alert(4).length) return
        for (const link of ['to-b', 'to-c']) router.ethtool(`${link} tx off`)
        for (const entry of Object.entries(OFFLOADED_CASES)) router.send(...entry)
      },
    },
  ],
  [
    0.2,
    {
      'a small MTU'(router) {
        router.ip(`link set ${router.sides.b.name} mtu 1280`)
        const large = (flow, df) => flow.burst(1, B, flow.udp(5000, pattern(1300)), { df })
        router.send('past the MTU', { packets: (flow) => large(flow, false), refused: true })
        router.send('too big', { packets: (flow) => large(flow, true), refused: true })
      },
    },
  ],
]
