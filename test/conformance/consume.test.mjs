// Taking a packet for good: consume(), recvmsg with a signal, and readers that come too late.
import { getEventListeners } from 'node:events'
import { counted, holding, open, taken, test, testBoth } from '../support/harness.mjs'
import { alert, alerts, idOf, ids } from '../support/packets.mjs'
import { PATIENCE_MS, until } from '../support/wait.mjs'

/** Long enough for the slowest machine to read a burst. */
const HOLD_MS = 400

/** Blocks, as a stalled terminal would, until b has `count` packets. Gives their ids. */
function blockUntilArrived(net, count) {
  const arrived = []
  const deadline = performance.now() + PATIENCE_MS
  while (arrived.push(...ids(net.b.take())) < count && performance.now() < deadline) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10)
  }
  return arrived
}

testBoth('consume() drops at once, and says so only once', async (t, net, family) => {
  const copies = holding(net, { family, mode: 'copy' })
  const sock = holding(net, { family })
  await net.cross(alerts(family, 5))
  const [first, reinjected, dropped, later, last] = await taken(sock, 5)
  reinjected.reinject()
  dropped.drop()
  t.strictSame(
    [first, first, reinjected, dropped, copies.got[0], later].map((packet) => packet.consume()),
    [true, false, false, false, false, true],
  )
  first.reinject()
  sock.close()
  t.equal(last.consume(), false, 'after close() it has taken the fallback')
  t.strictSame(ids(await net.arrivals()), [2, 5])
  counted(t, sock, { reinjected: 1, dropped: 3, closed: 1 })
  t.equal(sock.stats().lateVerdicts, 0)
})

test('consume() is false for a packet that has left, and for no other', async (t, net) => {
  const sock = holding(net, { holdMs: HOLD_MS })
  net.a.send(alerts(4, 2))
  const [late, alsoLate] = await taken(sock, 2)
  await net.b.receive(2)
  t.equal(late.consume(), false)

  const fresh = new Promise((resolve) =>
    sock.once('packet', (packet) => {
      alsoLate.drop()
      resolve(packet.consume())
    }),
  )
  net.a.send(alert(4, { id: 3 }))
  t.equal(await fresh, true, "another packet's late verdict is not taken for its own")
  counted(t, sock, { expired: 2, dropped: 1 })
})

for (const [name, stallAt, read] of [
  ['for await', 1, iterate],
  ['for await', 20, iterate],
  ['a listener', 1, listen],
  ['a listener', 20, listen],
]) {
  test(`${name} that stalls at packet ${stallAt} is not handed what has left`, async (t, net) => {
    const sock = open(net, { holdMs: HOLD_MS })
    const handed = []
    const arrived = []
    void read(sock, (packet) => {
      const id = idOf(packet.data)
      handed.push(id)
      if (id === stallAt) arrived.push(...blockUntilArrived(net, 51 - stallAt))
      if (packet.consume() && id >= stallAt) void sock.sendmsg(packet.data)
    })
    net.a.send(alerts(4, 50))
    await until(() => arrived.length)
    net.a.send(alert(4, { id: 51 }))
    arrived.push(...ids(await net.b.receive(1)))
    t.strictSame(handed, [...ids(alerts(4, stallAt)), 51])
    t.strictSame(arrived, ids(alerts(4, 51)).slice(stallAt - 1), 'and each leaves once')
  })
}

for (const step of [3_600_000, -3_600_000]) {
  test(`only what has expired is kept from a reader when the date steps ${step} ms`, async (t, net) => {
    const sock = open(net, { holdMs: 5 * HOLD_MS })
    const { now } = Date
    t.capture(Date, 'now', () => now() + step)
    const handed = []
    listen(sock, (packet) => {
      if (handed.push(idOf(packet.data)) > 1) return packet.drop()
      blockUntilArrived(net, 10)
      net.a.send(alerts(4, 70).slice(10))
    })
    net.a.send(alerts(4, 10))
    await until(() => sock.stats().seen === 70 && !sock.stats().pending)
    t.strictSame(handed, [1, ...ids(alerts(4, 70)).slice(10)])
    counted(t, sock, { expired: 10, dropped: 60 })
  })
}

/** Takes 20 µs for each packet: for a quicker listener the library reads the clock less often. */
function listen(sock, handle) {
  sock.on('packet', (packet) => {
    for (const start = performance.now(); performance.now() < start + 0.02;);
    handle(packet)
  })
}

async function iterate(sock, handle) {
  for await (const packet of sock) handle(packet)
}

test('an aborted recvmsg consumes nothing', async (t, net) => {
  const sock = open(net)
  const controller = new AbortController()
  const { signal } = controller
  const [aborted, also, patient] = [{ signal }, { signal }, {}].map((given) => sock.recvmsg(given))
  const reason = new Error('enough')
  controller.abort(reason)
  for (const call of [aborted, also]) {
    await t.rejects(call, { name: 'AbortError', code: 'ABORT_ERR', cause: reason })
  }
  net.a.send(alerts(4, 3))
  t.strictSame(ids([await patient]), [1], 'the next reader has the packet')
  await t.rejects(sock.recvmsg({ signal }), { name: 'AbortError' }, 'also when one is waiting')
  await net.settle()
  sock.close()
  t.strictSame(ids(await net.b.receive(2)), [2, 3])
  t.strictSame(getEventListeners(signal, 'abort'), [])
})

test('recvmsg with a timeout swallows no later packet', async (t, net) => {
  const sock = open(net)
  await t.rejects(sock.recvmsg({ signal: AbortSignal.timeout(1) }), { name: 'AbortError' })
  await net.cross(alert(4))
  counted(t, sock, { pending: 1 })
})

test('recvmsg lets go of its signal', async (t, net) => {
  const sock = open(net)
  const { signal } = new AbortController()
  const [first, second] = [sock.recvmsg({ signal }), sock.recvmsg({ signal })]
  net.a.send(alert(4))
  await first
  sock.close()
  await t.rejects(second, { code: 'ERR_SOCKET_CLOSED' })
  t.strictSame(getEventListeners(signal, 'abort'), [])
})
