// Writes checked fields one after another. An error names the field by its whole path, as in
// `objects[3].subobjects[0].address`, and that text is only made for an error.
import { addressSize, badAddress, scanAddress, type Family } from './address.js'
import { copyBytes, PlainBuffer, scratch, set16, set32, setFloat, sumScratch } from './bytes.js'
import {
  checkArray,
  checkBytes,
  checkFlag,
  checkInteger,
  checkObject,
  outOfRange,
  wrongType,
  wrongValue,
} from './errors.js'

/** Shared by all writers. A write past its end only advances `at`, so that `limit` can refuse it. */
const data = scratch

/** Cached views of the first bytes, by length. Making a view costs more than copying a packet. */
const prefixes = new Array<Uint8Array | undefined>(2048).fill(undefined)

export class Writer {
  at = 0
  /** The lists that are being written, outermost first, and the index in each. */
  private readonly lists: string[] = []
  private readonly indexes: number[] = []
  private depth = 0

  get data(): Uint8Array {
    return data
  }

  reset(): void {
    this.at = this.depth = 0
  }

  /** The name of a field of the current item, or without `field` that of the item. */
  path(field = ''): string {
    const items = this.lists.slice(0, this.depth).map((list, i) => `${list}[${this.indexes[i]}]`)
    return (field ? [...items, field] : items).join('.')
  }

  /** Checks an integer without writing it. */
  integer(value: unknown, field: string, max: number, min = 0): number {
    if (typeof value === 'number' && value >= min && value <= max && Number.isInteger(value)) {
      return value
    }
    return checkInteger(value, this.path(field), max, min)
  }

  /** Checks a boolean, and gives `bit` if it is set. */
  flag(value: unknown, field: string, bit: number): number {
    if (value !== true && value !== false && value !== undefined) checkFlag(value, this.path(field))
    return value ? bit : 0
  }

  /** Checks a number that may also be given by its name in `names`. */
  named(value: unknown, field: string, names: ReadonlyMap<number, string>, max: number): number {
    if (typeof value === 'number') return this.integer(value, field, max)
    for (const [number, name] of names) if (name === value) return number
    throw this.wrong(field, `${[...names.values()].join(', ')} or a number`, value)
  }

  wrong(field: string, wanted: string, value: unknown): TypeError {
    return wrongValue(this.path(field), wanted, value)
  }

  put8(value: number): void {
    data[this.at++] = value
  }

  put16(value: number): void {
    set16(data, this.at, value)
    this.at += 2
  }

  put32(value: number): void {
    set32(data, this.at, value)
    this.at += 4
  }

  zeros(count: number): void {
    for (let i = 0; i < count; i++) this.put8(0)
  }

  /** Zeros up to the next multiple of four bytes. */
  pad(): void {
    while (this.at & 3) this.put8(0)
  }

  u8(value: unknown, field: string): void {
    this.put8(this.integer(value, field, 0xff))
  }

  u16(value: unknown, field: string): void {
    this.put16(this.integer(value, field, 0xffff))
  }

  u32(value: unknown, field: string): void {
    this.put32(this.integer(value, field, 0xffffffff))
  }

  u48(value: unknown, field: string): void {
    const checked = this.integer(value, field, 2 ** 48 - 1)
    this.put16(Math.floor(checked / 2 ** 32))
    this.put32(checked)
  }

  u64(value: unknown, field: string): void {
    const big =
      typeof value === 'number'
        ? BigInt(this.integer(value, field, Number.MAX_SAFE_INTEGER))
        : value
    if (typeof big !== 'bigint') throw wrongType(this.path(field), 'a bigint or a number', value)
    if (big !== BigInt.asUintN(64, big)) {
      throw outOfRange(this.path(field), 'from 0 to 2 ** 64 - 1', value)
    }
    this.put32(Number(big >> 32n))
    this.put32(Number(big & 0xffffffffn))
  }

