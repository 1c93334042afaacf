// NAT, connection state, marks and reverse-path filters work as they do without a socket.
import { differential } from '../support/differential.mjs'
import { FAMILIES, passing, testBoth } from '../support/harness.mjs'
import { MASQUERADE } from '../support/network.mjs'
import { A, B, C, ROUTER_A, ROUTER_B, address, alert, alerts } from '../support/packets.mjs'
import { fragment, parse, pattern, rsvp, tcp, udp } from '../support/packets.mjs'

const HOSTS = ['a', 'b', 'c']
const SYN = 0x02
const ACK = 0x10

const textOf = (field) => (packet) => parse(packet)[field].toString('hex')
const hexOf = (text) => address(text).toString('hex')

for (const family of FAMILIES) {
  const ipWord = family === 4 ? 'ip' : 'ip6'
  const reply = (destination, payload) => alert(family, { source: B[family], destination, payload })
  const backUdp = udp([], { from: 5000, to: 4000 })

  differential(family, 'masquerade, with many held packets of one new connection', {
    setup: (net) => net.firewall(MASQUERADE),
    cases: {
      udp: { packets: alerts(family, 50, { payload: udp() }), arrive: { b: 50 } },
      answer: {
        from: 'b',
        packets: [reply(ROUTER_B[family], backUdp)],
        seen: [reply(A[family], backUdp)],
        arrive: { a: 1 },
      },
      'tcp SYNs': { packets: alerts(family, 20, { payload: tcp() }), arrive: { b: 20 } },
      rsvp: { packets: alerts(family, 20), arrive: { b: 20 } },
    },
    check(t, { udp: out, answer }) {
      t.strictSame(new Set(out.b.map(textOf('source'))), new Set([hexOf(ROUTER_B[family])]))
      t.strictSame(answer.a.map(textOf('destination')), [hexOf(A[family])])
    },
  })

  const to = (destination, port) => ({ destination, payload: udp([], { to: port }) })
  differential(family, 'DNAT, with many held packets of one new connection', {
    setup: (net) =>
      net.firewall(`chain pre { type nat hook prerouting priority -100
        udp dport 5000 dnat ${ipWord} to ${B[family]}
        udp dport 6000 redirect
      }`),
    cases: {
      'to the router, and on to b': {
        packets: alerts(family, 50, to(ROUTER_A[family], 5000)),
        seen: alerts(family, 50, to(B[family], 5000)),
        arrive: { b: 50 },
      },
      answer: { from: 'b', packets: [reply(A[family], backUdp)], arrive: { a: 1 } },
      'to b, but redirected to the router': {
        packets: [alert(family, to(B[family], 6000))],
        seen: [],
        arrive: { a: [family === 4 ? '3/3' : '1/4'] },
      },
    },
  })

  const segment = (flags, seq, ack) => [alert(family, { payload: tcp([], { flags, seq, ack }) })]
  const back = (flags) => [
    reply(A[family], tcp([], { from: 5000, to: 4000, flags, seq: 100, ack: 2 })),
  ]
  differential(family, 'a stateful FORWARD policy', {
    setup: (net) =>
      net.firewall(`chain forward { type filter hook forward priority 0; policy drop
        ct state established,related accept
        iifname to-a ct state new accept
      }`),
    cases: {
      'unasked, from outside': { from: 'b', packets: [reply(A[family], backUdp)] },
      'from inside': { packets: alerts(family, 30, { payload: udp() }), arrive: { b: 30 } },
      'now answered': { from: 'b', packets: [reply(A[family], backUdp)], arrive: { a: 1 } },
      'SYN from outside': { from: 'b', packets: back(SYN) },
      SYN: { packets: segment(SYN, 1, 0), arrive: { b: 1 } },
      'SYN-ACK': { from: 'b', packets: back(SYN | ACK), arrive: { a: 1 } },
      ACK: { packets: segment(ACK, 2, 101), arrive: { b: 1 } },
      'invalid flags': { packets: segment(SYN | 1, 2, 101) },
    },
  })

  const whole = alert(family, { payload: rsvp(pattern(5000)) })
  differential(family, 'fragments that connection tracking has reassembled', {
    socket: { types: ['rsvp'] },
    setup: (net) => net.filter('forward', 'ct state invalid drop'),
    cases: {
      rsvp: {
        packets: fragment(whole, 1200).reverse(),
        seen: [whole],
        refragmented: true,
        arrive: { b: 5 },
      },
    },
  })

  differential(family, 'marks and policy routing', {
    hosts: HOSTS,
    setup(net) {
      net.firewall(`chain pre { type filter hook prerouting priority -150
        udp dport 6000 meta mark set 7
        udp dport 7000 meta mark set 8
      }
      chain forward { type filter hook forward priority 0; oifname to-c meta mark != 7 drop; }`)
      net.router.ip(
        `route add default via ${C[family]} table 7
          rule add fwmark 7 table 7
          rule add fwmark 8 prohibit`,
        family,
      )
    },
    cases: {
      unmarked: { packets: alerts(family, 3, { payload: udp() }), arrive: { b: 3 } },
      marked: {
        packets: alerts(family, 3, { payload: udp([], { to: 6000 }) }),
        arrive: { c: 3 },
      },
      prohibited: {
        packets: [alert(family, { payload: udp([], { to: 7000 }) })],
        arrive: { a: [family === 4 ? '3/13' : '1/1'] },
      },
    },
  })

  const packets = alerts(family, 60).map((_, id) =>
    alert(family, { id, destination: [B, C, B, A][id % 4][family] }),
  )
  differential(family, 'a burst to several destinations', {
    hosts: HOSTS,
    // It would draw redirects, which are limited by time.
    setup: (net) => net.filter('output', 'drop'),
    cases: { mixed: { packets, arrive: { a: 15, b: 30, c: 15 } } },
  })
}

