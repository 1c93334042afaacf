// Where packets go: to standard output as text, to a capture file, or to both.
import type { CapturedPacket } from '../capture/frame.js'
import type { Settings } from './arguments.js'
import type { CaptureFile, Target } from './capture-file.js'
import { failure } from './failure.js'
import { formatter, type Formatter } from './format.js'
import { sessionLines } from './session-table.js'
import { Sessions } from './sessions.js'
import type { Sink } from './sink.js'
import { counted } from './text.js'

function wantsColour(sink: Sink): boolean {
  return sink.kind === 'terminal' && !process.env.NO_COLOR && process.env.TERM !== 'dumb'
}

export class Output {
  /** Packets printed or written. */
  count = 0
  readonly #stdout: Sink
  readonly #format: Formatter | undefined
  readonly #file: CaptureFile | undefined
  readonly #sessions: Sessions | undefined
  readonly #json: boolean
  #hasBegun = false

  constructor(settings: Settings, stdout: Sink, file: CaptureFile | undefined) {
    this.#stdout = stdout
    this.#file = file
    this.#json = settings.json
    if (settings.sessions) this.#sessions = new Sessions()
    if (!file || settings.json || settings.verbose || settings.hex) {
      this.#format = formatter({ ...settings, colour: wantsColour(stdout) })
    }
  }

  get #targets(): Target[] {
    const files = this.#file?.targets.filter(({ sink }) => sink !== this.#stdout) ?? []
    return [{ sink: this.#stdout, name: 'standard output' }, ...files]
  }

  get printsToTerminal(): boolean {
    return this.#format !== undefined && this.#stdout.kind === 'terminal'
  }

  /** Bytes that wait for standard output or for the capture files, whichever is more. */
  get backlog(): number {
    const files = this.#file?.targets.reduce((sum, { sink }) => sum + sink.backlog, 0)
    return Math.max(this.#stdout.backlog, files ?? 0)
  }

  /** Whether output ended because its reader went away, which is no error. */
  get readerLeft(): boolean {
    return this.#targets.some(({ sink }) => sink.readerLeft)
  }

  /** Calls `listener` when writing fails, the reader goes away or the last file is full. */
  onEnd(listener: () => void): void {
    this.#stdout.on('error', listener)
    if (this.#file) this.#file.onEnd = listener
  }

  /** Starts the capture file, if there is one, in place of its old contents. */
  begin(): void {
    this.#file?.begin()
    this.#hasBegun = true
  }

  /** Gives a packet to --sessions, whether or not it is shown. */
  note(packet: CapturedPacket): void {
    this.#sessions?.add(packet)
  }

  add(packet: CapturedPacket): void {
    if (this.count === 0) this.begin()
    if (this.#file?.add(packet) === false) return
    this.count++
    this.#format?.(packet, this.#stdout.printer())
  }

  omissions(): string[] {
    const causes = [...(this.#sessions?.omitted ?? [])]
    return causes.map(([cause, count]) => `${counted(count, 'RSVP message')} ${cause}`)
  }

  async drainTo(bytes: number): Promise<void> {
    const targets = this.#targets
    // The earlier files of a series are written to their end.
    for (const { sink } of targets) {
      await sink.drainTo(sink === this.#stdout || sink === targets.at(-1)!.sink ? bytes : 0)
    }
  }

  /** Writes what is left, and throws if any writing failed. Gives the bytes that nobody read. */
  async finish(hurry: AbortSignal): Promise<number> {
    if (this.#sessions && (this.#hasBegun || this.#sessions.all.size)) {
      if (this.#format && this.count && !this.#json) this.#stdout.print('\n')
      for (const line of sessionLines(this.#sessions, this.#json)) this.#stdout.print(line)
    }
    await Promise.all([this.#file?.finish(hurry), this.#stdout.flush(hurry)])
    const failed = this.#targets.find(({ sink }) => sink.errored && !sink.readerLeft)
    if (failed) throw failure(`cannot write ${failed.name}`, failed.sink.errored)
    return this.backlog
  }
}