  /** A rate or a size, as the nearest 32-bit float. */
  float(value: unknown, field: string): void {
    if (typeof value !== 'number') throw wrongType(this.path(field), 'a number', value)
    if (!(value >= 0) || (Math.fround(value) === Infinity && value !== Infinity)) {
      throw outOfRange(this.path(field), 'from 0 to 3.4e38, or Infinity', value)
    }
    setFloat(data, this.at, value)
    this.at += 4
  }

  address(text: unknown, field: string, family?: Family): Family {
    const found = scanAddress(text, data, this.at, family)
    if (!found) throw badAddress(text, this.path(field), family)
    this.at += addressSize(found)
    return found
  }

  /** Writes bytes, and returns how many. */
  bytes(value: unknown, field: string): number {
    const bytes = value instanceof Uint8Array ? value : checkBytes(value, this.path(field))
    const { length } = bytes
    const { at } = this
    if (at + length <= data.length) copyBytes(data, bytes, at)
    this.at = at + length
    return length
  }

  /** Starts a list, and returns its length. Call `enterObject` for each item, and then `close`. */
  open(list: readonly unknown[], field: string): number {
    if (!Array.isArray(list)) checkArray(list, this.path(field))
    this.lists[this.depth] = field
    this.indexes[this.depth++] = 0
    return list.length
  }

  private enter<T>(list: readonly T[], index: number): T {
    this.indexes[this.depth - 1] = index
    return list[index]
  }

  enterObject<T>(list: readonly T[], index: number): T {
    const item = this.enter(list, index)
    return typeof item === 'object' && item !== null ? item : checkObject(item, this.path())
  }

  close(): void {
    this.depth--
  }

  /** Writes a list whose items `write` checks, under the field name ''. */
  items<T>(list: readonly T[], field: string, write: (out: Writer, item: T) => void): void {
    const count = this.open(list, field)
    for (let i = 0; i < count; i++) write(this, this.enter(list, i))
    this.close()
  }

  /** Writes a list of objects. */
  each<T>(list: readonly T[], field: string, write: (out: Writer, item: T) => void): void {
    const count = this.open(list, field)
    for (let i = 0; i < count; i++) write(this, this.enterObject(list, i))
    this.close()
  }

  words(list: readonly number[], field: string): void {
    this.items(list, field, (out, word) => out.u32(word, ''))
  }

  /** Writes addresses of one family, and returns that. */
  addresses(list: readonly string[], field: string, family?: Family): Family | undefined {
    this.items(list, field, (out, text) => (family = out.address(text, '', family)))
    return family
  }

  /** Throws if more than `most` bytes were written from `start` on; returns how many were. */
  limit(start: number, most: number, name?: string): number {
    const length = this.at - start
    if (length > most) throw outOfRange(name ?? this.path(), `at most ${most} bytes`, length)
    return length
  }

  /** Sets the checksum at `at` of the whole words from `start` on, and returns it. */
  checksum(start: number, at: number): number {
    set16(data, at, 0)
    const checksum = sumScratch(start, this.at) ^ 0xffff
    set16(data, at, checksum)
    return checksum
  }

  /** Copies what was written, by default into memory of its own. */
  finish(result?: Buffer): Buffer {
    const { at } = this
    const written =
      at < prefixes.length ? (prefixes[at] ??= data.subarray(0, at)) : data.subarray(0, at)
    if (!result) return new PlainBuffer(written)
    copyBytes(result, written, 0)
    return result
  }
}

const writer = new Writer()
let busy = false

/** A getter in one builder's input has called another, which must leave its bytes unharmed. */
function buildWithin<T>(write: (out: Writer, init: T) => Buffer, init: T): Buffer {
  const saved = data.slice()
  try {
    return write(new Writer(), init)
  } finally {
    data.set(saved)
  }
}

/** Runs a builder. `init` is passed on to `write`, which spares callers the cost of a closure. */
export function build<T>(write: (out: Writer, init: T) => Buffer, init: T): Buffer {
  if (busy) return buildWithin(write, init)
  busy = true
  try {
    writer.reset()
    return write(writer, init)
  } finally {
    busy = false
  }
}