testBoth('a burst is spread over next hops by port', { hosts: HOSTS }, async (t, net, family) => {
  const destination = family === 4 ? '203.0.113.200' : '2001:db8:f::1'
  const packets = alerts(family, 64).map((_, id) =>
    alert(family, { id, destination, payload: udp([], { to: 6000 + id }) }),
  )
  net.router.sysctl({ [`ipv${family}/fib_multipath_hash_policy`]: 1 })
  net.router.ip(
    `route add ${destination} nexthop via ${B[family]} nexthop via ${C[family]}`,
    family,
  )
  const spread = async () => {
    net.a.send(packets)
    await net.settle()
    return [net.b, net.c].map((host) => host.wire.takeFrames().map((f) => f.toString('hex')))
  }
  const without = await spread()
  const sock = passing(net, { family })
  t.strictSame(await spread(), without, 'each takes the next hop that it took with no socket')
  t.equal(sock.got.length, 64)
  t.ok(without[0].length > 0 && without[1].length > 0, 'both next hops are used')
})

const forged = alert(4, { source: C[4] })
differential(4, 'rp_filter', {
  hosts: HOSTS,
  setup: (net) => net.router.sysctl({ 'ipv4/conf/all/rp_filter': 1 }),
  cases: {
    honest: { packets: [alert(4)], arrive: { b: 1 } },
    forged: {
      packets: [alert(4), forged, alert(4)],
      seen: [alert(4), alert(4)],
      arrive: { b: 2 },
    },
  },
  check: (t, { forged: refused }) =>
    t.strictSame(refused.b.map(textOf('source')), [hexOf(A[4]), hexOf(A[4])]),
})

differential(4, 'routing by port and by TOS, within one burst', {
  hosts: HOSTS,
  setup: (net) =>
    net.router.ip(`route add default via ${C[4]} table 7
      rule add ipproto udp dport 6000 table 7
      rule add tos 0x10 table 7`),
  cases: {
    mixed: {
      packets: [{}, { payload: udp([], { to: 6000 }) }, {}, { tos: 0x10 }, {}].map((fields) =>
        alert(4, { payload: udp(), ...fields }),
      ),
      arrive: { b: 3, c: 2 },
    },
  },
})
