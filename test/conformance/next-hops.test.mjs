// A next hop that is slow or silent delays the sends to itself, and no others.
import { open, test, testBoth } from '../support/harness.mjs'
import { A, B, C, NEXT_HOP, alert, ids, pattern, rsvp, times, upTo } from '../support/packets.mjs'
import { turns, until } from '../support/wait.mjs'
import { inOrder, payload, sends, shape, stall } from './slow-link.mjs'

/** More than any back end lets wait for a link. */
const COUNT = 2500

const onLinkB = (family, n) => (family === 4 ? `198.51.100.${n}` : `2001:db8:b::${n}`)

/** Counts the outcomes of sends as they come. */
function tally(promises) {
  const counts = { settled: 0 }
  for (const promise of promises) void promise.catch(() => {}).then(() => counts.settled++)
  return counts
}

testBoth('neighbours that do not answer hold up no send, nor close()', async (t, net, family) => {
  // They are asked for longer than any test lasts, so their packets stay in the kernel.
  net.router.sysctl({ [`ipv${family}/neigh/to-b/retrans_time_ms`]: 3_600_000 })
  const sock = open(net, { family })
  const packet = alert(family, { payload })
  const flood = (from, count) =>
    times(100 * count, (i) =>
      sock.sendmsg(packet, { nextHop: onLinkB(family, from + (i % count)) }),
    )

  const silent = flood(100, 20)
  for (const send of sends(sock, family, 50)) await send
  t.equal(ids(await net.b.receive(50)).join(), inOrder(50))

  silent.push(...flood(120, 10))
  sock.close()
  await t.resolves(Promise.all(silent))
  t.equal(sock.stats().sent, silent.length + 50)
})

for (const [name, limit] of [
  ['a long queue', '100mb'],
  ['a queue that drops', '6000'],
]) {
  testBoth(`a slow link with ${name} does not hold up an idle one`, async (t, net, family) => {
    shape(net, `rate 1kbit burst 1600 limit ${limit}`)
    const sock = open(net, { family })
    const slow = tally(sends(sock, family, COUNT))
    const toA = (id) => alert(family, { id, source: B[family], destination: A[family], payload })
    await Promise.all(times(50, (i) => sock.sendmsg(toA(i + 1))))
    for (let id = 51; id <= 100; id++) await sock.sendmsg(toA(id))
    t.equal(ids(await net.a.receive(100)).join(), inOrder(100))
    t.ok(slow.settled < COUNT, 'while the slow one still waits')
    net.router.ip('link set to-b down')
  })
}

test('the sends to one gateway keep their order, however they name it', async (t, net) => {
  net.router.ip(`route add 203.0.113.0/24 via ${NEXT_HOP[4]}`)
  stall(net)
  const sock = open(net)
  const ways = [{}, { nextHop: NEXT_HOP[4] }, { interface: 'to-b' }]
  const send = (id) => {
    const packet = alert(4, { id, payload, destination: `203.0.113.${1 + (id % 200)}` })
    return sock.sendmsg(packet, ways[id % ways.length])
  }
  const all = times(COUNT, (i) => send(i + 1))
  await turns()
  shape(net, 'rate 100mbit burst 32kb limit 100mb')
  for (let id = COUNT + 1; id <= COUNT + 100; id++) {
    all.push(send(id))
    await turns(1)
  }
  await Promise.all(all)
  await net.settle()
  t.equal(ids(await net.b.receive(all.length)).join(), inOrder(all.length))
})

test('a mark or a new route that leads to an idle link is another next hop', async (t, net) => {
  net.router.ip(`rule add fwmark 7 table 7
    route add default via ${A[4]} table 7`)
  stall(net)
  const sock = open(net)
  const slow = tally(sends(sock, 4, COUNT))
  await sock.sendmsg(alert(4), { mark: 7 })
  t.equal((await net.a.receive(1)).length, 1)
  const toC = () => tally([sock.sendmsg(alert(4, { destination: C[4] }))])
  net.router.ip(`route add ${C[4]} via ${B[4]}`)
  toC()
  net.router.ip(`route replace ${C[4]} via ${A[4]}`)
  await until(() => toC() && net.a.take().length)
  t.ok(slow.settled < COUNT)
  net.router.ip('link set to-b down')
})

test('a next hop that has filled the backlog leaves another room to wait', async (t, net) => {
  stall(net)
  net.router.run('tc', 'qdisc add dev to-a root tbf rate 5mbit burst 1600 limit 6000'.split(' '))
  const sock = open(net)
  const long = alert(4, { payload: rsvp(pattern(65000)) })
  tally([...sends(sock, 4, COUNT), ...times(600, () => sock.sendmsg(long))])
  await t.rejects(sock.sendmsg(long), { code: 'ENOBUFS' })
  const toA = (i) => sock.sendmsg(alert(4, { id: i + 1, destination: A[4], payload }))
  const all = times(20, toA)
  await turns()
  await Promise.all([...all, ...times(20, (i) => toA(20 + i))])
  t.equal(ids(await net.a.receive(40)).join(), inOrder(40))
  net.router.ip('link set to-b down')
})

test('more next hops than lanes lose nothing, and each keeps its order', async (t, net) => {
  const hops = times(300, (i) => onLinkB(6, 1000 + i))
  net.router.ip(hops.map((hop) => `neighbour add ${hop} lladdr ${net.b.mac} dev to-b`).join('\n'))
  shape(net, 'rate 20mbit burst 16kb limit 50kb')
  const sock = open(net, { family: 6 })
  const count = 4 * hops.length
  const send = (i) => sock.sendmsg(alert(6, { id: i + 1, payload }), { nextHop: hops[i % 300] })
  await Promise.all(times(count, send))
  const hopOf = (id) => (id - 1) % hops.length
  t.strictSame(
    ids(await net.b.receive(count)).sort((one, other) => hopOf(one) - hopOf(other)),
    upTo(count).sort((one, other) => hopOf(one) - hopOf(other)),
  )
})
