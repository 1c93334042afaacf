// What the decoders and builders cost on this machine, without a socket.
//
//   codec.js [--instructions] [--library DIST] [ROW...]
//
// Gives nanoseconds a call, or with --instructions what Valgrind counts. --library measures
// another build, for comparison.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir, uptime } from 'node:os'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'

import * as own from 'pf-ipoption'

import { EGRESS, RSVP_HOP } from './topology.js'
import { path } from './workload.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    instructions: { type: 'boolean' },
    library: { type: 'string' },
    marked: { type: 'boolean' },
  },
})
const library = values.library
  ? (createRequire(__filename)(resolve(values.library)) as typeof own)
  : own
const { buildPacket, buildRsvp, decodePacket, decodeRsvp, decodeRsvpObject } = library
const { formatAddress, internetChecksum, parseAddress } = library

const SESSIONS = 64
const CALLS = 16_000
const each = <T>(make: (session: number) => T): T[] =>
  Array.from({ length: SESSIONS }, (_, session) => make(session))

const packets = each((session) => path(session, session))
const rawHop = {
  classNum: RSVP_HOP,
  cType: 1,
  data: Buffer.from([...parseAddress(EGRESS), 0, 0, 0, 0]),
}
const typedHop = { name: 'hop', address: EGRESS } as const
const payloadOf = (session: number): Buffer => decodePacket(packets[session]).payload
const text4 = (session: number): string => `198.51.100.${session}`
const text6 = (session: number): string => `2001:db8:1::${session.toString(16)}:2`

function rebuild(
  data: Buffer,
  change: (objects: own.RsvpObject[]) => own.RsvpObjectInit[],
): Buffer {
  const ip = decodePacket(data)
  const message = decodeRsvp(ip.payload)
  const ttl = ip.ttl - 1
  const payload = buildRsvp({ ...message, sendTtl: ttl, objects: change(message.objects) })
  return buildPacket({ ...ip, ttl, payload })
}

const swapRaw = (objects: own.RsvpObject[]): own.RsvpObjectInit[] =>
  objects.map((object) => (object.classNum === RSVP_HOP ? rawHop : object))
const swapTyped = (objects: own.RsvpObject[]): own.RsvpObjectInit[] =>
  objects.map(decodeRsvpObject).map((object) => (object.name === 'hop' ? typedHop : object))

type Call = (session: number) => unknown

/** Prepares an input for each session, and gives the call that is measured. */
function row<T>(input: (session: number) => T, work: (input: T) => unknown): () => Call {
  return () => {
    const inputs = each(input)
    return (session) => work(inputs[session])
  }
}

const ROWS: Record<string, () => Call> = {
  internetChecksum: row(payloadOf, internetChecksum),
  parseAddress4: row(text4, parseAddress),
  parseAddress6: row(text6, parseAddress),
  formatAddress4: row((session) => parseAddress(text4(session)), formatAddress),
  formatAddress6: row((session) => parseAddress(text6(session)), formatAddress),
  decodePacket: row((session) => packets[session], decodePacket),
  decodeRsvp: row(payloadOf, decodeRsvp),
  buildRsvp: row((session) => decodeRsvp(payloadOf(session)), buildRsvp),
  buildPacket: row((session) => decodePacket(packets[session]), buildPacket),
  rebuild: row(
    (session) => packets[session],
    (data) => rebuild(data, swapRaw),
  ),
  decodeTyped: row(
    (session) => decodeRsvp(payloadOf(session)).objects,
    (objects) => objects.map(decodeRsvpObject),
  ),
  buildTyped: row(
    (session) => ({ type: 1, objects: swapTyped(decodeRsvp(payloadOf(session)).objects) }),
    buildRsvp,
  ),
  rebuildTyped: row(
    (session) => packets[session],
    (data) => rebuild(data, swapTyped),
  ),
}

/** Results are kept for a while, as a daemon keeps them, so that the compiler drops no work. */
const kept = each<unknown>(() => undefined)

function run(call: Call, calls: number): void {
  for (let i = 0; i < calls; i++) kept[i % SESSIONS] = call(i % SESSIONS)
}

/** The median of several rounds, in CPU time, which counts the garbage collector's threads. */
function nanoseconds(call: Call): number {
  run(call, CALLS)
  const rounds = Array.from({ length: 9 }, () => {
    const start = process.cpuUsage()
    run(call, CALLS)
    const { user, system } = process.cpuUsage(start)
    return ((user + system) * 1000) / CALLS
  })
  return rounds.sort((a, b) => a - b)[4]
}

/** Callgrind writes out its counts before each call of this function, which os.uptime() makes. */
const MARK = 'uv_uptime'

function marked(call: Call): void {
  run(call, CALLS)
  uptime()
  run(call, CALLS)
  uptime()
}

function instructions(names: string[]): number[] {
  const folder = mkdtempSync(join(tmpdir(), 'ipoption-codec-'))
  try {
    const counts = join(folder, 'counts')
    const tool = ['--tool=callgrind', `--dump-before=${MARK}`, `--callgrind-out-file=${counts}`]
    const node = [process.execPath, '--single-threaded', __filename, '--marked']
    const flags = values.library ? ['--library', values.library] : []
    execFileSync('valgrind', ['-q', ...tool, ...node, ...flags, ...names])
    return names.map((_, i) => {
      const text = readFileSync(`${counts}.${2 * i + 2}`, 'latin1')
      return Number(/^totals: (\d+)/m.exec(text)![1]) / CALLS
    })
  } finally {
    rmSync(folder, { recursive: true })
  }
}

const unknown = positionals.find((name) => !Object.hasOwn(ROWS, name))
if (unknown) {
  console.error(`no row ${unknown}; there are ${Object.keys(ROWS).join(', ')}`)
  process.exit(2)
}
const names = positionals.length ? positionals : Object.keys(ROWS)
if (values.marked) {
  for (const name of names) marked(ROWS[name]())
} else {
  const costs = values.instructions
    ? instructions(names)
    : names.map((name) => nanoseconds(ROWS[name]()))
  const unit = values.instructions ? 'instructions' : 'ns'
  for (const [i, name] of names.entries()) {
    console.log(`${name.padEnd(18)}${costs[i].toFixed(0).padStart(7)} ${unit}`)
  }
}
