// Bun and Deno, where the addon has no libuv to wait with.
import { bun, deno } from './tools.mjs'

const RUNTIMES = { Bun: [bun()], Deno: [deno(), 'run', '--allow-all', '--no-lock'] }

// This leaves the machine's network, so it comes after the fetching.
const { sendWhileStopped, startProcess } = await import('../conformance/children.mjs')
const { test } = await import('../support/harness.mjs')
const { alert, alerts, ids, upTo } = await import('../support/packets.mjs')
const { until } = await import('../support/wait.mjs')

const env = { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' }

for (const [name, runtime] of Object.entries(RUNTIMES)) {
  const start = (net, scenario) => startProcess(net, scenario, {}, { runtime, env })

  for (const scenario of ['pass', 'iterate', 'paper']) {
    test(`${name}: the reader "${scenario}" passes bursts on, in order`, async (t, net) => {
      await start(net, scenario)
      for (const count of [1, 200, 1, 200]) {
        net.a.send(alerts(4, count))
        t.strictSame(ids(await net.b.receive(count)), upTo(count))
      }
    })
  }

  for (const scenario of ['unref', 'close']) {
    test(`${name}: a socket keeps its process alive until ${scenario}()`, async (t, net) => {
      const child = await start(net, scenario)
      net.a.send(alert(4))
      t.strictSame([await child.ended, child.errors], [0, ''])
      t.equal((await net.b.receive(1)).length, 1, 'the held packet takes the fallback')
    })
  }

  test(`${name}: process.exit() in a handler keeps its verdict`, async (t, net) => {
    const child = await start(net, 'exit')
    await sendWhileStopped(net, child, alerts(4, 4))
    t.equal(await child.ended, 3)
    t.strictSame(ids(await net.b.receive(3)), [2, 3, 4])
  })

  test(`${name}: a fatal signal gives held packets the fallback`, async (t, net) => {
    const child = await start(net, 'hold')
    net.a.send(alerts(4, 3))
    await until(() => child.output.includes('packet'))
    t.equal(await child.stop('SIGTERM'), 'SIGTERM')
    t.strictSame(ids(await net.arrivals()), [1, 2, 3])
  })

  test(`${name}: a handler that throws ends the process`, async (t, net) => {
    const child = await start(net, 'throw')
    net.a.send(alert(4))
    t.equal(await child.ended, 1)
    t.match(child.errors, 'thrown by the handler')
    t.strictSame(await net.arrivals(), [], 'and its verdict counts')
  })

  test(`${name}: a paused socket reads nothing until it resumes`, async (t, net) => {
    const child = await start(net, 'paused')
    t.strictSame(await net.cross(alerts(4, 3)), [])
    child.stdin.end('\n')
    t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  })

  test(`${name}: the change event`, async (t, net) => {
    const child = await start(net, 'watch')
    net.router.ip('route add blackhole 203.0.113.0/24')
    t.equal(await child.ended, 0)
    t.match(child.output, /^(link|address|route)$/m)
  })

  test(`${name}: terminating a worker gives its packets the fallback`, async (t, net) => {
    const child = await start(net, 'worker')
    // The second line is the worker's own 'open'.
    await child.lines(2)
    net.a.send(alerts(4, 3))
    await until(() => child.output.includes('packet'))
    child.stdin.end('\n')
    t.strictSame([await child.ended, child.errors], [0, ''])
    t.strictSame(ids(await net.arrivals()), [1, 2, 3])
  })
}
