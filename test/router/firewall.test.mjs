// NAT, connection state, marks and reverse-path filters work as they do without a socket.
import { differential } from '../support/differential.mjs'
import { FAMILIES, bareTest, deciding } from '../support/harness.mjs'
import { network } from '../support/network.mjs'
import { A, B, C, ROUTER_A, ROUTER_B, address, alert, alerts } from '../support/packets.mjs'
import { fragment, parse, pattern, rsvp, tcp, udp } from '../support/packets.mjs'

const HOSTS = ['a', 'b', 'c']
const SYN = 0x02
const ACK = 0x10

const rules = (chains) => (net) => net.router.nft(`table inet firewall { ${chains}\n }`)
const textOf = (field) => (packet) => parse(packet)[field].toString('hex')
const hexOf = (text) => address(text).toString('hex')

for (const family of FAMILIES) {
  const routerTest = (name, body, options = {}) =>
    bareTest(`IPv${family}: ${name}`, options, (t) =>
      body(t, (settings) => differential(t, { family, ...settings })),
    )
  const ipWord = family === 4 ? 'ip' : 'ip6'
  const reply = (destination, payload) => alert(family, { source: B[family], destination, payload })
  const backUdp = udp([], { from: 5000, to: 4000 })

  routerTest('masquerade, with many held packets of one new connection', async (t, same) => {
    const { udp: out, answer } = await same({
      setup: rules(
        `chain post { type nat hook postrouting priority 100; oifname to-b masquerade; }`,
      ),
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
    })
    t.strictSame(new Set(out.b.map(textOf('source'))), new Set([hexOf(ROUTER_B[family])]))
    t.strictSame(answer.a.map(textOf('destination')), [hexOf(A[family])])
  })

  routerTest('DNAT, with many held packets of one new connection', async (t, same) => {
    const to = (destination, port) => ({ destination, payload: udp([], { to: port }) })
    await same({
      setup: rules(`chain pre { type nat hook prerouting priority -100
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
  })

  routerTest('a stateful FORWARD policy', (t, same) => {
    const segment = (flags, seq, ack) => [alert(family, { payload: tcp([], { flags, seq, ack }) })]
    const back = (flags) => [
      reply(A[family], tcp([], { from: 5000, to: 4000, flags, seq: 100, ack: 2 })),
    ]
    return same({
      setup: rules(`chain forward { type filter hook forward priority 0; policy drop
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
  })

  routerTest('fragments that connection tracking has reassembled', (t, same) => {
    const whole = alert(family, { payload: rsvp(pattern(5000)) })
    return same({
      socket: { types: ['rsvp'] },
      setup: rules('chain forward { type filter hook forward priority 0; ct state invalid drop; }'),
      cases: {
        rsvp: {
          packets: fragment(whole, 1200).reverse(),
          seen: [whole],
          refragmented: true,
          arrive: { b: 5 },
        },
      },
    })
  })

  routerTest('marks and policy routing', (t, same) =>
    same({
      hosts: HOSTS,
      setup(net) {
        rules(`chain pre { type filter hook prerouting priority -150
          udp dport 6000 meta mark set 7
          udp dport 7000 meta mark set 8
        }
        chain forward { type filter hook forward priority 0; oifname to-c meta mark != 7 drop; }`)(
          net,
        )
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
    }),
  )

  routerTest('a burst between two addresses, spread over next hops by port', async (t) => {
    const destination = family === 4 ? '203.0.113.200' : '2001:db8:f::1'
    const packets = alerts(family, 64).map((_, id) =>
      alert(family, { id, destination, payload: udp([], { to: 6000 + id }) }),
    )
    const net = await network(t, { hosts: HOSTS })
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
    const sock = deciding(net, { family }, (packet) => packet.reinject())
    t.strictSame(await spread(), without, 'each takes the next hop that it took with no socket')
    t.equal(sock.got.length, 64)
    t.ok(without[0].length > 0 && without[1].length > 0, 'both next hops are used')
  })

  routerTest('a burst to several destinations', (t, same) => {
    const packets = alerts(family, 60).map((_, id) =>
      alert(family, { id, destination: [B, C, B, A][id % 4][family] }),
    )
    return same({
      hosts: HOSTS,
      // It would draw redirects, which are limited by time.
      setup: rules('chain out { type filter hook output priority 0; drop; }'),
      cases: { mixed: { packets, arrive: { a: 15, b: 30, c: 15 } } },
    })
  })
}

bareTest('IPv4: rp_filter', {}, async (t) => {
  const forged = alert(4, { source: C[4] })
  const { forged: refused } = await differential(t, {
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
  })
  t.strictSame(refused.b.map(textOf('source')), [hexOf(A[4]), hexOf(A[4])])
})

bareTest('IPv4: routing by port and by TOS, within one burst', {}, (t) =>
  differential(t, {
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
  }),
)
