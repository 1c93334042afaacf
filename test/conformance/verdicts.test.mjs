// drop(), reinject() and reinject(bytes).
import { setTimeout as delay } from 'node:timers/promises'
import { counted, deciding, holding, passing, sameBytes } from '../support/harness.mjs'
import { taken, test, testBoth } from '../support/harness.mjs'
import { A, B, C, ROUTER_A, RSVP, alert, alerts, bytes } from '../support/packets.mjs'
import { echo, forwarded } from '../support/packets.mjs'
import { idOf, ids, ip, joined, option, parse, pattern, rsvp, udp } from '../support/packets.mjs'
import { icmpKind } from '../support/differential.mjs'

const THREE_HOSTS = { hosts: ['a', 'b', 'c'] }
const LONGEST = { mtu: 65535, needs: 'longest packet' }

/** Sends one packet, and reinjects `replacement` for it. */
async function replace(net, sock, replacement, original) {
  await net.cross(original)
  const [packet] = await taken(sock, 1)
  packet.reinject(replacement)
  await net.settle()
}

testBoth('drop consumes a packet, silently', async (t, net, family) => {
  const sock = deciding(net, { family }, (p) => (idOf(p.data) % 2 ? p.drop() : p.reinject()))
  t.strictSame(ids(await net.cross(alerts(family, 6))), [2, 4, 6])
  t.strictSame(await net.cross(alert(family, { ttl: 1 })), [])
  t.strictSame(net.a.take(), [], 'no ICMP error, even for TTL 1')
  counted(t, sock, { reinjected: 3, dropped: 4 })
})

test('verdicts may come in any order, and after an await', async (t, net) => {
  const sock = holding(net)
  await net.cross(alerts(4, 6))
  const packets = await taken(sock, 6)
  for (const id of [4, 1, 6]) packets[id - 1].reinject()
  t.strictSame(ids(await net.b.receive(3)), [4, 1, 6], 'they need no further packet to be sent')
  await delay(1)
  packets[4].drop()
  packets[2].reinject()
  t.strictSame(ids(await net.b.receive(1)), [3])
  counted(t, sock, { reinjected: 4, dropped: 1, pending: 1 })
})

test('a held packet delays no other', async (t, net) => {
  deciding(net, {}, (packet) => idOf(packet.data) > 1 && packet.reinject())
  const arrived = await net.cross([...alerts(4, 3), ip(4, { id: 4 })])
  t.strictSame(ids(arrived).sort(), [2, 3, 4])
})

test('only the first verdict counts', async (t, net) => {
  const sock = holding(net)
  await net.cross(alerts(4, 2))
  const [first, second] = await taken(sock, 2)
  for (let round = 0; round < 2; round++) {
    first.reinject()
    first.reinject(alert(4, { id: 7 }))
    first.drop()
    second.drop()
    second.reinject()
    await net.settle()
  }
  t.strictSame(ids(net.b.take()), [1])
  counted(t, sock, { reinjected: 1, dropped: 1 })
})

test('thousands of verdicts at once lose nothing', async (t, net) => {
  const sock = holding(net, { queueBytes: 64 << 20 })
  const sent = alerts(4, 3000)
  for (let i = 0; i < sent.length; i += 200) await net.cross(sent.slice(i, i + 200))
  for (const packet of await taken(sock, sent.length)) packet.reinject()
  t.equal(ids(await net.b.receive(sent.length)).join(), ids(sent).join())
})

async function goOnAsIfTheyHadArrived(t, net, family, changes) {
  const sock = holding(net, { family })
  for (const [name, changed] of Object.entries(changes)) {
    const stale = Buffer.from(changed)
    stale.writeUInt16BE(7, family === 4 ? 2 : 4)
    if (family === 4) stale.writeUInt16BE(0xdead, 10)
    const given = Buffer.from(stale)
    await replace(net, sock, given, alert(family))
    sameBytes(t, net.b.take(), [forwarded(changed)], `${name}: length and checksum are set`)
    sameBytes(t, [given], [stale], "the caller's bytes are left alone")
  }
  counted(t, sock, { reinjected: 3 }, 'the socket does not get its own changes')
}

testBoth('a changed packet goes on as if it had arrived so', (t, net, family) =>
  goOnAsIfTheyHadArrived(t, net, family, {
    longer: alert(family, { payload: rsvp(pattern(1200)) }),
    shorter: alert(family, { payload: rsvp([]) }),
    'another TTL': alert(family, { ttl: 7 }),
  }),
)

testBoth('so does one with other headers', (t, net, family) => {
  const other = family === 4 ? option.other(30, pattern(10)) : option.other6(30, pattern(10))
  return goOnAsIfTheyHadArrived(t, net, family, {
    'other options': ip(family, { options: [other], payload: rsvp() }),
    'no options': ip(family, { payload: rsvp() }),
    'another protocol': alert(family, { payload: udp() }),
  })
})

test('reinject takes data changed in place, and copies it at once', async (t, net) => {
  deciding(net, {}, (packet) => {
    packet.data[8] = 33
    const view = new Uint8Array(packet.data.buffer, packet.data.byteOffset, packet.data.length)
    packet.reinject(idOf(packet.data) === 1 ? packet.data : view)
    packet.data.fill(0)
  })
  sameBytes(t, await net.cross(alerts(4, 2)), alerts(4, 2, { ttl: 32 }))
})

