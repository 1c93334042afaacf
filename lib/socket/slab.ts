// The memory that the kernel writes records into. A record is named by its offset, `at`.
import { markAsUntransferable } from 'node:worker_threads'

import { PlainBuffer } from '../packet/bytes.js'
import { RecordByte, RecordFlag } from './abi.js'
import type { Channel } from './channel.js'

/**
 * Each packet's bytes are written once, and a full slab is left to the garbage collector. So
 * `packet.data` can be a view into it, and still never changes behind the reader's back.
 */
export class Slab {
  readonly bytes: Buffer
  /** The channel that read the records. Keeping it here saves each packet a field. */
  readonly channel: Channel
  private readonly buffer: ArrayBufferLike
  private readonly words: Int32Array
  private readonly halves: Uint16Array
  private readonly doubles: Float64Array

  constructor(channel: Channel, size: number) {
    this.channel = channel
    this.bytes = Buffer.allocUnsafeSlow(size)
    this.buffer = this.bytes.buffer
    this.words = new Int32Array(this.buffer)
    this.halves = new Uint16Array(this.buffer)
    this.doubles = new Float64Array(this.buffer)
    // Transferring one packet's memory to a worker would take its neighbours' with it.
    markAsUntransferable(this.buffer)
  }

  /** Where the next record starts. */
  after(at: number): number {
    return at + this.words[(at + RecordByte.Size) >> 2]
  }

  data(at: number): Buffer {
    const length = this.words[(at + RecordByte.Length) >> 2]
    return new PlainBuffer(this.buffer, at + RecordByte.Packet, length)
  }

  ifindex(at: number): number {
    return this.words[(at + RecordByte.Ifindex) >> 2]
  }

  flags(at: number): number {
    return this.halves[(at + RecordByte.Flags) >> 1]
  }

  /** Whether the packet is held, and has neither a verdict nor is known to have expired. */
  undecided(at: number): boolean {
    return (this.flags(at) & (RecordFlag.Held | RecordFlag.Decided)) === RecordFlag.Held
  }

  markDecided(at: number): void {
    this.halves[(at + RecordByte.Flags) >> 1] |= RecordFlag.Decided
  }

  /** The id's 64 bits as a double, to be copied without a bigint. No id is high enough to be NaN. */
  idBits(at: number): number {
    return this.doubles[(at + RecordByte.Id) >> 3]
  }

  id(at: number): bigint {
    return new BigUint64Array(this.buffer, at + RecordByte.Id, 1)[0]
  }

  /** When the kernel took the packet, in nanoseconds since 1970. */
  time(at: number): bigint {
    return new BigUint64Array(this.buffer, at + RecordByte.Time, 1)[0]
  }
}
