// Fragments that make no message for an rsvp socket are not lost: they take its fallback.
import { counted, holding, passing, sameBytes, test, testBoth } from '../support/harness.mjs'
import { alert, finish, forwarded, fragment, ids, joined, parse } from '../support/packets.mjs'
import { pattern, rsvp, times } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'

const message = (family, id = 1, size = 3000) => alert(family, { id, payload: rsvp(pattern(size)) })
const daemon = (net, family, options) => holding(net, { family, types: ['rsvp'], ...options })

testBoth('fragments whose rest goes another way leave after holdMs', async (t, net, family) => {
  const [first] = fragment(message(family), 1200)
  const sock = daemon(net, family, { holdMs: 20 })
  net.a.send(first)
  sameBytes(t, await net.b.receive(1), [forwarded(first)])
  counted(t, sock, { expired: 1 })
})

testBoth('fragments that contradict each other leave at once', async (t, net, family) => {
  const [first, second, last] = fragment(message(family), 1200)
  const [, overlapping] = fragment(message(family), 1000)
  const [, earlyEnd] = fragment(message(family, 1, 1300), 1200)
  const [, , , pastTheEnd] = fragment(message(family, 1, 5000), 1200)
  for (const pieces of [
    [first, overlapping, second],
    [last, earlyEnd],
    [last, pastTheEnd],
    [pastTheEnd, last],
  ]) {
    const sock = daemon(net, family)
    sameBytes(t, await net.cross(pieces), pieces.map(forwarded))
    counted(t, sock, { failed: 1 })
    sock.close()
  }
})

testBoth('fragments of a message that is too long leave as they came', async (t, net, family) => {
  const sock = daemon(net, family)
  const pieces = fragment(message(family, 1, 65_000), 1400)
  const tail = fragment(message(family, 1, 1400 + 1300 - 8), 1400)[1]
  // The last piece grows to 1,300 bytes, and keeps its place.
  const field = family === 4 ? 6 : 50
  pieces.at(-1).copy(tail, field, field, field + 2)
  pieces.splice(-1, 1, finish(tail))
  sameBytes(t, await net.cross(pieces), pieces.map(forwarded))
  counted(t, sock, { failed: 1 })
  sock.close()

  const next = daemon(net, family)
  await net.cross(fragment(message(family), 1200))
  sameBytes(t, next.got, [message(family)], 'and nothing of it stays behind')
})

testBoth('a socket that closes between fragments loses none', async (t, net, family) => {
  const pieces = fragment(message(family), 1200)
  const sock = daemon(net, family)
  t.strictSame(await net.cross(pieces.slice(0, 2)), [])
  sock.close()
  sameBytes(t, await net.cross(pieces[2]), pieces.map(forwarded))
  counted(t, sock, { closed: 1 })
})

testBoth('a socket that opens between fragments loses none', async (t, net, family) => {
  const pieces = fragment(message(family), 1200)
  net.a.send(pieces[0])
  await net.settle()
  daemon(net, family, { holdMs: 20 })
  net.a.send(pieces.slice(1))
  sameBytes(t, await net.b.receive(3), pieces.map(forwarded))
})

for (const fallbacks of [['drop'], ['drop', 'forward'], ['forward', 'drop']]) {
  testBoth(`no fragment passes sockets with fallback ${fallbacks}`, async (t, net, family) => {
    const sockets = fallbacks.map((fallback) => daemon(net, family, { fallback, holdMs: 20 }))
    net.a.send(fragment(message(family), 1200)[0])
    await until(() => sockets[fallbacks.indexOf('drop')].stats().expired === 1)
    for (const sock of sockets) sock.close()
    t.strictSame(await net.arrivals(), [])
  })
}

const SHARED = { needs: 'shared fragments' }
testBoth('a message survives a newer socket that opens', SHARED, async (t, net, family) => {
  const whole = message(family)
  const [first, ...rest] = fragment(whole, 1200)
  const older = passing(net, { family, types: ['rsvp'] })
  await net.cross(first)
  const newer = passing(net, { family, types: ['rsvp'] })
  t.equal((await net.cross(rest)).length, 3)
  sameBytes(t, [...older.got, ...newer.got], [whole, whole])
})

