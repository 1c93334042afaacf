// A socket and the life of its process or worker thread.
import { AsyncLocalStorage } from 'node:async_hooks'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { IpOptionSocket } from '../../dist/index.js'
import { FOREVER, deciding, passing, test } from '../support/harness.mjs'
import { alert, alerts, ids } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { turns, until } from '../support/wait.mjs'
import { sendWhileStopped, startProcess, startWorker } from './children.mjs'

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

test('process.exit() in a handler keeps its verdict, and loses nothing', async (t, net) => {
  const child = await startProcess(net, 'exit')
  await sendWhileStopped(net, child, alerts(4, 4))
  t.equal(await child.ended, 3)
  t.strictSame(ids(await net.b.receive(3)), [2, 3, 4])
})

test('a handler that throws ends the process likewise', async (t, net) => {
  const child = await startProcess(net, 'throw')
  await sendWhileStopped(net, child, alerts(4, 4))
  t.equal(await child.ended, 1)
  t.match(child.errors, 'thrown by the handler')
  t.strictSame(ids(await net.b.receive(3)), [2, 3, 4])
})

test('where the exception is caught, the rest of the batch is delivered', async (t, net) => {
  const child = await startProcess(net, 'survive')
  await sendWhileStopped(net, child, alerts(4, 4))
  t.strictSame(ids(await net.b.receive(4)), [1, 2, 3, 4])
  await until(() => child.output.match(/caught/g)?.length === 4)
  t.equal(child.packets, 4)
})

for (const scenario of ['unref', 'close']) {
  test(`a socket keeps its process alive until ${scenario}()`, async (t, net) => {
    const child = await startProcess(net, scenario)
    net.a.send(alert(4))
    t.equal(await child.ended, 0)
    t.strictSame([child.packets, child.errors], [1, ''])
    t.equal((await net.b.receive(1)).length, 1, 'the held packet takes the fallback')
  })
}

test('the first packet that expires raises one warning', async (t, net) => {
  const child = await startProcess(net, 'warn', { holdMs: 10 })
  for (let round = 0; round < 3; round++) {
    net.a.send(alerts(4, 2))
    await net.b.receive(2)
    await until(() => child.output.includes('IPOPTION_HOLD_EXPIRED'))
  }
  await child.stop('SIGTERM')
  t.equal(child.output.match(/IPOPTION_HOLD_EXPIRED/g).length, 1)
  t.match(child.errors, /holdMs|reinject/, 'which says what to do')
})

for (const [scenario, name] of [
  ['hold', 'an idle worker'],
  ['spin', 'a worker inside its handler'],
]) {
  test(`terminating ${name} gives its packets the fallback`, async (t, net) => {
    const worker = await startWorker(t, scenario)
    net.a.send(alerts(4, 3))
    await until(() => worker.packets > 0)
    await worker.terminate()
    t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
    const sock = passing(net)
    await net.cross(alert(4))
    t.equal(sock.got.length, 1, 'the main thread is unharmed')
  })
}

test('a worker that exits in a handler keeps its verdict', async (t, net) => {
  const worker = await startWorker(t, 'exit')
  net.a.send(alerts(4, 3))
  t.equal(await worker.ended, 3)
  t.strictSame(ids(await net.b.receive(2)).sort(), [2, 3])
})

test('terminating a worker under flood is safe', { capture: false }, async (t, net) => {
  const worker = await startWorker(t, 'pass')
  const traffic = new Traffic(net, [alert(4)], { window: 128 })
  await traffic.advance(1000)
  await worker.terminate()
  await traffic.advance(1000)
  const { sent } = await traffic.stop()
  t.has(await traffic.until(({ received }) => received === sent), { duplicates: 0 })
})

test('an open socket is not garbage collected, and a closed one is', async (t, net) => {
  let count = 0
  const reference = new WeakRef(
    new IpOptionSocket({ holdMs: FOREVER }).unref().on('packet', (packet) => {
      count++
      packet.reinject()
    }),
  )
  for (let i = 0; i < 2; i++) {
    await turns()
    collectGarbage()
  }
  await net.cross(alert(4))
  t.equal(count, 1, 'it works, though unreferenced in both senses')
  reference.deref().close()
  await until(async () => {
    await turns()
    collectGarbage()
    return reference.deref() === undefined
  }, 'the socket to be collected')
})

test('a handler keeps its asynchronous context through a garbage collection', async (t, net) => {
  const storage = new AsyncLocalStorage()
  const contexts = []
  storage.run('opener', () => deciding(net, {}, () => contexts.push(storage.getStore())))
  await turns()
  collectGarbage()
  await net.cross(alert(4))
  t.strictSame(contexts, ['opener'])
  storage.disable()
})

test('timers fire under flood', { capture: false }, async (t, net) => {
  // The handler refills the queue, so the socket is never found empty.
  const packet = alert(4)
  const sock = deciding(net, {}, (held) => {
    held.drop()
    sock.got.length = 0
    net.a.send(packet)
  })
  net.a.send(Array(100).fill(packet))
  for (let i = 0; i < 10; i++) await new Promise((resolve) => setTimeout(resolve, 1))
  t.ok(sock.stats().dropped >= 100, 'with the packet event')
  sock.close()

  const iterated = new IpOptionSocket({ holdMs: FOREVER })
  net.a.send(Array(100).fill(packet))
  let timer
  for await (const held of iterated) {
    held.drop()
    net.a.send(packet)
    timer ??= setTimeout(() => iterated.close(), 5)
  }
  t.ok(iterated.stats().dropped > 0, 'and with for await')
})
