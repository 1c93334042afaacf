// ipodump -r. Nothing here loads the socket or the addon.
import { CaptureError, type CapturedPacket } from '../capture/frame.js'
import { unpacked } from '../capture/gunzip.js'
import { CaptureReader } from '../capture/reader.js'
import { failure } from './failure.js'
import type { Input } from './input.js'
import { become } from './privileges.js'
import type { Run, Source } from './run.js'
import { Selection } from './selection.js'
import { counted } from './text.js'

/** Reading goes on while this much waits to be written. */
const BACKLOG = 1 << 20

/** Applies -I to the packets of one file. */
class Interfaces {
  readonly #names: string[]
  readonly #indexes: number[]
  #asked = false
  #known = false

  constructor(wanted: (string | number)[]) {
    this.#names = wanted.map(String)
    this.#indexes = wanted.filter((each) => typeof each === 'number')
  }

  has({ interfaceName, ifindex }: CapturedPacket): boolean {
    if (!this.#names.length) return true
    this.#asked = true
    this.#known ||= interfaceName !== undefined || (!!ifindex && this.#indexes.length > 0)
    return this.#names.includes(interfaceName ?? '') || this.#indexes.includes(ifindex ?? -1)
  }

  finish(): void {
    if (!this.#asked || this.#known) return
    throw new CaptureError(
      `-I ${this.#names.join(', ')} cannot apply: it does not name its interfaces`,
    )
  }
}

export class Replay implements Source {
  readonly #inputs: Input[]
  readonly #run: Run
  readonly #selection: Selection
  readonly #size: number
  /** The counts of the files that are done. Those of the current file are in its reader. */
  #records = 0
  #skipped = new Map<string, number>()
  #reader: CaptureReader | undefined
  #bytes = 0

  constructor(inputs: Input[], run: Run) {
    this.#inputs = inputs
    this.#run = run
    this.#selection = new Selection(run.settings)
    this.#size = inputs.reduce(
      (sum, { stats }) => sum + (stats.isFile() ? stats.size : Infinity),
      0,
    )
  }

  async run(): Promise<Error[]> {
    const { output, user, stop, stopped } = this.#run
    const failures = []
    if (user) become(user)
    for (const input of this.#inputs) {
      if (this.#isDone) break
      try {
        await Promise.race([this.#read(input), stopped])
      } catch (error) {
        if (this.#inputs.length === 1) throw failure(input.name, error)
        failures.push(failure(input.name, error))
      }
    }
    if (!stop.aborted && failures.length < this.#inputs.length) output.begin()
    return failures
  }

  counts(): string[] {
    return [`${counted(this.#run.output.count, 'packet')} matched, of ${this.#allRecords} read`]
  }

  omissions(): string[] {
    const lines = [...this.#allSkipped].map(
      ([cause, count]) => `${counted(count, 'packet')} skipped: ${cause}`,
    )
    const { withheld } = this.#selection
    if (withheld) {
      lines.push(`${counted(withheld, 'RSVP message')} without router alert not shown: use --all`)
    }
    return lines
  }

  get #isDone(): boolean {
    return this.#run.stop.aborted || this.#run.output.count === this.#run.settings.count
  }

  get #allRecords(): number {
    return this.#records + (this.#reader?.records ?? 0)
  }

  get #allSkipped(): Map<string, number> {
    const all = new Map(this.#skipped)
    for (const [cause, count] of this.#reader?.skipped ?? []) {
      all.set(cause, count + (all.get(cause) ?? 0))
    }
    return all
  }

  async *#chunks(input: Input): AsyncGenerator<Uint8Array> {
    for await (const chunk of input.chunks) {
      this.#bytes += chunk.length
      yield chunk
    }
  }

  async #read(input: Input): Promise<void> {
    const { settings, output, progress } = this.#run
    this.#records = this.#allRecords
    this.#skipped = this.#allSkipped
    const reader = new CaptureReader({ tunnels: settings.tunnels, wanted: this.#selection.mayWant })
    const interfaces = new Interfaces(settings.interfaces)
    this.#reader = reader
    for await (const chunk of unpacked(this.#chunks(input))) {
      if (this.#isDone) return
      reader.push(chunk)
      this.#take(reader, interfaces)
      if (this.#isDone) return
      progress?.update(this.#bytes, this.#size, this.#allRecords)
      await output.drainTo(BACKLOG)
    }
    reader.finish()
    interfaces.finish()
  }

  #take(reader: CaptureReader, interfaces: Interfaces): void {
    const { output } = this.#run
    const selection = this.#selection
    const { count } = this.#run.settings
    for (let packet; output.count < count && (packet = reader.next());) {
      if (!selection.admits(packet.data) || !interfaces.has(packet)) continue
      output.note(packet)
      if (selection.shows(packet.data)) output.add(packet)
    }
  }
}