test('IPv4: the kernel processes the options of the changed packet', async (t, net) => {
  const changed = ip(4, { options: [option.rr()] })
  const wanted = await net.cross(changed)
  const sock = holding(net)
  await replace(net, sock, changed, alert(4))
  sameBytes(t, net.b.take(), wanted, 'a new record route is filled in')
  await replace(net, sock, alert(4), changed)
  sameBytes(t, net.b.take(), [forwarded(alert(4))], 'and a removed one is not')
  await replace(net, sock, ip(4, { options: [[7, 40, 4, 0]] }), alert(4))
  t.strictSame([net.b.take(), net.a.take().map(icmpKind)], [[], ['12/0']], 'a bad one is refused')
})

testBoth('the TTL check and the MTU apply to a changed packet', async (t, net, family) => {
  const sock = holding(net, { family })
  await replace(net, sock, alert(family, { ttl: 1 }), alert(family))
  t.strictSame(net.a.take().map(icmpKind), [family === 4 ? '11/0' : '3/0'])
  const big = alert(family, { payload: rsvp(pattern(4000)) })
  await replace(net, sock, big, alert(family))
  if (family === 4) sameBytes(t, [joined(net.b.take())], [parse(big).body], 'fragmented')
  else t.strictSame(net.a.take().map(icmpKind), ['2/0'], 'too big')
})

testBoth('a new destination gets its own route', THREE_HOSTS, async (t, net, family) => {
  const sock = holding(net, { family })
  const toC = alert(family, { destination: C[family] })
  await replace(net, sock, toC, alert(family))
  sameBytes(t, net.c.take(), [forwarded(toC)])
  const toRouter = alert(family, { destination: ROUTER_A[family], payload: echo(family) })
  await replace(net, sock, toRouter, alert(family, { payload: echo(family) }))
  t.strictSame(net.a.take().map(icmpKind), [family === 4 ? '0/0' : '129/0'], 'even the node itself')
  t.strictSame(net.b.take(), [])
  counted(t, sock, { reinjected: 2 })
})

testBoth('the FORWARD rules apply to a changed packet', THREE_HOSTS, async (t, net, family) => {
  net.router.nft(`table inet firewall { chain forward {
    type filter hook forward priority 0; policy drop; oifname to-b meta l4proto ${RSVP} accept
  }; }`)
  const sock = holding(net, { family })
  await replace(net, sock, alert(family, { destination: C[family] }), alert(family))
  const datagram = (data) => alert(family, { payload: udp(data) })
  await replace(net, sock, datagram([1]), alert(family))
  await replace(net, sock, alert(family, { id: 5 }), alert(family))
  t.strictSame([ids(net.b.take()), net.c.take()], [[5], []])
})

testBoth('a changed packet may not claim a martian source', async (t, net, family) => {
  const sock = holding(net, { family })
  for (const source of family === 4 ? ['127.0.0.1', '233.252.0.1'] : ['::1', 'ff02::1']) {
    await net.cross(alert(family))
    const [packet] = await taken(sock, 1)
    try {
      packet.reinject(alert(family, { source }))
    } catch {
      packet.drop()
    }
    t.strictSame(await net.arrivals(), [], source)
  }
})

testBoth('what is no IP packet is refused, and the original stays held', async (t, net, family) => {
  const sock = holding(net, { family })
  const sent = alert(family)
  await net.cross(sent)
  const [packet] = await taken(sock, 1)
  const refused = {
    empty: Buffer.alloc(0),
    'half a header': sent.subarray(0, 12),
    'options cut short': sent.subarray(0, family === 4 ? 22 : 44),
    'version 5': bytes(0x56, sent.subarray(1)),
    'the other family': alert(family === 4 ? 6 : 4),
    'too long': bytes(sent, Buffer.alloc((family === 4 ? 65536 : 65576) - sent.length)),
    ...(family === 4 && { 'a header of four words': bytes(0x44, sent.subarray(1)) }),
    text: 'packet',
    number: 5,
    null: null,
  }
  for (const [name, value] of Object.entries(refused)) t.throws(() => packet.reinject(value), name)
  await net.settle()
  counted(t, sock, { pending: 1 })
  packet.reinject()
  sameBytes(t, await net.b.receive(1), [forwarded(sent)])
})

test('changed and unchanged packets keep their order', async (t, net) => {
  deciding(net, {}, (packet) => {
    const id = idOf(packet.data)
    packet.reinject(id % 3 ? undefined : alert(4, { id, payload: rsvp(pattern(id * 4 + 1)) }))
  })
  const sent = alerts(4, 300)
  t.equal(ids(await net.cross(sent)).join(), ids(sent).join())
})

testBoth('the longest packet is never cut', LONGEST, async (t, net, family) => {
  const filled = (data) => alert(family, { payload: rsvp(data), source: A[family] })
  const size = 65535 - filled([]).length
  const [longest, changed] = [filled(pattern(size)), filled(pattern(size).reverse())]
  const copies = passing(net, { family, mode: 'copy' })
  const sock = holding(net, { family })
  await net.cross([longest, longest, alert(family)])
  const packets = await taken(sock, 3)
  t.ok(packets[0].data.equals(longest), 'for the reader')
  t.ok(copies.got[0].data.equals(longest), 'in a copy')
  t.equal(packets[0].destination, B[family])
  packets[0].reinject()
  packets[1].reinject(changed)
  packets[2].reinject(longest)
  const arrived = await net.b.receive(3)
  const wanted = [longest, changed, longest].map(forwarded)
  t.ok(bytes(...arrived).equals(bytes(...wanted)), 'on the way out')
})
