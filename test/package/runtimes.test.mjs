// Bun and Deno, where the addon has no libuv to wait with.
import { join } from 'node:path'
import { root } from './support.mjs'
import { bun, deno } from './tools.mjs'

const RUNTIMES = { Bun: [bun()], Deno: [deno(), 'run', '--allow-all', '--no-lock'] }

// This leaves the machine's network, so it comes after the fetching.
const { FOREVER, test } = await import('../support/harness.mjs')
const { alert, alerts, ids } = await import('../support/packets.mjs')
const { until } = await import('../support/wait.mjs')

const CONFORMANCE = join(root, 'test/conformance/child.mjs')
const OWN = join(root, 'test/package/runtime-child.mjs')
const env = { ...process.env, NODE_OPTIONS: '', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' }
const upTo = (count) => Array.from({ length: count }, (_, i) => i + 1)

for (const [name, [program, ...flags]] of Object.entries(RUNTIMES)) {
  async function start(net, script, scenario) {
    const args = [...flags, script, scenario, JSON.stringify({ holdMs: FOREVER })]
    const child = net.router.spawn(program, args, { env })
    await until(
      () => child.output.includes('open') || (child.exitCode ?? child.signalCode) !== null,
    )
    if (!child.output.includes('open')) throw new Error(child.errors)
    return child
  }

  for (const [script, scenario] of [
    [CONFORMANCE, 'pass'],
    [OWN, 'iterate'],
    [OWN, 'paper'],
  ]) {
    test(`${name}: the reader "${scenario}" passes bursts on, in order`, async (t, net) => {
      await start(net, script, scenario)
      for (const count of [1, 200, 1, 200]) {
        net.a.send(alerts(4, count))
        t.strictSame(ids(await net.b.receive(count)), upTo(count))
      }
    })
  }

  for (const scenario of ['unref', 'close']) {
    test(`${name}: a socket keeps its process alive until ${scenario}()`, async (t, net) => {
      const child = await start(net, CONFORMANCE, scenario)
      net.a.send(alert(4))
      t.strictSame([await child.ended, child.errors], [0, ''])
      t.equal((await net.b.receive(1)).length, 1, 'the held packet takes the fallback')
    })
  }

  test(`${name}: process.exit() in a handler keeps its verdict`, async (t, net) => {
    const child = await start(net, CONFORMANCE, 'exit')
    child.kill('SIGSTOP')
    await net.cross(alerts(4, 4))
    child.kill('SIGCONT')
    t.equal(await child.ended, 3)
    t.strictSame(ids(await net.b.receive(3)), [2, 3, 4])
  })

  test(`${name}: a fatal signal gives held packets the fallback`, async (t, net) => {
    const child = await start(net, CONFORMANCE, 'hold')
    net.a.send(alerts(4, 3))
    await until(() => child.output.includes('packet'))
    child.kill('SIGTERM')
    t.equal(await child.ended, 'SIGTERM')
    t.strictSame(ids(await net.arrivals()), [1, 2, 3])
  })

  test(`${name}: a handler that throws ends the process`, async (t, net) => {
    const child = await start(net, CONFORMANCE, 'throw')
    net.a.send(alert(4))
    t.equal(await child.ended, 1)
    t.match(child.errors, 'thrown by the handler')
    t.strictSame(await net.arrivals(), [], 'and its verdict counts')
  })

  test(`${name}: a paused socket reads nothing until it resumes`, async (t, net) => {
    const child = await start(net, OWN, 'paused')
    t.strictSame(await net.cross(alerts(4, 3)), [])
    child.stdin.end('\n')
    t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  })

  test(`${name}: the change event`, async (t, net) => {
    const child = await start(net, OWN, 'change')
    net.router.ip('route add blackhole 203.0.113.0/24')
    t.equal(await child.ended, 0)
    t.match(child.output, /^(link|address|route)$/m)
  })

  test(`${name}: terminating a worker gives its packets the fallback`, async (t, net) => {
    const child = await start(net, OWN, 'worker')
    net.a.send(alerts(4, 3))
    await until(() => child.output.includes('packet'))
    child.stdin.end('\n')
    t.strictSame([await child.ended, child.errors], [0, ''])
    t.strictSame(ids(await net.arrivals()), [1, 2, 3])
  })
}
