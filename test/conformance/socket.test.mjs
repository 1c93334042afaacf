// The socket as an object: events, iteration, pausing and closing.
import { AsyncLocalStorage } from 'node:async_hooks'
import { getEventListeners, once } from 'node:events'
import { readdirSync } from 'node:fs'
import { createRequire } from 'node:module'
import * as imported from '../../dist/index.js'
import { backend } from '../support/capabilities.mjs'
import {
  counted,
  deciding,
  holding,
  open,
  passing,
  taken,
  test,
  testBoth,
} from '../support/harness.mjs'
import { alert, alerts, idOf, ids, pattern, rsvp } from '../support/packets.mjs'
import { turns, until } from '../support/wait.mjs'

const descriptors = () => readdirSync('/proc/self/fd').length

test('import and require give the same names', async (t) => {
  const required = createRequire(import.meta.url)('../../dist/index.js')
  t.strictSame(
    Object.keys(required).filter((name) => imported[name] !== required[name]),
    [],
  )
  t.type(imported.IpOptionSocket, 'function')
})

test('a socket filters from the moment it is made', async (t, net) => {
  const sock = open(net)
  net.a.send(alerts(4, 3))
  t.strictSame(await net.arrivals(), [], 'packets wait for a reader')
  sock.on('packet', (packet) => packet.reinject())
  t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  t.equal(sock.backend, backend)
})

test('every listener gets each packet, and once() gets one', async (t, net) => {
  const sock = open(net)
  net.a.send(alerts(4, 4))
  const [first] = await once(sock, 'packet')
  await net.settle()
  const heard = []
  sock.on('packet', (packet) => heard.push(packet)).on('packet', (packet) => packet.reinject())
  t.strictSame(ids(await net.b.receive(3)), [2, 3, 4], 'the rest of the batch waited')
  t.strictSame(ids([first, ...heard]), [1, 2, 3, 4])
})

test('pause() stops delivery at once, and resume() goes on in order', async (t, net) => {
  const sock = deciding(net, {}, (packet) => {
    packet.reinject()
    if (idOf(packet.data) === 2) sock.pause()
  })
  t.strictSame(ids(await net.cross(alerts(4, 5))), [1, 2], 'verdicts given so far go out')
  t.strictSame(await net.cross(alert(4, { id: 6 })), [])
  t.equal(sock.got.length, 2)
  sock.resume()
  t.strictSame(ids(await net.b.receive(4)), [3, 4, 5, 6])
})

test('pause, resume, ref and unref can be chained and repeated', async (t, net) => {
  const sock = passing(net)
  t.equal(sock.pause().pause().resume().resume().unref().unref().ref().ref(), sock)
  t.equal((await net.cross(alert(4))).length, 1)
})

test('for await gives packets in order, and ends on close', async (t, net) => {
  const sock = open(net)
  const got = []
  const loop = (async () => {
    for await (const packet of sock) {
      got.push(packet)
      if (got.length % 7 === 0) await turns(1)
      packet.reinject()
    }
  })()
  const sent = alerts(4, 300)
  net.a.send(sent)
  t.equal(ids(await net.b.receive(300)).join(), ids(sent).join())
  net.a.send(alert(4))
  await net.b.receive(1)
  sock.close()
  await loop
  t.equal(got.length, 301)
})

test('leaving a for await loop loses no packet', async (t, net) => {
  const sock = open(net)
  net.a.send(alerts(4, 5))
  for await (const packet of sock) {
    packet.drop()
    break
  }
  sock.close()
  t.strictSame(ids(await net.b.receive(4)), [2, 3, 4, 5])
})

test('several calls of next() may wait at once', async (t, net) => {
  const sock = open(net)
  const iterator = sock[Symbol.asyncIterator]()
  const results = [iterator.next(), iterator.next(), iterator.next()]
  net.a.send(alerts(4, 2))
  t.strictSame(ids([(await results[0]).value, (await results[1]).value]), [1, 2])
  sock.close()
  t.has(await results[2], { done: true })
})

test("a slow reader pushes back into the kernel's queue, not the heap", async (t, net) => {
  // Copies are the harder case: the kernel forgets one as soon as it is read.
  for (const mode of ['intercept', 'copy']) {
    const queueBytes = 65536
    const sock = open(net, { mode, queueBytes, fallback: 'drop' })
    const iterator = sock[Symbol.asyncIterator]()
    const burst = alerts(4, 50, { payload: rsvp(pattern(1000)) })
    net.a.send(burst[0])
    await iterator.next()
    for (let i = 0; i < 20; i++) await net.cross(burst)
    const { queueFull, pendingBytes } = sock.stats()
    t.ok(pendingBytes <= queueBytes, mode)
    t.ok(queueFull >= 1000 - (2 * queueBytes) / 1000, `${mode}: the excess took the fallback`)
    sock.close()
  }
})

