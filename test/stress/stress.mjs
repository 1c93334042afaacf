// What the stress tests share. They unload modules and change the whole kernel's settings, so they
// run only in the guest. IPOPTION_STRESS=long picks the long form, and IPOPTION_SEED the seed.
import { chmodSync, copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { closeSync, constants, openSync } from 'node:fs'
import tap from 'tap'
import { compiled } from '../support/build.mjs'
import { fatesOf, sum } from '../support/harness.mjs'
import { network } from '../support/network.mjs'
import { alert, ip, option, rsvp } from '../support/packets.mjs'
import { readProc } from '../support/proc.mjs'
import { turns } from '../support/wait.mjs'

export const LONG = process.env.IPOPTION_STRESS === 'long'
export const SEED = Number(process.env.IPOPTION_SEED ?? 1)
export const DEBUG_KERNEL = process.env.IPOPTION_GUEST === 'debug'

export const DEVICE = '/dev/ipoption'
export const [REINJECT, DROP] = [1, 2]

const HOUR_MS = 3_600_000
const FAILSLAB = '/sys/kernel/debug/failslab'

export const sized = (short, long) => (LONG ? long : short)

/** As `test()` of the harness, on a network that is ready for `Traffic`. */
export function stressTest(name, ...rest) {
  const [{ skip: why, ...options }, body] = rest.length > 1 ? rest : [{}, ...rest]
  const skip = process.env.IPOPTION_GUEST ? why : 'it changes the whole kernel: use test/rig/guest'
  tap.test(name, { skip, timeout: sized(HOUR_MS / 4, 4 * HOUR_MS) }, async (t) =>
    body(t, await network(t, { capture: false, ...options })),
  )
}

export function openDevice(t) {
  const fd = openSync(DEVICE, constants.O_RDWR | constants.O_NONBLOCK)
  t.teardown(() => closeSync(fd))
  return fd
}

/** Packets of several flows and options. `Traffic` overwrites their ends, so they are all RSVP. */
export const mixture = (family = 4) =>
  [10, 11, 12, 13].map((host, i) => {
    const source = family === 4 ? `192.0.2.${host}` : `2001:db8:a::${host}`
    const options = family === 4 && i === 0 ? [option.rr(), option.ra()] : undefined
    return options ? ip(4, { source, options, payload: rsvp() }) : alert(family, { source })
  })

/** Another user may not be able to reach the checkout, and gets a copy in the guest's /tmp. */
function programFor(name, { uid }) {
  const program = compiled(`test/stress/${name}.c`)
  if (uid === undefined) return program
  const copy = `/tmp/ipoption-${process.pid}-${name}`
  if (!existsSync(copy)) copyFileSync(program, copy)
  chmodSync(copy, 0o755)
  return copy
}

/** Starts test/stress/NAME.c with `name=value` arguments. */
export const startProgram = (namespace, name, settings = {}, options = {}) =>
  namespace.spawn(
    programFor(name, options),
    Object.entries({ seed: SEED, ...settings }).map((entry) => entry.join('=')),
    options,
  )

export async function startReader(net, settings) {
  const reader = startProgram(net.router, 'reader', settings)
  await reader.lines(1)
  return reader
}

export async function endsWell(t, child, name = `it ends well with seed ${SEED}`) {
  child.stdin.end()
  t.strictSame([await child.ended, child.errors], [0, ''], name)
}

/** The counters of all of the router's sockets, open and closed, added up. */
export function totals(net) {
  const { sockets, closed } = readProc(net.router)
  const names = Object.keys(closed).filter((name) => typeof closed[name] === 'number')
  const rows = [...sockets, closed]
  return Object.fromEntries(names.map((name) => [name, sum(rows.map((row) => row[name]))]))
}

/**
 * Stops the traffic, and asserts that the counters add up and that the far side agrees with them:
 * all that was sent has arrived once, but for `lost(totals)` packets. Gives both sides' figures.
 */
export async function accountFor(t, net, traffic, lost = () => 0) {
  const { sent } = await traffic.stop()
  const missing = ({ received }) => {
    const shortfall = sent - received - lost(totals(net))
    return shortfall < 0 ? shortfall : Math.max(0, shortfall - traffic.linkDrops())
  }
  await traffic.until((report) => totals(net).pending === 0 && missing(report) <= 0).catch(() => {})
  await net.settle()
  const [report, counters] = [await traffic.report(), totals(net)]
  const { seen } = counters
  t.strictSame(
    { missing: missing(report), duplicates: report.duplicates, seen },
    { missing: 0, duplicates: 0, seen: sum(Object.values(fatesOf(counters))) },
    `all ${sent} packets are accounted for: ${JSON.stringify({ seen, ...fatesOf(counters) })}`,
  )
  return { ...counters, ...report }
}

/** Writes a file of /sys or /proc, and puts the old value back when the test ends. */
export function setFor(t, path, value) {
  const before = readFileSync(path, 'utf8')
  writeFileSync(path, String(value))
  t.teardown(() => writeFileSync(path, before))
}

/** Fails `percent` of the allocations that have the module on their call stack. */
export async function failAllocations(t, percent) {
  // Open sockets must join the event loop first: epoll allocates under the module's poll(), and
  // libuv aborts if that fails.
  await turns()
  // These are in hexadecimal of one width, so they sort as text.
  const symbols = readFileSync('/proc/kallsyms', 'utf8')
  const functions = symbols.match(/^\w+(?= [tT] .*\[ipoption\]$)/gm)
  // The far host receives at the end of the module's burst, and must not lose what it is to count.
  const [, receiver, afterReceiver] = symbols.match(/^(\w+) t packet_rcv\n(\w+)/m)
  const start = readFileSync('/sys/module/ipoption/sections/.text', 'utf8')
  const settings = {
    verbose: 0,
    'ignore-gfp-wait': 'N',
    'stacktrace-depth': 32,
    'require-start': start,
    'require-end': `0x${functions.sort().at(-1)}`,
    'reject-start': `0x${receiver}`,
    'reject-end': `0x${afterReceiver}`,
    times: -1,
  }
  for (const [name, value] of Object.entries(settings))
    writeFileSync(`${FAILSLAB}/${name}`, `${value}`)
  setFor(t, `${FAILSLAB}/probability`, percent)
}

/** How many packets the whole kernel has allocated. */
export function liveSkbs() {
  // Shrinking empties the per-CPU lists, and KASAN's quarantine.
  writeFileSync('/sys/kernel/slab/skbuff_head_cache/shrink', '1')
  return parseInt(readFileSync('/sys/kernel/slab/skbuff_head_cache/objects', 'utf8'))
}

/** `below(n)` gives the seed's next number from 0 to n - 1. */
export function seeded() {
  let state = SEED
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return Math.floor((state / 2 ** 32) * limit)
  }
}
