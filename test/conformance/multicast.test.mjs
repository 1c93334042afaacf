// Multicast is transit only where it is routed, and IGMP and MLD never are.
import { differential } from '../support/differential.mjs'
import { FAMILIES, counted, dropping, holding, passing } from '../support/harness.mjs'
import { sameBytes, testBoth } from '../support/harness.mjs'
import { QUERY, REPORT, groupMember, membership, multicastDaemon } from '../support/multicast.mjs'
import { GROUP, address, alert, fragment } from '../support/packets.mjs'
import { joined, parse, pattern, rsvp, rtcp } from '../support/packets.mjs'
import { drain } from '../support/transport.mjs'
import { until } from '../support/wait.mjs'

const ROUTED = { needs: 'multicast routing', hosts: ['a', 'b', 'c'] }

// In IPv6 the value 0 means MLD, and Linux routes no multicast that has it.
const toGroup = (family, fields) =>
  alert(family, { destination: GROUP[family], value: family === 4 ? 0 : 1, ...fields })

function routeToBoth(net, family) {
  const daemon = multicastDaemon(net, family)
  daemon.route(net.a, GROUP[family], [net.b, net.c])
  return daemon
}

const joinAtRouter = (net, family) => groupMember(net.router, family, net.a.ifindexAtRouter)

for (const family of FAMILIES) {
  differential(family, 'routed multicast is intercepted once, and unchanged', {
    ...ROUTED,
    socket: { types: ['rsvp', 'rtcp'] },
    setup: (net) => routeToBoth(net, family),
    cases: {
      RSVP: { packets: [toGroup(family)], arrive: { b: 1, c: 1 } },
      RTCP: { packets: [toGroup(family, { payload: rtcp() })], arrive: { b: 1, c: 1 } },
      'TTL 1': { packets: [toGroup(family, { ttl: 1 })] },
    },
  })
}

testBoth('dropping routed multicast stops every branch', ROUTED, async (t, net, family) => {
  routeToBoth(net, family)
  const sock = dropping(net, { family })
  t.strictSame([await net.cross(toGroup(family)), net.c.take()], [[], []])
  counted(t, sock, { dropped: 1 })
})

testBoth('a member on the router gets routed multicast once', ROUTED, async (t, net, family) => {
  routeToBoth(net, family)
  const member = joinAtRouter(net, family)
  const sock = passing(net, { family })
  t.equal((await net.cross(toGroup(family, { payload: rtcp() }))).length, 1)
  t.equal(drain(member).length, 1)
  counted(t, sock, { reinjected: 1 })
})

testBoth('a fragmented multicast message is reassembled', ROUTED, async (t, net, family) => {
  routeToBoth(net, family)
  const sock = passing(net, { family, types: ['rsvp'] })
  const whole = toGroup(family, { payload: rsvp(pattern(4000)) })
  const arrived = await net.cross(fragment(whole, 1200).reverse())
  sameBytes(t, sock.got, [whole])
  sameBytes(t, [joined(arrived), joined(net.c.take())], [parse(whole).body, parse(whole).body])
})

testBoth('the daemon still learns of a new source', ROUTED, async (t, net, family) => {
  const daemon = multicastDaemon(net, family)
  const sock = passing(net, { family })
  t.strictSame(await net.cross(toGroup(family)), [])
  t.ok(daemon.messages().some((message) => message.includes(address(net.a.address[family]))))
  daemon.route(net.a, GROUP[family], [net.b])
  t.equal((await net.arrivals()).length, 1, 'and the packet that waited for its route goes on')
  t.ok(sock.got.length <= 1, 'without a second interception')
})

testBoth('multicast is not transit without a routing daemon', async (t, net, family) => {
  const sock = holding(net, { family })
  const member = joinAtRouter(net, family)
  const elsewhere = { 4: '233.252.0.2', 6: 'ff0e::db8:0:2' }[family]
  await net.cross([
    toGroup(family, { payload: rtcp() }),
    toGroup(family, { destination: elsewhere }),
  ])
  t.equal(drain(member).length, 1, 'a member on the router gets it')
  counted(t, sock, {})
})

testBoth('link-local multicast is never transit', ROUTED, async (t, net, family) => {
  routeToBoth(net, family)
  const sock = holding(net, { family })
  const destinations = family === 4 ? ['224.0.0.1', '224.0.0.17'] : ['ff02::1', 'ff02::17']
  await net.cross(destinations.map((destination) => alert(family, { destination })))
  counted(t, sock, {})
})

testBoth('membership reports reach the routing daemon', ROUTED, async (t, net, family) => {
  const daemon = routeToBoth(net, family)
  const sock = dropping(net, { family, fallback: 'drop' })
  const report = membership(family, REPORT[family])
  await net.cross(report)
  const isReport = (message) => message.includes(parse(report).body)
  t.equal(daemon.messages().filter(isReport).length, 1)
  counted(t, sock, {})
})

testBoth('the router still answers a membership query', async (t, net, family) => {
  const sock = dropping(net, { family, fallback: 'drop' })
  joinAtRouter(net, family)
  await net.cross(membership(family, QUERY[family]))
  // Only a node that has heard the query falls back to the older kind of report.
  const isAnswer = (packet) => parse(packet).body[0] === REPORT[family]
  await until(() => net.a.take({ chatter: true }).some(isAnswer), 'a report')
  counted(t, sock, {})
})

testBoth('membership messages are copied as local ones', async (t, net, family) => {
  const sock = holding(net, { family, recvLocal: true })
  joinAtRouter(net, family)
  const report = membership(family, REPORT[family])
  await net.cross(report)
  sameBytes(
    t,
    sock.got.filter((packet) => packet.direction === 'in' && packet.data.equals(report)),
    [report],
  )
  await until(
    () => sock.got.some((packet) => packet.direction === 'out'),
    "the router's own report",
  )
  t.ok(sock.got.every((packet) => !packet.held))
})

testBoth('unicast IGMP and MLD are not transit either', async (t, net, family) => {
  const sock = holding(net, { family })
  const fields = { destination: net.b.address[family], source: net.a.address[family], ttl: 9 }
  net.a.send(membership(family, REPORT[family], fields))
  await net.settle()
  counted(t, sock, {})
})
