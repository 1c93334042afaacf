// The paper's calls: socket, setsockopt, getsockopt, recvmsg and sendmsg.
import * as api from '../../dist/index.js'
import { counted, dropping, holding, open, sameBytes, test, testBoth } from '../support/harness.mjs'
import { NEXT_HOP_MAC } from '../support/network.mjs'
import { A, B, C, NEXT_HOP, ROUTER_A, ROUTER_B, RSVP, address } from '../support/packets.mjs'
import { alert, alerts, idOf, ids, ip, isChatter, isValid, joined } from '../support/packets.mjs'
import { option, parse, pattern, rsvp, rtcp } from '../support/packets.mjs'
import { macBytes } from '../support/wire.mjs'

const { CMSG_IFINDEX, IPOPT_RA, IPPROTO_IP, IP_RECVIF, PF_IPOPTION, SOCK_RAW } = api
const { IPOPT_RECVLOCAL, IPOPT_RECVRA, IPOPT_RECVRSVP, IPOPT_RECVRTCP } = api
const { MSG_IPOPT_COPY, MSG_IPOPT_LOCAL } = api

const THREE_HOSTS = { hosts: ['a', 'b', 'c'] }

function socket(net, type) {
  net.sockets.push(api.socket(PF_IPOPTION, SOCK_RAW, type))
  return net.sockets.at(-1)
}

test("the paper's example", async (t, net) => {
  const sock = socket(net, IPOPT_RA)
  t.type(sock, api.IpOptionSocket)
  sock.setsockopt(IPPROTO_IP, api.IP_RECVRSVP, 1)
  sock.setsockopt(IPPROTO_IP, IP_RECVIF, 1)
  const receiving = sock.recvmsg()
  const sent = alert(4)
  net.a.send(sent)
  const { data, control, flags } = await receiving
  sameBytes(t, [data], [sent])
  t.equal(flags, 0)
  t.match(control, [{ level: IPPROTO_IP, type: IP_RECVIF, data: Buffer }])
  t.equal(CMSG_IFINDEX(control.find((c) => c.type === IP_RECVIF)), net.a.ifindexAtRouter)

  await sock.sendmsg(data, { nextHop: NEXT_HOP[4] })
  sock.close()
  const arrived = await net.arrivals()
  sameBytes(t, arrived, [sent], 'the original was consumed, and the new one is as given')
  counted(t, sock, { dropped: 1 })
  t.equal(sock.stats().sent, 1)
})

test('the three spellings of the RSVP option are one', async (t) => {
  t.type(IPOPT_RECVRSVP, 'number')
  t.strictSame([api.IPOPT_RESVRSVP, api.IP_RECVRSVP], [IPOPT_RECVRSVP, IPOPT_RECVRSVP])
  t.equal(IPOPT_RA, 148)
})

test('getsockopt reads back what setsockopt set', async (t, net) => {
  const sock = socket(net, 7)
  const names = [IPOPT_RECVLOCAL, IPOPT_RECVRA, IPOPT_RECVRSVP, IPOPT_RECVRTCP, IP_RECVIF]
  const read = () => names.map((name) => sock.getsockopt(IPPROTO_IP, name))
  t.strictSame(read(), [0, 0, 0, 0, 0])
  for (const name of names) {
    sock.setsockopt(IPPROTO_IP, name, 1)
    t.strictSame(
      read(),
      names.map((other) => (other === name ? 1 : 0)),
    )
    sock.setsockopt(IPPROTO_IP, name, 0)
  }
  t.equal(open(net, { recvLocal: true }).getsockopt(IPPROTO_IP, IPOPT_RECVLOCAL), 1)
})

