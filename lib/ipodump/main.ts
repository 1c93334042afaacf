#!/usr/bin/env node
// First, so that SIGUSR1 has its listener while the other modules load.
import { onCountsSignal } from './signals.js'

import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { parseArguments, type Settings } from './arguments.js'
import { CaptureFile } from './capture-file.js'
import { descriptor } from './destination.js'
import { failure } from './failure.js'
import { openInput } from './input.js'
import { Output } from './output.js'
import { findUser } from './privileges.js'
import { Progress } from './progress.js'
import { Replay } from './replay.js'
import type { Run, Source } from './run.js'
import { Sink } from './sink.js'
import { counted, printable } from './text.js'

const stdout = new Sink(descriptor(1))
const stderr = new Sink(descriptor(2))
const progress = new Progress(stderr)
const signalled = new AbortController()

function tell(line: string): void {
  progress.clear()
  stderr.print(`${printable(line)}\n`)
}

function packageVersion(): string {
  const manifest = readFileSync(join(__dirname, '../../package.json'), 'utf8')
  return (JSON.parse(manifest) as { version: string }).version
}

/** Gives whether all went well. */
async function dump(settings: Settings, version: string): Promise<boolean> {
  const user = settings.user === undefined ? undefined : findUser(settings.user)
  const inputs = settings.read.map(openInput)
  const { write: path, rotation } = settings
  const about = { application: `ipodump ${version}`, inputs: inputs.map(({ stats }) => stats) }
  const file = path
    ? new CaptureFile({ ...about, path, rotation, owner: user, tell }, stdout)
    : undefined
  const output = new Output(settings, stdout, file)

  // Signals are caught only from here on. Opening a named pipe blocks until its other end is
  // opened, and a signal must still be able to kill ipodump meanwhile.
  const stop = new AbortController()
  const stopped = new Promise<void>((resolve) =>
    stop.signal.addEventListener('abort', () => resolve()),
  )
  output.onEnd(() => stop.abort())
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      signalled.abort()
      stop.abort()
    })
  }

  const showsProgress =
    stderr.kind === 'terminal' && !output.printsToTerminal && process.env.TERM !== 'dumb'
  const run: Run = {
    settings,
    output,
    user,
    stop: stop.signal,
    stopped,
    progress: showsProgress ? progress : undefined,
    tell,
  }
  const source: Source = inputs.length
    ? new Replay(inputs, run)
    : new (await import('./live.js')).Live(run)
  const omissions = (): string[] => [...source.omissions(), ...output.omissions()]
  onCountsSignal(() => tell(`ipodump: ${[...source.counts(), ...omissions()].join('; ')}`))
  let failures, unread
  try {
    try {
      failures = await source.run()
    } finally {
      progress.clear()
      unread = await output.finish(signalled.signal)
    }
  } catch (error) {
    omissions().forEach(tell)
    throw error
  }
  if (output.readerLeft) return true
  for (const line of [...source.counts(), ...omissions()]) tell(line)
  if (unread) tell(`${counted(unread, 'byte')} not written: the output is blocked`)
  for (const { message } of failures) tell(`ipodump: ${message}`)
  return failures.length === 0
}

async function print(text: string): Promise<void> {
  stdout.print(text)
  await stdout.flush(signalled.signal)
  if (stdout.errored && !stdout.readerLeft)
    throw failure('cannot write standard output', stdout.errored)
}

/** Gives whether a socket can be opened. */
async function report(settings: Settings, version: string): Promise<boolean> {
  const { check, findingLine } = await import('./check.js')
  const findings = check(settings, version)
  await print(findings.map((finding) => `${printable(findingLine(finding))}\n`).join(''))
  return findings.every(({ state }) => state !== 'fail')
}

async function main(): Promise<void> {
  // Node would write warnings synchronously, which a stopped terminal can block.
  process
    .removeAllListeners('warning')
    .on('warning', ({ code, message }: NodeJS.ErrnoException) => {
      // That warning is advice for programmers. ipodump reports expired packets among its counts.
      if (code !== 'IPOPTION_HOLD_EXPIRED') tell(`ipodump: ${message}`)
    })
  let status = 0
  try {
    const version = packageVersion()
    const settings = parseArguments(process.argv.slice(2), version)
    if (typeof settings === 'string') await print(settings)
    else if (!(await (settings.check ? report : dump)(settings, version))) status = 1
  } catch (error) {
    tell(`ipodump: ${error instanceof Error ? error.message : String(error)}`)
    status = 1
  }
  await stderr.flush(signalled.signal)
  process.exit(status)
}

void main()
