// What the functions of this folder share. Each reads one header, moves the cursor past it, and
// says what follows.
import type { Direction, Frame } from '../frame.js'

/**
 * What follows a header: its Ethernet type; or why it cannot be entered, though it may hold IP; or
 * NOT_IP.
 */
export type Next = number | string | typeof NOT_IP
export const NOT_IP = undefined

export type Layer = (cursor: Cursor) => Next

interface Rest {
  at: number
  end: number
  depth: number
  layer: Layer
  /** What was postponed earlier, if this aggregate lies in a tunnel within another. */
  outer: Rest | undefined
}

/** A place in a frame, and what the headers before it have said of the packet. */
export class Cursor {
  bytes: Uint8Array = new Uint8Array()
  at = 0
  end = 0
  /** Where the frame would end if the capture had kept all of it. */
  wireEnd = 0
  /** Whether a read went past `end`. Such a read gives zeros. */
  overrun = false
  direction: Direction | undefined = undefined
  ifindex: number | undefined = undefined
  /** Where the interface's name lies, if the frame holds it. */
  nameAt = 0
  nameLength = 0
  /** How many tunnels have been entered. */
  depth = 0
  /** In an aggregate of several frames, the one that is to be read next. */
  rest: Rest | undefined = undefined

  reset(frame: Frame): void {
    this.bytes = frame.bytes
    this.at = frame.start
    this.end = frame.end
    this.wireEnd = frame.end + frame.missing
    this.overrun = false
    this.direction = frame.direction
    this.ifindex = this.rest = undefined
    this.depth = this.nameLength = 0
  }

  /** Notes that another frame starts at `offset`, for when this one is done. */
  postpone(offset: number, layer: Layer): void {
    this.rest = { at: this.at + offset, end: this.end, depth: this.depth, layer, outer: this.rest }
  }

  /** Goes to the frame that was postponed, and gives the function that reads it. */
  resume(): Layer | undefined {
    const { rest } = this
    if (!rest) return undefined
    this.at = rest.at
    this.end = this.wireEnd = rest.end
    this.depth = rest.depth
    this.rest = rest.outer
    this.overrun = false
    return rest.layer
  }

  // Offsets count from `at`.

  u8(offset: number): number {
    if (this.at + offset < this.end) return this.bytes[this.at + offset]
    this.overrun = true
    return 0
  }

  u16(offset: number): number {
    return (this.u8(offset) << 8) | this.u8(offset + 1)
  }

  u32(offset: number): number {
    return this.u16(offset) * 0x10000 + this.u16(offset + 2)
  }

  u16le(offset: number): number {
    return this.u8(offset) | (this.u8(offset + 1) << 8)
  }

  u32le(offset: number): number {
    return this.u16le(offset) + this.u16le(offset + 2) * 0x10000
  }

  /** Moves past a header of `length` bytes, and gives `next` back. */
  skip<T extends Next>(length: number, next: T): T {
    this.at += length
    return next
  }

  /** Moves past a header of `length` bytes, and reads the following one. */
  enter(length: number, layer: Layer): Next {
    this.at += length
    return layer(this)
  }

  /** Leaves out all but the next `length` bytes. */
  limit(length: number): void {
    this.wireEnd = Math.min(this.wireEnd, this.at + length)
    this.end = Math.min(this.end, this.wireEnd)
  }

  /** Notes where the interface's name lies. It may be padded with zeros. */
  named(offset: number, length: number): void {
    this.nameAt = this.at + offset
    this.nameLength = Math.max(0, Math.min(length, this.end - this.nameAt))
  }
}

export function hex(value: number): string {
  return `0x${value.toString(16).padStart(4, '0')}`
}
