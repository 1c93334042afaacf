// Traffic from a to b, sent and counted by traffic.c. Use `network(t, { capture: false })`.
import { createInterface } from 'node:readline'
import { compiled } from './build.mjs'
import { hex } from './packets.mjs'
import { until } from './wait.mjs'

/** More than any test sends before it calls `stop()`. */
const ENDLESS = 200_000_000
const PROGRESS = 1000

/** A line for each CPU, whose twelfth column is the length of its backlog. */
function backlogsAreEmpty(namespace) {
  const cpus = namespace.read('softnet_stat').trim().split('\n')
  return cpus.every((line) => parseInt(line.split(' ')[11], 16) === 0)
}

export class Traffic {
  #child
  #lines
  #router
  #dropsBefore = 0

  /**
   * Sends `packets` in turn, `count` in all, with at most `window` under way (0: no limit). With
   * `urgent`, no reader preempts the sender, so batches are full; only the window then stops it.
   *
   * Where most packets never arrive, `lead` bounds those sent after the latest that did. Without a
   * bound the sender can fill its CPU's backlog of 1,000, which the router's output shares, and
   * the kernel then drops what was forwarded.
   */
  constructor(net, packets, { count = ENDLESS, window = 0, lead = 0, urgent = false } = {}) {
    this.#router = net.router
    this.#dropsBefore = this.linkDrops()
    const frames = hex(packets.map((packet) => net.a.wire.frame(packet)))
    const args = [net.a.path, net.b.path, ...[count, window, lead].map(String), ...frames]
    const program = compiled('test/support/traffic.c')
    this.#child = urgent
      ? net.a.spawn('chrt', ['--fifo', '1', program, ...args])
      : net.a.spawn(program, args)
    this.#lines = createInterface(this.#child.stdout)[Symbol.asyncIterator]()
  }

  /**
   * `{ sent, received, duplicates, reordered, kinds, cpu }`. `kinds` has the first two for each of
   * the packets, and `reordered` counts those that were overtaken by one of their own kind. The
   * sender stays on `cpu`.
   */
  async report() {
    this.#child.stdin.write('r')
    const { value, done } = await this.#lines.next()
    if (done) throw new Error(`traffic ended: ${this.#child.errors}`)
    return JSON.parse(value)
  }

  /** The first report that satisfies `condition`. Patience runs out only if traffic stalls. */
  async until(condition) {
    for (let report, met, goal = PROGRESS; ; goal = report.received + PROGRESS) {
      await until(async () => {
        report = await this.report()
        return (met = condition(report)) || report.received >= goal
      }, `traffic to reach ${condition}`).catch((error) => {
        throw Object.assign(error, { report })
      })
      if (met) return report
    }
  }

  /** Waits until `count` more packets have been sent. */
  async advance(count) {
    const before = await this.report()
    return this.until(({ sent }) => sent >= before.sent + count)
  }

  /** Frames that the router has sent since the start, but for which b's backlog had no room. */
  linkDrops() {
    const counters = this.#router.read('dev').match(/to-b:(.*)/)[1]
    return Number(counters.trim().split(/ +/)[11]) - this.#dropsBefore
  }

  /**
   * Stops sending, but goes on counting. Resolves when no CPU's backlog holds any more of it: a
   * full one refuses the test's next frame, and the rest would meet the test's next socket.
   */
  async stop() {
    this.#child.stdin.write('s')
    // Its answer shows that the sender has stopped.
    await this.report()
    await until(() => backlogsAreEmpty(this.#router), 'the backlogs to drain')
    return this.report()
  }
}
