// What leaves the router is byte for byte what would have left with no socket open.
import { differential } from '../support/differential.mjs'
import { FAMILIES } from '../support/harness.mjs'
import { B, ROUTER_A, ROUTER_B, address, be32, bytes, pattern } from '../support/packets.mjs'
import { alert, alerts, echo, fragment, ip, option, rsvp, tcp, udp } from '../support/packets.mjs'

const stamp = (text) => bytes(address(text), be32(0))
const viaRouter = { destination: ROUTER_A[4] }

const KINDS = {
  4: {
    'record route': { options: [option.rr()] },
    'full record route': { options: [bytes(7, 7, 8, address('192.0.2.77'))] },
    timestamps: { options: [option.ts(0)] },
    'timestamps with addresses': { options: [option.ts(1)] },
    'prespecified timestamps': { options: [option.ts(3, bytes(stamp(ROUTER_A[4]), stamp(B[4])))] },
    'overflowing timestamps': { options: [bytes(68, 8, 9, 0, be32(0))] },
    security: { options: [option.sec()] },
    'extended security': { options: [option.other(133)] },
    'stream id': { options: [option.other(136)] },
    'loose source route': { options: [option.lsrr([B[4]])], ...viaRouter },
    'strict source route': { options: [option.ssrr([B[4]])], ...viaRouter },
    'loose source route toward another hop': { options: [option.lsrr(['198.51.100.77'])] },
    'router alert': { options: [option.ra()] },
    'router alert with a value': { options: [option.ra(65)] },
    'unknown option': { options: [option.other(30)] },
    'only padding': { options: [[1, 1, 1, 0]] },
    'forty bytes of options': { options: [option.ra(), 1, option.rr(3), option.ts(1)] },
  },
  6: {
    'router alert': { options: [option.ra6(1)] },
    'router alert among padding': { options: [0, option.other6(1, [0]), option.ra6(1), 0] },
    'unknown option': { options: [option.other6(30)] },
    'only padding': { options: [option.other6(1, [0, 0, 0, 0])] },
    'destination options too': {
      options: [option.ra6(1)],
      extensions: [[60, [0, 1, 4, 0, 0, 0, 0]]],
    },
  },
}

const TIME_EXCEEDED = { 4: '11/0', 6: '3/0' }
const TOO_BIG = { 4: '3/4', 6: '2/0' }
const PROHIBITED = { 4: '3/13', 6: '1/1' }
const NO_ROUTE = { 4: '3/0', 6: '1/0' }

/** One case for each option kind, each over ICMP, UDP, TCP and RSVP. */
function everyKind(family, arrive, { size = 16, ...fields } = {}) {
  const data = pattern(size)
  const payloads = [echo(family, data), udp(data), tcp(data), rsvp(data)]
  const cases = Object.entries(KINDS[family]).map(([name, kind]) => {
    const packets = payloads.map((payload, i) =>
      ip(family, { ...kind, ...fields, payload, id: i + 1 }),
    )
    return [name, { packets, arrive }]
  })
  return Object.fromEntries(cases)
}

const narrowLink = (net) => net.router.ip('link set to-b mtu 1280')
const four = (kind) => Array(4).fill(kind)

const same = (family, name, options) =>
  differential(family, `a reinjecting socket changes nothing: ${name}`, options)

for (const family of FAMILIES) {
  same(family, 'forwarding', { cases: everyKind(family, { b: 4 }) })

  same(family, 'TTL 1', {
    cases: everyKind(family, { a: four(TIME_EXCEEDED[family]) }, { ttl: 1 }),
  })

  same(family, 'too big for the next link', {
    setup: narrowLink,
    cases: everyKind(family, { a: four(TOO_BIG[family]) }, { size: 1300, df: true }),
  })

  same(family, 'a FORWARD rule drops', {
    setup: (net) => net.filter('forward', 'meta l4proto != udp drop'),
    cases: everyKind(family, { b: 1 }),
  })

  same(family, 'a FORWARD rule rejects', {
    setup: (net) => net.filter('forward', 'reject with icmpx admin-prohibited'),
    cases: {
      'router alerts': {
        packets: alerts(family, 4, { payload: udp() }),
        arrive: { a: four(PROHIBITED[family]) },
      },
    },
  })

  const nowhere = { 4: '203.0.113.77', 6: '2001:db8:f::1' }[family]
  const padded = bytes(alert(family, { payload: udp([]) }), Buffer.alloc(9, 0x55))
  same(family, 'odd packets', {
    cases: {
      'a long burst keeps its order': { packets: alerts(family, 500), arrive: { b: 500 } },
      'TTL 2': { packets: [alert(family, { ttl: 2 })], arrive: { b: 1 } },
      'TTL 0': { packets: [alert(family, { ttl: 0 })], arrive: { a: [TIME_EXCEEDED[family]] } },
      'no route': {
        packets: [alert(family, { destination: nowhere })],
        arrive: { a: [NO_ROUTE[family]] },
      },
      'no payload': {
        packets: [alert(family, { payload: { protocol: 253, body: bytes() } })],
        arrive: { b: 1 },
      },
      'a wrong UDP checksum stays wrong': {
        packets: [alert(family, { payload: { ...udp(), checksumAt: 10 } })],
        arrive: { b: 1 },
      },
      'link padding is no part of the packet': {
        packets: [padded],
        seen: [padded.subarray(0, -9)],
        arrive: { b: 1 },
      },
      fragments: {
        packets: fragment(alert(family, { payload: udp(pattern(3000)) }), 1200).reverse(),
        arrive: { b: 3 },
      },
    },
  })
}

same(4, 'fragmenting on the way out', {
  setup: narrowLink,
  cases: everyKind(4, { b: 8 }, { size: 1300 }),
})

const refused = (kind, fields) => ({ packets: [ip(4, fields)], arrive: { a: [kind] } })
same(4, 'options that are refused', {
  cases: {
    'a length past the header': refused('12/0', { options: [option.ra(), [7, 40, 4, 0]] }),
    'a length of one': refused('12/0', { options: [[30, 1, 0, 0]] }),
    'a record route pointer of three': refused('12/0', { options: [[7, 7, 3, 0, 0, 0, 0]] }),
    'two record routes': refused('12/0', { options: [option.rr(1), option.rr(1)] }),
    'a short router alert': refused('12/0', { options: [[148, 2]] }),
    'a strict route that skips the router': refused('12/0', { options: [option.ssrr([B[4]])] }),
  },
})

same(4, 'source routes', {
  setup: (net) => net.router.ip(`route add 203.0.113.0/24 via ${B[4]}`),
  cases: {
    'through both addresses of the router': {
      packets: [ip(4, { options: [option.lsrr([ROUTER_B[4], B[4]])], ...viaRouter })],
      arrive: { b: 1 },
    },
    'with a record route': {
      packets: [ip(4, { options: [option.lsrr([B[4]]), option.rr(2)], ...viaRouter })],
      arrive: { b: 1 },
    },
    'a strict hop that is no neighbour': {
      packets: [ip(4, { options: [option.ssrr(['203.0.113.7'])], ...viaRouter })],
      arrive: { a: ['3/5'] },
    },
  },
  check: (t, { 'through both addresses of the router': twice }) =>
    t.strictSame(twice.b[0].subarray(16, 20), address(B[4]), 'the route was followed'),
})

differential(4, 'a socket does not get a source route past accept_source_route=0', {
  setup: (net) => net.router.sysctl({ 'ipv4/conf/all/accept_source_route': 0 }),
  cases: { loose: { packets: [ip(4, { options: [option.lsrr(['198.51.100.77'])] })] } },
})
