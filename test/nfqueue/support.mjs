// What the tests of the nfqueue back end share. They use it whatever IPOPTION_BACKEND says.
import { readFileSync, readdirSync, readlinkSync } from 'node:fs'
import { setTimeout as delay } from 'node:timers/promises'
import { startProcess } from '../conformance/children.mjs'
import { compiled } from '../support/build.mjs'
import { until } from '../support/wait.mjs'
import * as harness from '../support/harness.mjs'

export { stop } from '../conformance/children.mjs'

const backend = 'nfqueue'
const GUARDIAN_QUEUE = 60999

export const [open, passing, holding] = [harness.open, harness.passing, harness.holding].map(
  (make) => (net, options) => make(net, { backend, ...options }),
)

export const start = (net, scenario, options, how) =>
  startProcess(net, scenario, { backend, ...options }, how)

/** The environment of a process that loads this C file, after a sanitizer if there is one. */
export const preloading = (source) => ({
  LD_PRELOAD: [process.env.LD_PRELOAD, compiled(source)].join(' '),
})

/** What `nft list tables` says, up to the end of each name's first word. */
export const tables = (net) => net.router.nft('list tables').match(/^table \S+ \S+/gm) ?? []

/** The sockets' queues: how many packets wait in each, and how many it has ever had. */
export const queues = (net) =>
  net.router
    .read('netfilter/nfnetlink_queue')
    .split('\n')
    .filter(Boolean)
    .map((line) => line.trim().split(/ +/).map(Number))
    .map(([number, , waiting, , , , , ever]) => ({ number, waiting, ever }))
    .filter(({ number }) => number !== GUARDIAN_QUEUE)

/** How many packets have left the kernel for any queue. */
export const everQueued = (net) => harness.sum(queues(net).map(({ ever }) => ever))

/** The processes that guard the router's namespace. */
export function guardians(net) {
  const own = readlinkSync(net.router.path)
  return readdirSync('/proc').flatMap((pid) => {
    try {
      const named = readFileSync(`/proc/${pid}/cmdline`, 'utf8').startsWith('pf-ipoption-guardian')
      return named && readlinkSync(`/proc/${pid}/ns/net`) === own ? Number(pid) : []
    } catch {
      return []
    }
  })
}

export const CAP_NET_ADMIN = 1 << 12

/** Of a process or a thread. */
export function statusOf(id) {
  try {
    return readFileSync(`/proc/${id}/status`, 'utf8')
  } catch {
    return 'it has just ended'
  }
}

/** Resolves once a thread has not run for over a second. */
export function rests(id) {
  const switches = () =>
    statusOf(id)
      .match(/ctxt_switches:\t\d+/g)
      .join()
  return until(async (before = switches()) => (await delay(1200), before === switches()))
}

/** Before a command, these words make it a process that can make no TAP link. */
export const WITHOUT_TUN = [
  ...['unshare', '--mount', 'sh', '-ec'],
  '[ ! -d /dev/net ] || mount -t tmpfs none /dev/net; exec setpriv --bounding-set=-mknod "$@"',
  'sh',
]
