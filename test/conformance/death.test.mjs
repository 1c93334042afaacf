// A process that dies or stops loses no packet, neither its own nor another's.
import { counted, holding, passing, taken, test, testBoth } from '../support/harness.mjs'
import { alert, alerts, ids, tcp, times, udp, upTo } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { until } from '../support/wait.mjs'
import { finalStats, startProcess, stop } from './children.mjs'

async function holder(net, packets, options) {
  const child = await startProcess(net, 'hold', options)
  net.a.send(packets)
  await until(() => child.packets === packets.length)
  return child
}

/** What has arrived once nothing of any socket is left. */
async function rest(net) {
  await until(() => !net.router.nft('list tables').includes('pf-ipoption'))
  return ids(await net.arrivals())
}

testBoth('kill -9 gives held packets the fallback', async (t, net, family) => {
  const child = await holder(net, alerts(family, 200), { family })
  child.kill('SIGKILL')
  t.strictSame(ids(await net.b.receive(200)), upTo(200))
  t.strictSame(await rest(net), [], 'once')
})

for (const signal of ['SIGINT', 'SIGHUP', 'SIGTERM']) {
  test(`so does ${signal}`, async (t, net) => {
    const child = await holder(net, alerts(4, 5))
    t.equal(await child.stop(signal), signal)
    t.strictSame(ids(await net.b.receive(5)), upTo(5))
  })
}

for (const how of ['abort', 'heap']) {
  test(`so does a crash: ${how}`, async (t, net) => {
    const env = { NODE_OPTIONS: '--max-old-space-size=32' }
    const prefix = ['prlimit', '--core=0']
    const child = await startProcess(net, 'crash', { how, count: 5 }, { env, prefix })
    net.a.send(alerts(4, 5))
    t.equal(await child.ended, 'SIGABRT')
    t.strictSame(ids(await net.b.receive(5)), upTo(5))
  })
}

test('after kill -9 nothing of a socket is left', async (t, net) => {
  const child = await holder(net, alerts(4, 5), { fallback: 'drop' })
  await child.stop('SIGKILL')
  t.strictSame(await rest(net), [], 'its fallback was to drop')
  t.strictSame(ids(await net.cross(alert(4, { id: 9 }))), [9])
  t.equal(net.router.nft('list ruleset'), '')
})

test('kill -9 under flood sends nothing twice', { capture: false }, async (t, net) => {
  const child = await startProcess(net, 'pass')
  const traffic = new Traffic(net, [alert(4)], { window: 128 })
  await traffic.advance(1000)
  child.kill('SIGKILL')
  await traffic.advance(1000)
  const { sent } = await traffic.stop()
  t.has(await traffic.until(({ received }) => received === sent), { duplicates: 0 })
})

testBoth('it loses none that the firewall has had a say in', async (t, net, family) => {
  const firewall = `table inet firewall {
    chain post { type nat hook postrouting priority 100; masquerade random; }
  }`
  net.router.nft(firewall)
  const child = await holder(net, alerts(family, 5, { payload: tcp() }), { family })
  net.router.nft(`flush ruleset\n${firewall}`)
  await stop(child)
  await net.cross(times(5, (i) => alert(family, { id: 6 + i, payload: tcp([], { from: 1 }) })))
  child.kill('SIGKILL')
  t.strictSame(ids(await net.b.receive(10)), upTo(10))
  t.strictSame(await rest(net), [])
})

test("a killed member's packets go to the others", async (t, net) => {
  const flows = times(20, (i) => alert(4, { id: i + 1, payload: udp([], { from: 1000 + i }) }))
  const child = await holder(net, flows, { group: 'pool' })
  const heir = passing(net, { group: 'pool' })
  child.kill('SIGKILL')
  t.strictSame(ids(await net.b.receive(20)), upTo(20))
  counted(t, heir, { reinjected: 20 })
})

testBoth('a monitor that is killed leaves a daemon its packets', async (t, net, family) => {
  const daemon = holding(net, { family })
  const monitor = await holder(net, alerts(family, 5), { family, mode: 'copy' })
  await monitor.stop('SIGKILL')
  for (const packet of await taken(daemon, 5)) packet.reinject()
  t.strictSame(ids(await net.b.receive(5)), upTo(5))
  counted(t, daemon, { reinjected: 5 })
})

testBoth('holdMs passes while the process is stopped', async (t, net, family) => {
  const child = await startProcess(net, 'report', { family, holdMs: 300 })
  await stop(child)
  for (const round of [1, 2]) {
    const started = performance.now()
    net.a.send(alerts(family, 3))
    t.strictSame(ids(await net.b.receive(3)), upTo(3))
    t.ok(performance.now() - started >= 299, `round ${round}: not before its time`)
  }
  const stats = await finalStats(child)
  t.strictSame(await rest(net), [], 'none leaves again')
  t.has(stats, { seen: 6, expired: 6, lost: 0 })
})

test('also for packets that it had read, whose verdicts are then late', async (t, net) => {
  const child = await startProcess(net, 'stopThenChange', { holdMs: 3000 })
  net.a.send(alert(4))
  t.strictSame(ids(await net.b.receive(1)), [1])
  const stats = await finalStats(child)
  t.strictSame(await rest(net), [])
  t.has(stats, { expired: 1, reinjected: 0, lateVerdicts: 1 })
})
