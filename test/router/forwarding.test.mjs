// The less usual ways by which Linux forwards. A packet that takes one is transit, and no other.
import { existsSync } from 'node:fs'
import { dockerBridge } from '../support/bridge.mjs'
import { differential } from '../support/differential.mjs'
import { FAMILIES, dropping, test } from '../support/harness.mjs'
import { crossAtOnce } from '../support/links.mjs'
import { A, B, C, ROUTER_A, address, alert, alerts, bytes, ids } from '../support/packets.mjs'
import { ip, option, udp } from '../support/packets.mjs'

const HOSTS = ['a', 'b', 'c']

for (const forwarding of [1, 0]) {
  const broadcast = alerts(4, 3, { destination: '198.51.100.255', payload: udp() })
  differential(4, `a directed broadcast, with ip_forward ${forwarding}`, {
    hosts: HOSTS,
    setup: (net) =>
      net.router.sysctl({
        'ipv4/ip_forward': forwarding,
        'ipv4/conf/all/bc_forwarding': 1,
        'ipv4/conf/to-a/bc_forwarding': 1,
      }),
    cases: {
      'from a link with bc_forwarding': { packets: broadcast, arrive: { b: 3 } },
      'from one without': {
        from: 'c',
        packets: [alert(4, { source: C[4], destination: '192.0.2.255', payload: udp() })],
        seen: [],
      },
    },
  })
}

differential(4, 'a source route to an address that is local only in another table', {
  setup: (net) =>
    net.router.ip(`route add local ${B[4]} dev lo table local
      route add ${B[4]} dev to-b table 7
      rule add priority 10 iif to-a to ${B[4]} table 7
      rule add priority 20 table local
      rule delete priority 0`),
  cases: {
    lsrr: {
      packets: [ip(4, { destination: ROUTER_A[4], options: [option.lsrr([B[4]])] })],
      arrive: { b: 1 },
    },
  },
})

differential(6, 'a link-local destination is forwarded back onto its link', {
  setup(net) {
    net.router.ip(`neighbour add fe80::9 lladdr ${net.a.mac} dev to-a`)
    // It would draw redirects, which are limited by time.
    net.filter('output', 'drop')
  },
  cases: { unicast: { packets: alerts(6, 2, { destination: 'fe80::9' }), arrive: { a: 2 } } },
})

const segments = (left) => [43, bytes(4, 4, left, 1, 0, 0, 0, address(B[6]), address(ROUTER_A[6]))]
const steered = (left) => [alert(6, { destination: ROUTER_A[6], extensions: [segments(left)] })]
differential(6, 'an SRv6 header with segments left', {
  setup: (net) =>
    net.router.sysctl({ 'ipv6/conf/all/seg6_enabled': 1, 'ipv6/conf/to-a/seg6_enabled': 1 }),
  cases: {
    'one left': { packets: steered(1), arrive: { b: 1 } },
    'none left': { packets: steered(0), seen: [], arrive: { a: ['4/1'] } },
    'on a link without SRv6': { from: 'b', packets: steered(1), seen: [] },
  },
})

// Older kernels have no such setting, and so forward nothing here.
const forced = existsSync('/proc/sys/net/ipv6/conf/all/force_forwarding')
differential(6, 'forwarding on one link alone', {
  setup(net) {
    net.router.sysctl({ 'ipv6/conf/all/forwarding': 0 })
    net.router.sysctl({ [`ipv6/conf/to-a/${forced ? 'force_' : ''}forwarding`]: 1 })
  },
  cases: {
    'from it': { packets: alerts(6, 3), seen: forced ? 3 : 0, arrive: { b: forced ? 3 : 0 } },
    'to it': { from: 'b', packets: [alert(6, { source: B[6], destination: A[6] })], seen: [] },
  },
})

for (const family of FAMILIES) {
  const mac = '02:00:00:00:0e:01'
  differential(family, 'a macvlan on a bridge with br_netfilter', {
    needs: 'br_netfilter',
    async setup(net) {
      await dockerBridge(net)
      net.router.ip(`address flush dev br0 scope global
        link add gateway link br0 address ${mac} type macvlan
        ${net.a.routerSetup('gateway')}`)
      await net.ipv6Ready(['gateway'])
    },
    cases: { routed: { link: { to: mac }, packets: alerts(family, 3), arrive: { b: 3 } } },
  })
}

// In a list of received packets, one takes the route of the one before without a check of its source.
test(
  'IPv4: a forged packet does not ride past the socket',
  { needs: "Debian's kernel", hosts: HOSTS },
  async (t, net) => {
    net.router.sysctl({ 'ipv4/conf/all/rp_filter': 1 })
    net.router.run('ethtool', ['-K', 'to-a', 'gro', 'on'])
    const honest = [1, 2, 3, 4, 5, 6]
    const inOneList = () =>
      crossAtOnce(net, [...honest.map((id) => ip(4, { id })), alert(4, { id: 9, source: C[4] })])
    t.strictSame(ids(await inOneList()), [...honest, 9], 'as it does where there is none')
    dropping(net)
    t.strictSame(ids(await inOneList()), honest)
  },
)