test('close() in a handler ends delivery, and loses nothing', async (t, net) => {
  const sock = deciding(net, {}, (packet) => {
    packet.drop()
    sock.close()
    sock.close()
  })
  t.strictSame(ids(await net.cross(alerts(4, 200))), ids(alerts(4, 200)).slice(1))
  t.equal(sock.got.length, 1)
  counted(t, sock, { dropped: 1, closed: 199 })
})

test("a handler may open a socket, and close another's", async (t, net) => {
  const older = holding(net)
  let newest
  deciding(net, {}, (packet) => {
    older.close()
    newest ??= passing(net)
    packet.reinject()
  })
  t.strictSame(ids(await net.cross(alerts(4, 3))), [1, 2, 3])
  await net.cross(alert(4, { id: 4 }))
  t.strictSame(ids(newest.got), [4])
})

test("'close' comes once, after close() has returned", async (t, net) => {
  const sock = open(net)
  let closes = 0
  sock.on('close', () => closes++)
  sock.close()
  t.equal(closes, 0)
  sock.close()
  await turns()
  sock.close()
  await turns()
  t.equal(closes, 1)
})

test('use after close is harmless, or a clear error', async (t, net) => {
  const sock = holding(net)
  await net.cross(alert(4))
  const [packet] = await taken(sock, 1)
  sock.close()
  const successor = holding(net)
  await net.cross(alert(4, { id: 2 }))

  packet.reinject()
  packet.drop()
  sock.pause().resume().unref().ref()
  t.equal(packet.protocol, 46, 'a packet still decodes')
  for await (const late of sock) t.fail('iterated after close', { late })
  const { IPPROTO_IP, IP_RECVIF } = imported
  t.throws(() => sock.setsockopt(IPPROTO_IP, IP_RECVIF, 1), /closed/)
  await t.rejects(sock.recvmsg(), /closed/)
  await t.rejects(sock.sendmsg(alert(4)), /closed/)
  t.strictSame(await net.arrivals(), [])
  counted(t, sock, { closed: 1 })
  counted(t, successor, { pending: 1 }, 'a socket that took over the descriptor is untouched')
})

test('signal closes the socket', async (t, net) => {
  const controller = new AbortController()
  const sock = holding(net, { signal: controller.signal })
  await net.cross(alert(4))
  controller.abort()
  await once(sock, 'close')
  t.equal((await net.b.receive(1)).length, 1)

  await once(open(net, { signal: controller.signal }), 'close')
  t.equal((await net.cross(alert(4))).length, 1, 'at once, if it is aborted already')

  const { signal } = new AbortController()
  open(net, { signal }).close()
  await turns()
  t.strictSame(getEventListeners(signal, 'abort'), [], 'a closed socket lets go of its signal')
})

test('await using closes the socket', async (t, net) => {
  const sock = holding(net)
  await net.cross(alert(4))
  await sock[Symbol.asyncDispose]()
  counted(t, sock, { closed: 1 })
  await t.resolves(sock[Symbol.asyncDispose](), 'also when it is closed already')
})

test('promises and ticks from a handler run without further events', async (t, net) => {
  const storage = new AsyncLocalStorage()
  const contexts = []
  storage.run('opener', () =>
    deciding(net, {}, async (packet) => {
      contexts.push(storage.getStore())
      await new Promise((resolve) => process.nextTick(resolve))
      packet.reinject()
    }),
  )
  t.equal((await net.cross(alert(4))).length, 1)
  t.strictSame(contexts, ['opener'], 'in the context that opened the socket')
  storage.disable()
})

test('a copy of packet.data can be transferred, and the data itself stays', async (t, net) => {
  const sock = holding(net)
  const sent = alerts(4, 2)
  await net.cross(sent)
  const [first, second] = await taken(sock, 2)
  const copy = new Uint8Array(first.data)
  const moved = structuredClone(copy, { transfer: [copy.buffer] })
  t.strictSame([Buffer.from(moved.buffer), copy.length], [sent[0], 0])
  try {
    structuredClone(first.data, { transfer: [first.data.buffer] })
  } catch (error) {
    t.equal(error.name, 'DataCloneError', 'which Node 20 does not throw')
  }
  t.strictSame([first.data, second.data], sent)
})

testBoth('features says what a socket can do', async (t, net, family) => {
  const can = (change) => ({
    changePayload: change,
    changeOptions: change,
    changeAddresses: change,
    mark: true,
  })
  t.strictSame(open(net, { family }).close().features, can(true), 'also after close()')
  t.strictSame(open(net, { family, mode: 'copy' }).features, can(false))
})

test('opening and closing leaks no descriptor', async (t, net) => {
  open(net, { group: 'pool' })
  await turns()
  const before = descriptors()
  for (let i = 0; i < 10; i++) {
    passing(net).close()
    t.throws(() => open(net, { group: 'pool', types: ['rr'] }))
  }
  await t.resolves(until(() => descriptors() <= before))
})

test('a child process does not inherit the socket', async (t, net) => {
  const links = () => net.router.run('sh', ['-c', 'ls /proc/self/fd'])
  const before = links()
  open(net)
  t.equal(links(), before)
})
