// Starts the scenarios of child.mjs in a worker thread or in a process.
import { readFileSync, readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { linesOf } from '../support/files.mjs'
import { FOREVER } from '../support/harness.mjs'
import { until } from '../support/wait.mjs'

const CHILD = fileURLToPath(new URL('child.mjs', import.meta.url))

const argumentsFor = (scenario, options) => [
  scenario,
  JSON.stringify({ holdMs: FOREVER, ...options }),
]

/** Resolves once its socket is open. `packets` counts what it got; `ended` is its exit code. */
export async function startWorker(t, scenario, options) {
  const worker = new Worker(CHILD, { argv: argumentsFor(scenario, options), execArgv: [] })
  const lines = []
  worker.on('message', (line) => lines.push(line)).on('error', (error) => (worker.error = error))
  worker.ended = new Promise((resolve) => worker.on('exit', resolve))
  Object.defineProperty(worker, 'packets', { get: () => count(lines, 'packet') })
  t.teardown(() => worker.terminate())
  await until(() => lines.includes('open') || worker.error, 'the worker to open its socket')
  if (!lines.includes('open')) throw worker.error
  return worker
}

/** The same for a process, which also has what `Namespace.spawn()` gives. */
export async function startProcess(net, scenario, options, how = {}) {
  const { prefix = [], runtime = [process.execPath], env } = how
  const [command, ...args] = [...prefix, ...runtime, CHILD, ...argumentsFor(scenario, options)]
  const child = net.router.spawn(command, args, {
    env: { ...process.env, NODE_OPTIONS: '', ...env },
  })
  Object.defineProperty(child, 'packets', { get: () => count(linesOf(child.output), 'packet') })
  await child.lines(1)
  return child
}

/** Sends packets while the child is stopped, so that it finds them all waiting. */
export async function sendWhileStopped(net, child, packets) {
  await stop(child)
  net.a.send(packets)
  await net.settle()
  child.kill('SIGCONT')
}

/** Stops a process, and resolves once all its threads stand still. */
export async function stop({ pid }) {
  process.kill(pid, 'SIGSTOP')
  const threads = `/proc/${pid}/task`
  const stopped = (id) => /\) T /.test(readFileSync(`${threads}/${id}/stat`, 'utf8'))
  await until(() => readdirSync(threads).every(stopped))
}

/** Lets a stopped process go on to its end, and gives the counters that it reports. */
export async function finalStats(child) {
  child.kill('SIGCONT')
  child.stdin.end()
  await child.ended
  return JSON.parse(linesOf(child.output).at(-1))
}

const count = (lines, wanted) => lines.filter((line) => line === wanted).length