test('the options narrow an IPOPT_RA socket, and add to any other', async (t, net) => {
  const samples = {
    ra: { options: [option.ra(9)] },
    rsvp: { options: [option.ra()], payload: rsvp() },
    rtcp: { options: [option.ra()], payload: rtcp() },
    rr: { options: [option.rr()] },
    ts: { options: [option.ts()] },
  }
  const names = Object.keys(samples)
  const packets = names.map((name, id) => ip(4, { ...samples[name], id }))
  const histories = [
    [
      IPOPT_RA,
      'ra rsvp rtcp',
      [
        [IPOPT_RECVRSVP, 1, 'rsvp'],
        [IPOPT_RECVRTCP, 1, 'rsvp rtcp'],
        [IPOPT_RECVRA, 1, 'ra rsvp rtcp'],
        [IPOPT_RECVRA, 0, 'rsvp rtcp'],
        [IPOPT_RECVRSVP, 0, 'rtcp'],
        [IPOPT_RECVRTCP, 0, 'ra rsvp rtcp'],
      ],
    ],
    [
      7,
      'rr',
      [
        [IPOPT_RECVRSVP, 1, 'rsvp rr'],
        [IPOPT_RECVRA, 1, 'ra rsvp rtcp rr'],
        [IPOPT_RECVRA, 0, 'rsvp rr'],
      ],
    ],
    [0, 'ra rsvp rtcp rr ts', [[IPOPT_RECVRSVP, 1, 'ra rsvp rtcp rr ts']]],
  ]
  for (const [type, atFirst, steps] of histories) {
    const got = []
    const sock = socket(net, type).on('packet', (packet) => {
      net.activity++
      got.push(names[idOf(packet.data)])
      packet.reinject()
    })
    const selected = async () => (await net.cross(packets)) && got.splice(0).join(' ')
    t.equal(await selected(), atFirst, `type ${type}`)
    for (const [name, value, wanted] of steps) {
      sock.setsockopt(IPPROTO_IP, name, value)
      t.equal(await selected(), wanted, `type ${type}, then option ${name} = ${value}`)
    }
    sock.close()
  }
})

test('setsockopt keeps held packets, and the place among sockets', async (t, net) => {
  const older = holding(net, { types: ['ra'] })
  await net.cross(alert(4, { id: 1 }))
  const newer = dropping(net)
  older.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 1)
  older.got[0].reinject()
  t.strictSame(ids(await net.cross(alert(4, { id: 2 }))), [1])
  t.strictSame([ids(older.got), ids(newer.got)], [[1], [2]])
})

test('recvmsg consumes only what it returns', async (t, net) => {
  const sock = open(net)
  net.a.send(alerts(4, 5))
  const messages = await Promise.all([sock.recvmsg(), sock.recvmsg()])
  t.strictSame(ids(messages), [1, 2])
  t.strictSame(messages[0].control, [], 'no control message without IP_RECVIF')
  await net.settle()
  sock.close()
  t.strictSame(ids(await net.b.receive(3)), [3, 4, 5])
})

test('closing ends a recvmsg that waits', async (t, net) => {
  const sock = open(net)
  const receiving = sock.recvmsg()
  sock.close()
  await t.rejects(receiving, /closed/)
})

testBoth('flags tell copies from consumed packets', async (t, net, family) => {
  const sock = open(net, { family, mode: 'copy', types: ['rsvp'] })
  sock.setsockopt(IPPROTO_IP, IPOPT_RECVLOCAL, 1)
  const sent = [alert(family), alert(family, { destination: ROUTER_A[family] })]
  t.equal((await net.cross(sent)).length, 1)
  const messages = [await sock.recvmsg(), await sock.recvmsg()]
  sameBytes(t, messages, sent)
  t.strictSame(
    messages.map(({ flags }) => flags),
    [MSG_IPOPT_COPY, MSG_IPOPT_COPY | MSG_IPOPT_LOCAL],
  )
})

testBoth('sendmsg sends the header as given', async (t, net, family) => {
  const sock = holding(net, { family })
  const other = family === 4 ? option.rr() : option.other6(30)
  const sent = [alert(family, { ttl: 1 }), ip(family, { options: [other] }), ip(family)]
  for (const packet of sent) {
    const stale = Buffer.from(packet)
    stale.writeUInt16BE(0, family === 4 ? 2 : 4)
    if (family === 4) stale.writeUInt16BE(0, 10)
    await sock.sendmsg(stale)
  }
  sameBytes(
    t,
    await net.b.receive(3),
    sent,
    'foreign source, TTL and options; length and checksum set',
  )
  counted(t, sock, {}, 'it is not intercepted')
  t.equal(sock.stats().sent, 3)
})

