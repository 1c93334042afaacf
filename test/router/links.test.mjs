// Bridges, VLANs, VRFs and tunnels: each routed packet is seen exactly once, and leaves unchanged.
import { dockerBridge } from '../support/bridge.mjs'
import { differential } from '../support/differential.mjs'
import { FAMILIES, holding, taken, testBoth } from '../support/harness.mjs'
import { intoVlan, intoVrf } from '../support/links.mjs'
import { A, B, C, ROUTER_A, ROUTER_B, alert, alerts, be16, bytes } from '../support/packets.mjs'
import { echo, esp, fragment, ids, ip, option, pattern, rsvp, udp } from '../support/packets.mjs'

const HOSTS = ['a', 'b', 'c']
const TIME_EXCEEDED = { 4: '11/0', 6: '3/0' }
const ECHO_REPLY = { 4: '0/0', 6: '129/0' }

for (const family of FAMILIES) {
  const back = alerts(family, 2, { source: B[family], destination: A[family] })
  const neighbour = { 4: '192.0.2.3', 6: '2001:db8:a::3' }[family]
  const written = ip(family, { options: [family === 4 ? option.rr() : option.other6(30)] })
  const whole = alert(family, { payload: rsvp(pattern(3000)) })

  /** What every kind of link must get right. */
  const usualCases = (ingress, link) => ({
    routed: { link, ingress, packets: [...alerts(family, 5), written], arrive: { b: 6 } },
    back: { from: 'b', packets: back, arrive: { a: 2 } },
    'TTL 1': { link, packets: [alert(family, { ttl: 1 })], arrive: { a: [TIME_EXCEEDED[family]] } },
    local: {
      link,
      packets: [alert(family, { destination: ROUTER_A[family], payload: echo(family) })],
      seen: [],
      arrive: { a: [ECHO_REPLY[family]] },
    },
  })

  for (const netfilter of [1, 0]) {
    differential(family, `a bridge, br_netfilter ${netfilter ? 'on' : 'off'}`, {
      needs: 'br_netfilter',
      hosts: HOSTS,
      setup: (net) => dockerBridge(net, netfilter),
      cases: {
        ...usualCases('br0'),
        'only bridged': {
          link: { to: '02:00:00:00:0c:02' },
          packets: [alert(family, { destination: neighbour }), alert(family)],
          seen: [],
          arrive: { c: 2 },
        },
      },
    })
  }

  const ipWord = family === 4 ? 'ip' : 'ip6'
  const published = (destination) =>
    alerts(family, 10, { destination, payload: udp([], { to: 80 }) })
  differential(family, "a bridge with Docker's NAT", {
    needs: 'br_netfilter',
    hosts: HOSTS,
    async setup(net) {
      await dockerBridge(net)
      net.router.nft(`table inet docker {
        chain pre { type nat hook prerouting priority -100; udp dport 80 dnat ${ipWord} to ${B[family]}; }
        chain post { type nat hook postrouting priority 100; oifname to-b masquerade; }
      }`)
    },
    cases: {
      masqueraded: { packets: alerts(family, 20, { payload: udp() }), arrive: { b: 20 } },
      'a published port': {
        packets: published(ROUTER_A[family]),
        seen: published(B[family]),
        arrive: { b: 10 },
      },
    },
  })

  differential(family, 'RSVP fragments off a bridge', {
    needs: 'br_netfilter',
    hosts: HOSTS,
    socket: { types: ['rsvp'] },
    setup: (net) => dockerBridge(net),
    cases: {
      message: {
        packets: fragment(whole, 1200),
        seen: [whole],
        refragmented: true,
        arrive: { b: 3 },
      },
    },
  })

  // The capture does not show the tag, which the link takes off.
  differential(family, 'a VLAN', {
    needs: 'vlan',
    setup: intoVlan,
    cases: {
      ...usualCases('vlan7', { vlan: 7 }),
      'another VLAN': { link: { vlan: 8 }, packets: back, seen: [] },
    },
  })

  differential(family, 'a VRF', {
    needs: 'vrf',
    hosts: HOSTS,
    setup: intoVrf,
    cases: {
      // The ingress is the link, not the VRF.
      ...usualCases('to-a'),
      'no way out of it': {
        packets: [alert(family, { destination: C[family] })],
        arrive: { a: 1 },
      },
      "no way in, even to the router's address": {
        from: 'c',
        packets: [alert(family, { source: C[family], destination: ROUTER_B[family] })],
        arrive: { c: 1 },
      },
    },
  })

  const wrapped = (inner, fields) => {
    const header = bytes(be16(0), be16(family === 4 ? 0x0800 : 0x86dd))
    const payload = { protocol: 47, body: bytes(header, inner) }
    return ip(4, { destination: ROUTER_A[4], payload, ...fields })
  }
  const far = { 4: '203.0.113.9', 6: '2001:db8:c::9' }[family]
  const inner = alerts(family, 3, { source: far })
  differential(family, 'a GRE tunnel', {
    needs: 'gre',
    async setup(net) {
      net.router.ip(`link add tunnel up type gre local ${ROUTER_A[4]} remote ${A[4]} ttl 64
        address add ${C[4]}/24 dev tunnel
        address add ${C[6]}/64 dev tunnel nodad`)
      // The outer identification is random, and the tunnel's own IPv6 chatter is wrapped too.
      net.router.nft(`table inet fixed { chain post { type filter hook postrouting priority 0
        ip protocol gre ip id set 1
        oifname tunnel meta l4proto != 46 drop
      }; }`)
      await net.settle()
      net.a.take()
    },
    cases: {
      'out of it': {
        packets: inner.map((packet) => wrapped(packet)),
        seen: inner,
        ingress: 'tunnel',
        arrive: { b: 3 },
      },
      'with options outside too': {
        packets: [wrapped(inner[0], { options: [option.ra()] })],
        seen: [inner[0]],
        arrive: { b: 1 },
      },
      'into it': {
        from: 'b',
        packets: alerts(family, 3, { source: B[family], destination: far }),
        arrive: { a: 3 },
      },
    },
  })
}

