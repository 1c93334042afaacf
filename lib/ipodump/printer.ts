// Collects output as bytes. A line that is joined from many small strings costs more than decoding
// its packet, so numbers, addresses and fixed words are written in place, four bytes at a time.
import { ADDRESS_ROOM, asciiWord, printAddress, type Family } from '../packet/address.js'

/** ASCII that is printed often, in little-endian words. */
export interface Phrase {
  readonly words: readonly number[]
  readonly length: number
}

export function phrase(text: string): Phrase {
  const words = []
  for (let at = 0; at < text.length; at += 4) words.push(asciiWord(text.slice(at, at + 4)))
  return { words, length: text.length }
}

/** A phrase for each small number, made when it is first asked for. */
export function phrases(text: (index: number) => string): (index: number) => Phrase {
  const made: (Phrase | undefined)[] = []
  return (index) => (made[index] ??= phrase(text(index)))
}

const DECIMALS = Int32Array.from({ length: 1000 }, (_, n) => asciiWord(`${n}`))
const TRIPLES = DECIMALS.map((_, n) => asciiWord(`${n}`.padStart(3, '0')))

const digitsOf = (belowThousand: number): number =>
  belowThousand < 10 ? 1 : belowThousand < 100 ? 2 : 3

/** Up to this length, a loop copies ASCII text quicker than Buffer.write does. */
const SHORT = 24

export class Printer {
  bytes = Buffer.alloc(0)
  length = 0
  #view = new DataView(this.bytes.buffer)
  #room = 0

  append(bytes: Uint8Array): void {
    this.#reserve(bytes.length)
    this.bytes.set(bytes, this.length)
    this.length += bytes.length
  }

  text(text: string): void {
    const count = text.length
    this.#reserve(3 * count)
    const { bytes, length: at } = this
    // The OR of all codes. From 0x80 on, the text is left to Buffer.write.
    let all = count > SHORT ? 0x80 : 0
    for (let i = 0; i < count && all < 0x80; i++) {
      const code = text.charCodeAt(i)
      bytes[at + i] = code
      all |= code
    }
    this.length += all < 0x80 ? count : bytes.write(text, at)
  }

  put({ words, length }: Phrase): void {
    const view = this.#reserve(length)
    const at = this.length
    for (let i = 0; i < words.length; i++) view.setInt32(at + 4 * i, words[i], true)
    this.length = at + length
  }

  /** A whole number that is not negative. */
  decimal(value: number): void {
    if (value < 1000) return this.#word(DECIMALS[value], digitsOf(value))
    const thousands = Math.floor(value / 1000)
    this.decimal(thousands)
    this.triple(value - 1000 * thousands)
  }

  /** A whole number below 1000, with leading zeros. */
  triple(value: number): void {
    this.#word(TRIPLES[value], 3)
  }

  /** As formatAddress gives it. */
  address(data: Uint8Array, at: number, family: Family): void {
    this.length = printAddress(data, at, family, this.#reserve(ADDRESS_ROOM), this.length)
  }

  toString(): string {
    return this.bytes.toString('utf8', 0, this.length)
  }

  #word(value: number, length: number): void {
    this.#reserve(length).setInt32(this.length, value, true)
    this.length += length
  }

  /** Makes room for `more` bytes, and for the rest of their last word. */
  #reserve(more: number): DataView {
    if (this.length + more > this.#room) this.#grow(more)
    return this.#view
  }

  #grow(more: number): void {
    this.#room = 2 * (this.length + more)
    const larger = Buffer.allocUnsafeSlow(this.#room + 4)
    this.bytes.copy(larger, 0, 0, this.length)
    this.bytes = larger
    this.#view = new DataView(larger.buffer)
  }
}