testBoth('a member that leaves hands its fragments over', async (t, net, family) => {
  const [leaver, heir] = times(2, () => daemon(net, family, { group: 'pool' }))
  const messages = times(16, (i) => message(family, i + 1))
  const pieces = messages.map((whole) => fragment(whole, 1200))
  await net.cross(pieces.map(([first]) => first))
  leaver.close()
  t.strictSame(await net.cross(pieces.flatMap((list) => list.slice(1))), [])
  sameBytes(t, heir.got, messages)
})

test('fragments from two links are not joined', { hosts: ['a', 'b', 'c'] }, async (t, net) => {
  const sock = daemon(net, 4)
  const pieces = fragment(message(4), 1200)
  await net.cross(pieces[0])
  net.c.send(pieces.slice(1))
  t.strictSame([await net.arrivals(), sock.got], [[], []])
  sock.close()
  sameBytes(t, await net.arrivals(), pieces.map(forwarded))
})

test('a flood of incomplete messages leaves room for whole ones', async (t, net) => {
  const queueBytes = 1 << 16
  const sock = daemon(net, 4, { queueBytes })
  const pushedOut = await net.cross(times(100, (id) => fragment(message(4, id), 1200)[0]))
  t.ok((100 - pushedOut.length) * 1200 <= queueBytes / 2)
  t.strictSame(
    ids(pushedOut),
    times(pushedOut.length, (id) => id),
    'the oldest leave first',
  )
  await net.cross([alert(4, { id: 200 }), ...fragment(message(4, 201), 1200)])
  t.strictSame(ids(sock.got), [200, 201])
  sock.close()
  t.has(sock.stats(), { seen: 102, pending: 0, pendingBytes: 0 })
})

test('the number of messages and of their fragments is bounded', async (t, net) => {
  const sock = daemon(net, 4)
  const splinters = fragment(message(4, 1, 260 * 8), 8)
  sameBytes(t, await net.cross(splinters), splinters.map(forwarded))
  const firsts = times(258, (id) => fragment(message(4, id, 16), 8)[0])
  t.strictSame(ids(await net.cross(firsts)), [0, 1])
  counted(t, sock, { failed: 1, queueFull: 2 })
})

test('an identification can be used again after a fallback', async (t, net) => {
  const sock = daemon(net, 4, { queueBytes: 1 << 15 })
  t.equal((await net.cross(fragment(message(4, 1, 40_000), 1400))).length, 29)
  await net.cross(fragment(message(4, 1), 1200))
  counted(t, sock, { queueFull: 1, pending: 1 })
})

test('a repeated fragment gets nothing past the socket', async (t, net) => {
  const sock = daemon(net, 4)
  const [first, second, last] = fragment(message(4), 1200)
  await net.cross([first, first, last, last, second])
  sock.got[0].drop()
  sock.close()
  t.strictSame(await net.arrivals(), [])
})

testBoth('a repeated fragment waits with the others, and is not lost', async (t, net, family) => {
  const sock = daemon(net, family)
  const [first, second] = fragment(message(family), 1200)
  const tooMany = times(257, () => fragment(message(family, 2, 16), 8)[0])
  t.strictSame(await net.cross([first, first, second, ...tooMany.slice(1)]), [])
  sameBytes(t, await net.cross(tooMany[0]), tooMany.map(forwarded), 'it counts toward the limit')
  sock.close()
  sameBytes(t, await net.arrivals(), [first, first, second].map(forwarded))
  counted(t, sock, { failed: 1, closed: 1 })
})

testBoth('a repeat with other bytes does not leave with its message', async (t, net, family) => {
  const sock = passing(net, { family, types: ['rsvp'] })
  const [first, second, last] = fragment(message(family), 1200)
  const left = await net.cross([first, second, Buffer.from(second).fill(0, 100), last])
  sameBytes(t, sock.got, [message(family)])
  sameBytes(t, [joined(left)], [parse(message(family)).body])
  counted(t, sock, { reinjected: 1 })
})
