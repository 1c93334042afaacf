// A packet that nobody decided gets the socket's fallback, and its cause is counted.
import { counted, holding, open, passing, sameBytes, taken, test } from '../support/harness.mjs'
import { testBoth } from '../support/harness.mjs'
import { alert, alerts, forwarded, ids, ip, pattern, rsvp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'

for (const fallback of ['forward', 'drop']) {
  /** What the far host gets of packets that take the fallback. */
  const fallen = (packets) => (fallback === 'forward' ? packets.map(forwarded) : [])

  test(`fallback ${fallback}: the queue is full`, async (t, net) => {
    const queueBytes = 32768
    const sock = holding(net, { fallback, queueBytes })
    const sent = alerts(4, 100, { payload: rsvp(pattern(1000)) })
    const arrived = await net.cross(sent)
    const held = sock.got.splice(0)
    t.ok(held.length > 0 && held.length * sent[0].length <= queueBytes, 'the queue has its size')
    t.ok(sock.stats().pendingBytes <= queueBytes)
    sameBytes(t, held, sent.slice(0, held.length), 'the oldest are kept')
    sameBytes(t, arrived, fallen(sent.slice(held.length)))
    counted(t, sock, { pending: held.length, queueFull: 100 - held.length })
    t.equal((await net.cross(ip(4))).length, 1, 'ordinary traffic flows')

    for (const packet of held) packet.drop()
    await net.settle()
    await net.cross(alert(4))
    t.equal(sock.got.length, 1, 'verdicts make room again')
  })

  test(`fallback ${fallback}: over the rate limit`, async (t, net) => {
    const started = performance.now()
    const sock = holding(net, { fallback, rateLimit: { packetsPerSecond: 1, burst: 5 } })
    const sent = alerts(4, 200)
    const arrived = await net.cross(sent)
    const admitted = ids(sock.got)
    t.strictSame(admitted.slice(0, 5), [1, 2, 3, 4, 5], 'a burst is admitted')
    t.ok(admitted.length <= 5 + (performance.now() - started) / 1000, 'then only the rate')
    sameBytes(t, arrived, fallen(sent.filter((_, i) => !admitted.includes(i + 1))))
    counted(t, sock, { pending: admitted.length, rateLimited: 200 - admitted.length })
  })

  testBoth(`fallback ${fallback}: holdMs passes`, async (t, net, family) => {
    const sock = holding(net, { family, fallback, holdMs: 50 })
    const sent = alerts(family, 3)
    const started = performance.now()
    net.a.send(sent)
    await until(() => sock.stats().expired > 0)
    t.ok(performance.now() - started >= 49, 'not before its time')
    await until(() => sock.stats().expired === 3)
    const arrived = fallback === 'forward' ? await net.b.receive(3) : []
    sameBytes(t, arrived, fallen(sent))

    for (const packet of sock.got) packet.reinject()
    t.strictSame(await net.arrivals(), [], 'a late verdict sends nothing')
    t.equal(sock.stats().lateVerdicts, sock.got.length)
    counted(t, sock, { expired: 3 })
  })

  test(`fallback ${fallback}: holdMs passes for a packet that was never read`, async (t, net) => {
    const sock = open(net, { fallback, holdMs: 20 })
    net.a.send(alerts(4, 2))
    if (fallback === 'forward') t.strictSame(ids(await net.b.receive(2)), [1, 2])
    await until(() => sock.stats().expired === 2)
    t.strictSame(await net.arrivals(), [])
  })

  testBoth(`fallback ${fallback}: the socket closes`, async (t, net, family) => {
    const sock = holding(net, { family, fallback })
    const sent = alerts(family, 6)
    await net.cross(sent.slice(0, 4))
    sock.pause()
    await net.cross(sent.slice(4))
    const packets = await taken(sock, 4)
    packets[0].reinject()
    packets[1].drop()
    sock.close()
    packets[2].drop()
    packets[3].reinject()
    await net.settle()
    const wanted = [forwarded(sent[0]), ...fallen(sent.slice(2))]
    sameBytes(t, net.b.take(), wanted, 'verdicts before close() count, and those after it do not')
    counted(t, sock, { reinjected: 1, dropped: 1, closed: 4 })
    t.equal((await net.cross(alert(family))).length, 1, 'a closed socket has no more say')
  })

  test(`fallback ${fallback}: the ingress link goes down`, async (t, net) => {
    const sock = holding(net, { fallback })
    await net.cross(alerts(4, 3))
    net.router.ip('link set to-a down')
    await until(() => sock.stats().evicted === 3)
    await net.settle([net.b])
    const arrived = net.b.take()
    if (fallback === 'drop') t.strictSame(arrived, [])
    for (const packet of sock.got) packet.reinject()
    await net.settle([net.b])
    t.strictSame(net.b.take(), [], 'a late verdict sends nothing')
    counted(t, sock, { evicted: 3 })
  })
}

test('holdMs is a second unless it is set, and the fallback is to forward', async (t, net) => {
  const sock = open(net, { holdMs: undefined })
  const started = performance.now()
  net.a.send(alert(4))
  await net.b.receive(1)
  t.ok(performance.now() - started >= 999)
  counted(t, sock, { expired: 1 })
})

test('each packet has its own deadline', async (t, net) => {
  const sock = holding(net, { holdMs: 200 })
  net.a.send(alert(4, { id: 1 }))
  await new Promise((resolve) => setTimeout(resolve, 100))
  const started = performance.now()
  net.a.send(alert(4, { id: 2 }))
  t.strictSame(ids(await net.b.receive(2)), [1, 2])
  t.ok(performance.now() - started >= 199)
  counted(t, sock, { expired: 2 })
})

test('closing forwards thousands of held packets, in order', async (t, net) => {
  const sock = holding(net, { queueBytes: 64 << 20 })
  const sent = alerts(4, 3000)
  for (let i = 0; i < sent.length; i += 200) await net.cross(sent.slice(i, i + 200))
  sock.close()
  t.equal(ids(await net.b.receive(sent.length)).join(), ids(sent).join())
})

test('a packet larger than the whole queue takes the fallback', { mtu: 9000 }, async (t, net) => {
  const sock = holding(net, { queueBytes: 4096 })
  t.equal((await net.cross(alert(4, { payload: rsvp(pattern(8000)) }))).length, 1)
  counted(t, sock, { queueFull: 1 })
})

test('the rate limit recovers, and spends nothing on other packets', async (t, net) => {
  const sock = passing(net, { types: ['rsvp'], rateLimit: { packetsPerSecond: 20, burst: 2 } })
  const others = alerts(4, 50, { payload: { protocol: 253, body: pattern(8) } })
  await net.cross([...others, ...alerts(4, 2)])
  counted(t, sock, { reinjected: 2 })
  await until(async () => (await net.cross(alerts(4, 10))) && sock.got.length > 4)
  t.ok(sock.stats().rateLimited > 0)
})