testBoth(
  'a packet changed off a bridge is routed anew',
  { hosts: HOSTS, needs: 'br_netfilter' },
  async (t, net, family) => {
    await dockerBridge(net)
    net.filter('prerouting', 'udp dport 22 drop', -300)
    const sock = holding(net, { family })
    await net.cross(alerts(family, 3))
    const packets = await taken(sock, 3)
    packets[0].reinject(alert(family, { id: 1, payload: udp() }))
    packets[1].reinject(alert(family, { id: 2, payload: udp([], { to: 22 }) }))
    packets[2].reinject(alert(family, { id: 3, ttl: 9 }))
    t.strictSame(ids(await net.arrivals()), [1, 3], 'and passes the PREROUTING rules')
  },
)

const tunnelled = (body, i) =>
  ip(4, { destination: ROUTER_A[4], payload: esp({ protocol: 4, body }, i + 1) })

const securityAssociation = (mode) => (net) =>
  net.router
    .ip(`xfrm state add src ${A[4]} dst ${ROUTER_A[4]} proto esp spi 256 mode ${mode} enc cipher_null ""
    xfrm policy add src ${A[4]} dst ${B[4]} dir fwd tmpl src ${A[4]} dst ${ROUTER_A[4]} proto esp mode tunnel`)

const inner = alerts(4, 3)
const encrypted = { packets: inner.map(tunnelled), seen: inner, arrive: { b: 3 } }

differential(4, 'an IPsec tunnel and its policy', {
  needs: 'esp',
  setup: securityAssociation('tunnel'),
  cases: { encrypted, 'in the clear': { packets: inner } },
})

differential(4, 'IPsec transport mode is local, and copied once decrypted', {
  needs: 'esp',
  socket: { recvLocal: true, protocols: [1] },
  setup(net) {
    securityAssociation('transport')(net)
    net.router.sysctl({ 'ipv4/icmp_echo_ignore_all': 1 })
  },
  cases: {
    echo: { packets: [alert(4, { destination: ROUTER_A[4], payload: esp(echo(), 1) })], seen: 1 },
  },
  check: (t, { echo: { seen } }) => t.strictSame([seen[0].direction, seen[0].held], ['in', false]),
})

for (const [behind, prepare, ...needs] of [
  ['br_netfilter', dockerBridge],
  ['vrf', intoVrf, 'decrypted in a VRF'],
]) {
  differential(4, `an IPsec tunnel that ends behind ${behind}`, {
    needs: ['esp', behind, ...needs],
    async setup(net) {
      await prepare(net)
      securityAssociation('tunnel')(net)
    },
    cases: { encrypted },
  })
}