test('IPv4: sendmsg fills in a source of zero', async (t, net) => {
  await open(net).sendmsg(alert(4, { source: '0.0.0.0' }))
  const [arrived] = await net.b.receive(1)
  t.strictSame([parse(arrived).source, isValid(arrived)], [address(ROUTER_B[4]), true])
})

testBoth('sendmsg takes the next hop, not the route', async (t, net, family) => {
  const sock = open(net, { family })
  // The router has a route to each of the first two, and none to the third.
  for (const destination of [B[family], A[family], C[family]]) {
    const sent = alert(family, { destination })
    await sock.sendmsg(sent, { nextHop: NEXT_HOP[family] })
    await net.settle()
    const frames = net.b.wire.takeFrames()
    sameBytes(
      t,
      frames.map((frame) => frame.subarray(0, 6)),
      [macBytes(NEXT_HOP_MAC)],
      destination,
    )
    sameBytes(
      t,
      frames.map((frame) => frame.subarray(14)),
      [sent],
    )
  }
  t.strictSame(net.a.take(), [])
})

testBoth('sendmsg takes an interface, or a mark', THREE_HOSTS, async (t, net, family) => {
  const sock = open(net, { family })
  net.router.ip(
    `route add ${B[family]} via ${C[family]} table 7
      rule add fwmark 0x80000007 table 7
      route add default via ${C[family]}`,
    family,
  )
  await sock.sendmsg(alert(family, { id: 1 }))
  await sock.sendmsg(alert(family, { id: 2 }), { mark: 0x80000007 })
  await sock.sendmsg(alert(family, { id: 3 }), { ifindex: net.c.ifindexAtRouter })
  t.strictSame([ids(await net.arrivals()), ids(net.c.take())], [[1], [2, 3]])
})

testBoth('sendmsg fragments past the MTU', async (t, net, family) => {
  const sock = open(net, { family })
  const whole = alert(family, { payload: rsvp(pattern(65535 - alert(family).length + 16)) })
  await sock.sendmsg(whole, { nextHop: NEXT_HOP[family] })
  await net.settle()
  const frames = net.b.wire.takeFrames()
  const pieces = frames.map((frame) => frame.subarray(14))
  t.ok(joined(pieces).equals(parse(whole).body))
  t.ok(pieces.every((piece) => piece.length <= 1500 && parse(piece).protocol === RSVP))
  t.ok(
    pieces.every((piece) => (family === 4 ? piece[20] === 148 : piece[42] === 5)),
    'each with the alert',
  )
  t.ok(frames.every((frame) => frame.subarray(0, 6).equals(macBytes(NEXT_HOP_MAC))))
})

test('IPv4: sendmsg refuses DF past the MTU', async (t, net) => {
  const big = alert(4, { payload: rsvp(pattern(2000)), df: true })
  await t.rejects(open(net).sendmsg(big), { code: 'EMSGSIZE', errno: -90, syscall: String })
})

testBoth('sendmsg reports a missing route, and obeys OUTPUT', async (t, net, family) => {
  const sock = open(net, { family })
  const unreachable = { code: /^E(NET|HOST)UNREACH$/, syscall: String }
  await t.rejects(sock.sendmsg(alert(family, { destination: C[family] })), unreachable)
  await t.rejects(sock.sendmsg(alert(family), { nextHop: C[family] }), unreachable)
  net.filter('output', 'oifname to-b drop')
  await t.rejects(sock.sendmsg(alert(family)), { code: 'EPERM' })
  await sock.sendmsg(alert(family, { source: B[family], destination: A[family] }))
  await net.settle()
  t.strictSame([net.a.take().length, net.b.take().length, sock.stats().sent], [1, 0, 1])
})

testBoth('what sendmsg sends is local traffic', async (t, net, family) => {
  const listener = holding(net, { family, recvLocal: true })
  await open(net, { family }).sendmsg(alert(family))
  await net.settle()
  const copies = listener.got.filter((packet) => !isChatter(packet.data))
  sameBytes(t, copies, [alert(family)])
  t.equal(copies[0].direction, 'out')
})
