// sendmsg into a link that is slower than the program.
import { holding, open, taken, test, testBoth } from '../support/harness.mjs'
import { A, B, alert, ids, pattern, rsvp, times } from '../support/packets.mjs'
import { turns } from '../support/wait.mjs'
import { startProcess } from './children.mjs'
import { inOrder, payload, sends, shape, stall } from './slow-link.mjs'

/** More than any back end lets wait for a link. */
const COUNT = 2500

async function arrivals(net, count) {
  await net.settle()
  return ids(await net.b.receive(count)).join()
}

testBoth('an awaited send waits for room, and verdicts go on meanwhile', async (t, net, family) => {
  const sock = holding(net, { family })
  stall(net)
  let done = 0
  const sending = (async () => {
    for (const send of sends(sock, family, COUNT)) done += (await send) && 1
  })()
  await turns()
  t.ok(done > 0 && done < COUNT, 'the loop is held up')

  net.b.send(alert(family, { source: B[family], destination: A[family] }))
  const [packet] = await taken(sock, 1)
  packet.reinject()
  await net.a.receive(1)

  shape(net, 'rate 100mbit burst 32kb limit 100mb')
  t.equal(await arrivals(net, COUNT), inOrder(COUNT))
  await sending
  t.equal(sock.stats().sent, COUNT)
})

test('sends that are not awaited wait in order, each with its outcome', async (t, net) => {
  const sock = open(net)
  stall(net)
  const settled = []
  const all = [...sends(sock, 4, COUNT)].map((send, i) => send.then(() => settled.push(i + 1)))
  const lost = sock.sendmsg(alert(4, { destination: '203.0.113.9' }))
  const refused = t.rejects(lost, { code: 'ENETUNREACH' })
  shape(net, 'rate 100mbit burst 32kb limit 100mb')
  t.equal(await arrivals(net, COUNT), inOrder(COUNT))
  await Promise.all([...all, refused])
  t.equal(settled.join(), inOrder(COUNT))
})

test('what waits is bounded', async (t, net) => {
  const sock = open(net)
  stall(net)
  const long = alert(4, { payload: rsvp(pattern(65000)) })
  const errors = []
  const all = [...sends(sock, 4, COUNT), ...times(600, () => sock.sendmsg(long))].map((send) =>
    send.catch((error) => errors.push(error)),
  )
  await turns()
  t.ok(errors.length >= 600 - 2 ** 25 / long.length && errors.length < 600)
  t.match(errors[0], { code: 'ENOBUFS', message: /await each sendmsg/ })
  net.router.ip('link set to-b down')
  await Promise.all(all)
  t.equal(errors.at(-1).code, 'ENETUNREACH', 'the rest ends with its route')
})

test('close() lets what waits leave', async (t, net) => {
  shape(net, 'rate 50mbit burst 32kb limit 100mb')
  const sock = open(net)
  const all = Promise.all(sends(sock, 4, COUNT))
  sock.close()
  t.equal(sock.stats().sent, COUNT)
  t.equal(await arrivals(net, COUNT), inOrder(COUNT))
  await t.resolves(all)
})

test('close() gives up on a link that takes nothing', async (t, net) => {
  stall(net)
  const sock = open(net)
  const all = Promise.allSettled(sends(sock, 4, COUNT))
  sock.close()
  const rejected = (await all).filter(({ reason }) => reason)
  t.equal(rejected.length, COUNT - sock.stats().sent)
  t.match(rejected[0].reason, { code: 'EAGAIN', message: /closed/ })
})

test('close() gives up by the clock, however long each try takes', async (t, net) => {
  stall(net)
  const sock = open(net)
  const all = Promise.allSettled(sends(sock, 4, COUNT))
  let now = performance.now()
  const clock = t.capture(performance, 'now', () => now)
  const waits = t.capture(Atomics, 'wait', () => (now += 2000))
  sock.close()
  clock.restore()
  // Three make the five seconds. They start over if the link takes a packet meanwhile.
  const { length } = waits()
  t.ok(length >= 3 && length <= 6, `${length} waits of two seconds`)
  t.match((await all).at(-1).reason, { code: 'EAGAIN', message: /closed/ })
})

for (const end of ['exit', 'unref']) {
  test(`what waits leaves before a process ends by ${end}()`, async (t, net) => {
    shape(net, 'rate 50mbit burst 32kb limit 100mb')
    const packet = alert(4, { payload }).toString('hex')
    const child = await startProcess(net, 'flood', { packet, count: COUNT, end })
    t.equal(await child.ended, 0)
    t.equal(await arrivals(net, COUNT), inOrder(COUNT))
  })
}
