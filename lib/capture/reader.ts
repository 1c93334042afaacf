// Turns the bytes of a capture file, in pieces of any size, into its IP packets.
import { claimedLength, hasOptions, optionsEnd } from '../packet/header.js'
import { CaptureError, Frame, type CapturedPacket, type Format } from './frame.js'
import type { Cursor } from './layers/cursor.js'
import { UNKNOWN_LINK } from './layers/link-names.js'
import { notACapture, PCAP_VARIANTS } from './magic.js'
import { Pcap } from './pcap.js'
import { BLOCK } from './pcapng-format.js'
import { Pcapng } from './pcapng.js'
import { Walk } from './walk.js'
import { Window } from './window.js'

export interface ReaderOptions {
  /** Whether to give the packets inside tunnels too, each after the one that holds it. */
  tunnels?: boolean
  /** Rejects packets before anything is allocated for them. The fixed header at `at` is whole. */
  wanted?: (bytes: Uint8Array, at: number) => boolean
}

function formatOf(window: Window): Format {
  if (window.u32(0) === BLOCK.section) return new Pcapng(window)
  for (const littleEndian of [true, false]) {
    window.littleEndian = littleEndian
    const variant = PCAP_VARIANTS.get(window.u32(0))
    if (variant) return new Pcap(window, variant)
  }
  throw notACapture(window)
}

function packetOf(frame: Frame, cursor: Cursor, window: Window): CapturedPacket {
  const { at, direction, ifindex, nameAt, nameLength } = cursor
  let data = new Uint8Array(window.memory, at, cursor.end - at)
  const family = data[0] >> 4 === 4 ? 4 : 6
  const claimed = claimedLength(data, family)
  // What lies past the packet's length is the link's trailer, unless that length is itself wrong.
  if (claimed && claimed < data.length) {
    data = data.subarray(
      0,
      Math.max(claimed, hasOptions(data, family) ? optionsEnd(data, family) : 20),
    )
  }
  const name =
    nameLength && window.bytes.toString('utf8', nameAt, nameAt + nameLength).split('\0')[0]
  const { seconds, nanoseconds } = frame
  const interfaceName = name || frame.interfaceName
  return { data, seconds, nanoseconds, direction, ifindex, interfaceName }
}

export class CaptureReader {
  /** Records read so far, with IP or without. */
  records = 0
  readonly #window = new Window()
  readonly #frame = new Frame()
  readonly #walk: Walk
  readonly #wanted: ReaderOptions['wanted']
  #format: Format | undefined
  /** Whether the walk stands at a packet. */
  #found = false

  constructor({ tunnels = false, wanted }: ReaderOptions = {}) {
    this.#walk = new Walk(tunnels)
    this.#wanted = wanted
  }

  /** How many frames may hold IP and were not entered, by cause. */
  get skipped(): Map<string, number> {
    return this.#walk.skipped
  }

  /** Takes the next piece of the file, once `next` has given all. It overwrites earlier packets. */
  push(chunk: Uint8Array): void {
    this.#window.append(chunk)
  }

  /** The next packet, or undefined if more of the file is needed. */
  next(): CapturedPacket | undefined {
    const walk = this.#walk
    const { cursor } = walk
    for (;;) {
      if (this.#found) this.#found = walk.next()
      else if (this.#nextFrame()) this.#found = walk.first(this.#frame)
      else return undefined
      if (this.#found && (!this.#wanted || this.#wanted(cursor.bytes, cursor.at))) {
        return packetOf(this.#frame, cursor, this.#window)
      }
    }
  }

  #nextFrame(): boolean {
    if (!this.#format && this.#window.available < 4) return false
    this.#format ??= formatOf(this.#window)
    while (!this.#format.next(this.#frame)) {
      if (!this.#format.ended) return false
      this.#format = formatOf(this.#window)
    }
    this.records++
    return true
  }

  /** Call at the end of the file, after the last `next`. Throws if it should not end here. */
  finish(): void {
    const { available, position } = this.#window
    if (!this.#format) {
      const why = available ? 'it is too short' : 'it is empty'
      throw new CaptureError(`not a pcap or pcapng capture file: ${why}`)
    }
    if (available) {
      const part = position ? `the record at byte ${position}` : 'its header'
      throw new CaptureError(`cut short: the file is truncated in ${part}`)
    }
    // Frames of an unknown link type are only counted if there are others.
    const unknown = [...this.skipped].filter(([cause]) => cause.startsWith(UNKNOWN_LINK))
    if (unknown.length && unknown.reduce((sum, [, count]) => sum + count, 0) === this.records) {
      this.skipped.clear()
      throw new CaptureError(unknown.map(([cause]) => cause).join(', '))
    }
  }
}
