// Packets to and from the node itself are only ever copied, and only on request.
import { counted, dropping, holding, open, sameBytes, test, testBoth } from '../support/harness.mjs'
import {
  A,
  B,
  ROUTER_A,
  ROUTER_B,
  alert,
  alerts,
  echo,
  fragment,
  ids,
} from '../support/packets.mjs'
import { ip, isChatter, isValid, option, parse, pattern, udp } from '../support/packets.mjs'
import { routerAlert } from '../support/packets.mjs'
import { boundUdp, connectedUdp, drain, sendOn } from '../support/transport.mjs'

// The router's own membership reports carry a router alert too.
const copiesOf = (sock) => sock.got.splice(0).filter((packet) => !isChatter(packet.data))
const toRouter = (family, fields) =>
  alert(family, { destination: ROUTER_A[family], payload: udp(), ...fields })

testBoth('a packet to the node is copied, and delivered', async (t, net, family) => {
  const server = boundUdp(net.router, family, 5000)
  const without = dropping(net, { family })
  const sockets = ['intercept', 'copy'].map((mode) =>
    dropping(net, { family, mode, recvLocal: true }),
  )
  const sent = toRouter(family)
  await net.cross(sent)
  sameBytes(t, drain(server), [pattern(16)], 'drop() does nothing to it')
  for (const sock of sockets) {
    const copies = copiesOf(sock)
    sameBytes(t, copies, [sent])
    t.strictSame(
      [copies[0].direction, copies[0].held, copies[0].ifindex],
      ['in', false, net.a.ifindexAtRouter],
    )
    copies[0].reinject()
  }
  await net.settle()
  t.strictSame(drain(server), [], 'nor does reinject()')
  counted(t, without, {}, 'without recvLocal it is not seen')
})

testBoth('a packet from the node is copied, and sent', async (t, net, family) => {
  const without = dropping(net, { family })
  const sock = dropping(net, { family, recvLocal: true })
  sendOn(connectedUdp(net.router, B[family], 5000, routerAlert(family)), pattern(33))
  const [arrived, ...more] = await net.arrivals()
  const copies = copiesOf(sock)
  t.strictSame([more.length, copies.length], [0, 1], 'once each')
  t.strictSame(
    [copies[0].direction, copies[0].held, copies[0].ifindex, copies[0].source],
    ['out', false, net.b.ifindexAtRouter, ROUTER_B[family]],
  )
  t.ok(isValid(copies[0].data), 'the copy has its checksums, though the link would offload them')
  sameBytes(t, [parse(copies[0].data).body.subarray(8)], [parse(arrived).body.subarray(8)])
  counted(t, without, {}, 'without recvLocal it is not seen')
})

testBoth('a forwarded packet is not local as well', async (t, net, family) => {
  const sock = holding(net, { family, recvLocal: true })
  t.strictSame(await net.cross(alert(family)), [], 'recvLocal still intercepts')
  const [packet] = copiesOf(sock)
  packet.reinject()
  await net.b.receive(1)
  await net.settle()
  t.strictSame([packet.direction, copiesOf(sock)], ['transit', []])
})

test('IPv4: a local copy has a valid header after options were written', async (t, net) => {
  const sock = holding(net, { recvLocal: true })
  const options = [option.rr(), option.ts()]
  await net.cross(ip(4, { destination: ROUTER_A[4], options, payload: echo() }))
  const copies = copiesOf(sock)
  t.strictSame(
    copies.map((packet) => [packet.direction, isValid(packet.data)]),
    [
      ['in', true],
      ['out', true],
    ],
  )
  sameBytes(t, [copies[1]], net.a.take(), 'the reply is as it left')
})

testBoth('the INPUT and OUTPUT firewalls come first', async (t, net, family) => {
  const sock = holding(net, { family, recvLocal: true })
  boundUdp(net.router, family, 5000)
  net.filter('input', 'udp dport 23 drop', 10000)
  net.filter('output', 'udp dport 23 drop', 10000)
  const refused = connectedUdp(net.router, B[family], 23, routerAlert(family))
  t.throws(() => sendOn(refused, pattern(8)), { code: 'EPERM' })
  await net.cross([toRouter(family, { payload: udp([], { to: 23 }) }), toRouter(family, { id: 2 })])
  t.strictSame(ids(copiesOf(sock)), [2])
})

testBoth('a local copy is reassembled', async (t, net, family) => {
  const server = boundUdp(net.router, family, 5000)
  const sock = holding(net, { family, recvLocal: true })
  const whole = toRouter(family, { payload: udp(pattern(5000)) })
  await net.cross(fragment(whole, 1200).reverse())
  sameBytes(t, copiesOf(sock), [whole])
  sameBytes(t, drain(server), [pattern(5000)], 'and delivered once')
})

testBoth('types and filters apply to local packets', async (t, net, family) => {
  boundUdp(net.router, family, 5000)
  const local = (options) => holding(net, { family, recvLocal: true, ...options })
  const sockets = [
    { types: ['rsvp'] },
    { interface: 'to-a' },
    { interface: 'to-b' },
    { alertValues: [7] },
  ].map(local)
  sendOn(connectedUdp(net.router, B[family], 5000, routerAlert(family)), pattern(8))
  await net.cross([
    toRouter(family, { value: 7, source: A[family] }),
    ip(family, { destination: ROUTER_A[family] }),
  ])
  t.strictSame(
    sockets.map((sock) => copiesOf(sock).map((packet) => packet.direction)),
    [[], ['in'], ['out'], ['in']],
  )
})

test('local copies need no forwarding, and a full queue stops no packet', async (t, net) => {
  net.router.sysctl({ 'ipv4/ip_forward': 0 })
  const server = boundUdp(net.router, 4, 5000)
  const sock = open(net, { recvLocal: true, queueBytes: 4096, fallback: 'drop' })
  await net.cross(alerts(4, 40, { destination: ROUTER_A[4], payload: udp(pattern(200)) }))
  t.equal(drain(server).length, 40)
  const { pending } = sock.stats()
  t.ok(pending > 0 && pending < 40)
  counted(t, sock, { pending, queueFull: 40 - pending })
})

testBoth('a packet from the node to itself is copied out and in', async (t, net, family) => {
  const server = boundUdp(net.router, family, 5000)
  const sock = holding(net, { family, recvLocal: true })
  sendOn(connectedUdp(net.router, ROUTER_A[family], 5000, routerAlert(family)), pattern(8))
  await net.settle()
  t.equal(drain(server).length, 1)
  t.strictSame(
    copiesOf(sock).map((packet) => [packet.direction, packet.held, isValid(packet.data)]),
    [
      ['out', false, true],
      ['in', false, true],
    ],
  )
})
