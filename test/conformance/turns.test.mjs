// Several sockets that match one packet, and sockets in copy mode.
import { counted, deciding, dropping, holding, open, passing } from '../support/harness.mjs'
import { sameBytes, taken, test, testBoth } from '../support/harness.mjs'
import { NEXT_HOP, alert, alerts, forwarded, ids, ip, option } from '../support/packets.mjs'
import { pattern, rsvp } from '../support/packets.mjs'

testBoth('sockets take turns, newest first', async (t, net, family) => {
  const sockets = [{ types: ['rsvp'] }, {}, { types: ['ra'] }].map((options) =>
    holding(net, { family, ...options }),
  )
  const sent = alert(family)
  net.a.send(sent)
  for (const sock of sockets.toReversed()) {
    await net.settle()
    const counts = [...sockets.map(({ got }) => got.length), net.b.take().length]
    t.strictSame(counts, [...sockets.map((other) => (other === sock ? 1 : 0)), 0], 'one at a time')
    const [packet] = await taken(sock, 1)
    sameBytes(t, [packet], [sent])
    t.equal(packet.ifindex, net.a.ifindexAtRouter)
    packet.reinject()
  }
  sameBytes(t, await net.arrivals(), [forwarded(sent)], 'forwarded once, after the last')
})

test('each gets a packet once, however many of its options match', async (t, net) => {
  const order = []
  const wanted = [['rr', 'ts', 'ra', 'rsvp'], ['ts'], [], ['ra', 'rr'], ['rr'], ['rsvp']]
  wanted.forEach((types, age) =>
    deciding(net, { types }, (packet) => {
      order.push(age)
      packet.reinject()
    }),
  )
  const options = [option.rr(1), option.ts(), option.ra(), option.ra()]
  t.equal((await net.cross(ip(4, { options, payload: rsvp() }))).length, 1)
  t.strictSame(order, [5, 4, 3, 2, 1, 0], 'by age, whatever the option')
})

test('a drop ends the round', async (t, net) => {
  const older = passing(net)
  dropping(net)
  t.strictSame(await net.cross(alert(4)), [])
  counted(t, older, {})
})

test('older sockets get the changed packet, if it matches', async (t, net) => {
  const changed = ip(4, { options: [option.other(30)], id: 2 })
  const wantsOld = passing(net, { types: ['ra'] })
  const wantsNew = passing(net, { types: [30] })
  deciding(net, { types: ['ra', 30] }, (packet) => packet.reinject(changed))
  const newer = passing(net, { types: [30] })
  sameBytes(t, await net.cross(alert(4)), [forwarded(changed)])
  sameBytes(t, wantsNew.got, [changed])
  t.strictSame([wantsOld.got, newer.got], [[], []])
})

testBoth('a new address does not start the round again', async (t, net, family) => {
  const changed = alert(family, { destination: NEXT_HOP[family] })
  const older = passing(net, { family })
  const changer = deciding(net, { family }, (packet) => packet.reinject(changed))
  const newer = passing(net, { family })
  const copies = passing(net, { family, mode: 'copy' })
  sameBytes(t, await net.cross(alert(family)), [forwarded(changed)])
  sameBytes(t, older.got, [changed])
  t.strictSame(
    [changer, newer, copies].map(({ got }) => got.length),
    [1, 1, 1],
  )
})

test('the fallback forward passes a packet to the next socket', async (t, net) => {
  const guard = dropping(net)
  const closing = holding(net)
  open(net, { holdMs: 10 })
  open(net, { holdMs: 10, queueBytes: 4096 })
  open(net, { holdMs: 10, rateLimit: { packetsPerSecond: 1, burst: 1 } })
  net.a.send(alerts(4, 20))
  await taken(closing, 20)
  closing.close()
  await taken(guard, 20)
  t.strictSame(await net.arrivals(), [], 'no packet gets round the oldest')
  counted(t, guard, { dropped: 20 })
})

test('sockets that open or close while a packet is held', async (t, net) => {
  const oldest = passing(net)
  const leaver = dropping(net)
  const holder = holding(net)
  await net.cross(alert(4))
  leaver.close()
  const newcomer = dropping(net)
  holder.got[0].reinject()
  t.equal((await net.arrivals()).length, 1)
  t.strictSame(
    [oldest, leaver, newcomer].map(({ got }) => got.length),
    [1, 0, 0],
  )
})

test('a long line of sockets keeps the order of packets', async (t, net) => {
  const sockets = Array.from({ length: 20 }, () => passing(net))
  const sent = alerts(4, 50)
  sameBytes(t, await net.cross(sent), sent.map(forwarded))
  t.ok(sockets.every(({ got }) => ids(got).join() === ids(sent).join()))
})

testBoth('copy mode delays nothing, and its verdicts do nothing', async (t, net, family) => {
  const sock = holding(net, { family, mode: 'copy', fallback: 'drop' })
  const sent = alerts(family, 3)
  sameBytes(t, await net.cross(sent), sent.map(forwarded))
  const packets = await taken(sock, 3)
  sameBytes(t, packets, sent, 'the copies are as the packets arrived')
  t.strictSame([packets[0].held, packets[0].direction], [false, 'transit'])
  packets[0].reinject()
  packets[1].reinject(sent[0])
  packets[2].drop()
  t.strictSame(await net.arrivals(), [])
  counted(t, sock, { copied: 3 })
  t.equal(sock.stats().lateVerdicts, 0)
})

test('a copy that is read late still shows the options unwritten', async (t, net) => {
  const sock = holding(net, { mode: 'copy' })
  sock.pause()
  const sent = ip(4, { options: [option.rr(), option.ts()] })
  t.equal((await net.cross(sent)).length, 1)
  sock.resume()
  sameBytes(t, await taken(sock, 1), [sent])
})

test('copies that do not fit are lost, but never the packets', async (t, net) => {
  const sock = open(net, { mode: 'copy', fallback: 'drop', queueBytes: 8192 })
  const limited = open(net, {
    mode: 'copy',
    fallback: 'drop',
    rateLimit: { packetsPerSecond: 1, burst: 1 },
  })
  const sent = alerts(4, 50, { payload: rsvp(pattern(1000)) })
  t.strictSame(ids(await net.cross(sent)), ids(sent))
  const { pending } = sock.stats()
  t.ok(pending > 0 && pending <= 8)
  counted(t, sock, { pending, queueFull: 50 - pending })
  t.ok(limited.stats().rateLimited > 0)
  sock.close()
  t.strictSame(await net.arrivals(), [], 'closing sends no copy')
})

test('a copy comes on arrival, before any turn', async (t, net) => {
  const older = passing(net, { mode: 'copy' })
  const holder = holding(net)
  const newer = passing(net, { mode: 'copy' })
  await net.cross(alerts(4, 2))
  t.strictSame(
    [ids(older.got), ids(newer.got)],
    [
      [1, 2],
      [1, 2],
    ],
  )
  holder.got[0].drop()
  holder.got[1].reinject()
  await net.settle()
  for (const sock of [older, newer]) counted(t, sock, { copied: 2 }, 'and only then')
})
