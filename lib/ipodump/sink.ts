// One output of ipodump. It never blocks the event loop, which also has to give the verdicts.
import { once } from 'node:events'
import { Writable } from 'node:stream'
import { finished } from 'node:stream/promises'
import { setTimeout as delay } from 'node:timers/promises'
import type { Destination } from './destination.js'
import { Printer } from './printer.js'

/** After a signal, how long a pipe or terminal may take nothing before it is given up. */
const PATIENCE_MS = 2000

/** The most bytes in one write, so that a slow reader's progress shows within that time. */
const PIECE = { pipe: 64 << 10, terminal: 1 << 10, file: Infinity, device: Infinity }

/** Batches that have been written, for reuse. As garbage, their buffers would pile up. */
const spares: Printer[] = []
const SPARES_MAX = 4

/** After an error it discards all output. It emits `progress` when a write has ended. */
export class Sink extends Writable {
  readonly kind: Destination['kind']
  /** Collects output until the event loop turns and the previous batch is written. */
  #batch: Printer | undefined

  constructor(destination: Destination) {
    super({
      write: (bytes: Buffer, _, done) => void destination.write(bytes).then(() => done(), done),
      final: (done) => void destination.close().then(() => done(), done),
    })
    this.kind = destination.kind
    // Callers find the error in `errored`.
    this.on('error', () => {})
  }

  /** How many bytes wait to be written. */
  get backlog(): number {
    return this.errored ? 0 : this.writableLength + (this.#batch?.length ?? 0)
  }

  /** Whether the error only means that the reader has gone. */
  get readerLeft(): boolean {
    const code = (this.errored as NodeJS.ErrnoException | null)?.code
    return code === 'EPIPE' || code === 'ECONNRESET' || (code === 'EIO' && this.kind === 'terminal')
  }

  /** Where to put output. Do not keep it past this turn of the event loop. */
  printer(): Printer {
    if (this.#batch) return this.#batch
    setImmediate(() => this.#send())
    return (this.#batch = spares.pop() ?? new Printer())
  }

  print(text: string): void {
    this.printer().text(text)
  }

  /** Waits until the backlog is at most `bytes`. */
  async drainTo(bytes: number): Promise<void> {
    while (this.backlog > bytes) await once(this, 'progress').catch(() => {})
  }

  /** Waits until all is written; once `hurry` is aborted, only as long as the reader reads. */
  async flush(hurry?: AbortSignal): Promise<void> {
    while (this.backlog) {
      const mayGiveUp = hurry?.aborted && this.kind !== 'file'
      try {
        await once(this, 'progress', { signal: AbortSignal.timeout(PATIENCE_MS) })
      } catch {
        if (mayGiveUp) return
      }
    }
  }

  /** Flushes, and then closes the destination unless that was given up. */
  async close(hurry?: AbortSignal): Promise<void> {
    await this.flush(hurry)
    if (this.backlog || this.errored) return
    const closed = finished(this.end()).catch(() => {})
    await (this.kind === 'file' ? closed : Promise.race([closed, delay(PATIENCE_MS)]))
  }

  #send(): void {
    if (this.writableLength && !this.errored) return void this.once('progress', () => this.#send())
    const batch = this.#batch!
    this.#batch = undefined
    const { bytes, length } = batch
    batch.length = 0
    for (let at = 0; at < length && !this.errored; at += PIECE[this.kind]) {
      const end = Math.min(at + PIECE[this.kind], length)
      this.write(bytes.subarray(at, end), () => {
        if (end === length && spares.length < SPARES_MAX) spares.push(batch)
        this.emit('progress')
      })
    }
  }
}
