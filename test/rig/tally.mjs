// Runs one command that prints TAP, and counts its assertions.
import { spawn } from 'node:child_process'
import { createWriteStream, mkdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { inspect } from 'node:util'
import { Parser } from 'tap-parser'

const FAILURES_SHOWN = 10
const ERROR_BYTES_SHOWN = 16_000

/** Tests raise process warnings on purpose, and those would bury the cause of a crash. */
const PROCESS_WARNINGS = /^(\(node:\d+\) \[IPOPTION_|\(Use `node --trace-warnings).*\n/gm

function describe({ fullname, diag }) {
  const { at, diff, source: _source, stack: _stack, ...rest } = diag ?? {}
  const place = at?.fileName ? ` (${at.fileName}:${at.lineNumber})` : ''
  return `not ok: ${fullname}${place}\n${(diff ?? inspect(rest, { depth: 4 })).slice(0, 2000)}`
}

/**
 * A command that fails, or whose TAP is cut short or empty, counts as at least one failure.
 * `details` has the failed assertions, then standard error, then how and where the command ended.
 */
export async function runJob([program, ...args], logFile) {
  mkdirSync(dirname(logFile), { recursive: true })
  const log = createWriteStream(logFile)
  const result = { passed: 0, failed: 0, skipped: 0, skips: new Map(), details: [] }
  const skip = (reason) => {
    result.skipped++
    result.skips.set(reason, (result.skips.get(reason) ?? 0) + 1)
  }

  const parser = new Parser()
  parser.on('result', (point) => {
    if (point.skip || point.todo) skip(String(point.skip || point.todo))
    else if (point.ok) result.passed++
    else if (++result.failed <= FAILURES_SHOWN) result.details.push(describe(point))
  })
  let last
  parser.on('assert', ({ name }) => (last = name))
  const parsed = new Promise((resolve) => parser.on('complete', resolve))

  let errors = ''
  // tap's limit of 30 s a test suits neither a compiler nor a busy machine.
  const env = { TAP_TIMEOUT: '1800', ...process.env }
  const child = spawn(program, args, { env, stdio: ['ignore', 'pipe', 'pipe'] })
  child.stdout.setEncoding('utf8').on('data', (text) => {
    log.write(text)
    parser.write(text)
  })
  child.stderr.setEncoding('utf8').on('data', (text) => {
    log.write(text)
    errors = (errors + text).slice(-ERROR_BYTES_SHOWN)
  })
  child.on('error', (error) => (errors += error.message))
  const status = await new Promise((resolve) => {
    child.on('close', (code, signal) => resolve(signal ?? code))
  })
  parser.end()
  const { ok, plan } = await parsed
  await new Promise((resolve) => log.end(resolve))

  if (plan.skipAll && plan.skipReason && plan.skipReason !== 'no tests found') skip(plan.skipReason)
  if (status !== 0 || !ok || result.passed + result.skipped === 0) {
    result.failed ||= 1
    const cutShort = plan.end === null && last !== undefined ? ` after "${last}"` : ''
    result.details.push(
      errors.replace(PROCESS_WARNINGS, '').trimEnd(),
      `exit status ${status}${cutShort}`,
    )
  }
  return result
}
