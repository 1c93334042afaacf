// What the tests of the decoders, the capture reader and ipodump -r share.
import { spawn, spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import tap from 'tap'
import { CaptureReader } from '../../dist/capture/reader.js'
import { IPODUMP } from '../ipodump/programs.mjs'
import { root } from '../support/build.mjs'
import { linesOf, temporary } from '../support/files.mjs'
import { PATIENCE_MS } from '../support/wait.mjs'

export { IPODUMP, linesOf, root }

const SEED = Number(process.env.IPOPTION_SEED ?? 1)

tap.setTimeout(0)

/** `test(name, options?, async (t) => ...)`, with room for a slow machine. */
export function test(name, ...rest) {
  const [options, body] = rest.length > 1 ? rest : [{}, ...rest]
  tap.test(name, { timeout: 3 * PATIENCE_MS, ...options }, async (t) => body(t))
}

/** A test that `check` throws for none of `numRuns` seeded values. */
export function property(name, numRuns, arbitraries, check) {
  test(name, async (t) => {
    const runs = fc.asyncProperty(
      ...arbitraries,
      async (...values) => void (await check(...values)),
    )
    await t.resolves(fc.assert(runs, { seed: SEED, numRuns }), `${numRuns} cases, seed ${SEED}`)
  })
}

export const sample = (arbitrary, numRuns) => fc.sample(arbitrary, { seed: SEED, numRuns })

export const fromHex = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex')

/** Gives `file(name, contents?)`: a path in a folder that goes when the test ends. */
export function scratch(t) {
  const folder = temporary(t)
  return (name, contents) => {
    if (contents !== undefined) writeFileSync(join(folder, name), contents)
    return join(folder, name)
  }
}

const ENV = { ...process.env, TZ: 'UTC' }

/** Runs a tool that must succeed, and gives its output. */
export function tool(command, args, options = {}) {
  const settings = { encoding: 'utf8', maxBuffer: 1 << 28, env: ENV, ...options }
  const { error, status, stdout, stderr } = spawnSync(command, args, settings)
  if (error) throw error
  if (status !== 0) throw new Error(`${command} ${args.join(' ')}: ${stderr}`)
  return stdout
}

/** Runs a shell command on a terminal. It also has the variables NODE and IPODUMP. */
export const onTerminal = (command, env) =>
  tool('script', ['-qec', command, '/dev/null'], {
    env: { PATH: process.env.PATH, TERM: 'xterm', NODE: process.execPath, IPODUMP, ...env },
  })

/** Runs ipodump to its end. These tests must always give it -r or an error. */
export function ipodump(args, options = {}) {
  const settings = { maxBuffer: 1 << 28, env: ENV, ...options }
  const { status, stdout, stderr } = spawnSync(process.execPath, [IPODUMP, ...args], settings)
  return { status, stdout, lines: linesOf(stdout ?? ''), errors: linesOf(stderr) }
}

export function startIpodump(t, args) {
  const child = spawn(process.execPath, [IPODUMP, ...args], { env: ENV })
  child.errors = ''
  child.stderr.on('data', (text) => (child.errors += text))
  child.ended = new Promise((resolve) =>
    child.on('exit', (code, signal) => resolve(signal ?? code)),
  )
  t.teardown(() => child.kill('SIGKILL'))
  return child
}

export function jsonOf(path, ...flags) {
  const args = [IPODUMP, '--json', ...flags, '-r', path]
  return linesOf(tool(process.execPath, args)).map((line) => JSON.parse(line))
}

/** Feeds a file to the reader in pieces. Gives the packets, and the error that ended it, if any. */
export function read(file, pieceSize = Infinity, options = {}) {
  const reader = new CaptureReader(options)
  const packets = []
  try {
    for (let at = 0; at < file.length; at += pieceSize) {
      reader.push(file.subarray(at, at + pieceSize))
      for (let packet; (packet = reader.next());) {
        packets.push({ ...packet, data: Buffer.from(packet.data) })
      }
    }
    reader.finish()
    return { packets, reader }
  } catch (error) {
    return { packets, reader, error }
  }
}
