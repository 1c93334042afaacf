import { isIPv6 } from 'node:net'
import { get16, get32, PlainBuffer, set16, set32 } from './bytes.js'
import { checkBytes, outOfRange, wrongType, wrongValue } from './errors.js'

export type Family = 4 | 6

/** Up to four ASCII characters as a little-endian word, which one store writes. */
export function asciiWord(text: string): number {
  return [...text].reduceRight((word, character) => (word << 8) | character.charCodeAt(0), 0)
}

const DOTTED = Int32Array.from({ length: 256 }, (_, n) => asciiWord(`${n}.`))
const HEX = Int32Array.from({ length: 256 }, (_, n) => asciiWord(n.toString(16).padStart(2, '0')))
const DOT = 46
const COLON = 58
const ZERO = 48

/** The room that printAddress needs: the longest text, and the rest of its last word. */
export const ADDRESS_ROOM = 44

function print4(data: Uint8Array, at: number, out: DataView, to: number): number {
  for (let i = at; i < at + 4; i++) {
    const byte = data[i]
    out.setInt32(to, DOTTED[byte], true)
    to += byte < 10 ? 2 : byte < 100 ? 3 : 4
  }
  return to - 1
}

/** The address that print6 works on. With its own ArrayBuffer, V8 reads it at a fixed address. */
const groups = new Uint16Array(new ArrayBuffer(16))

function print6(data: Uint8Array, at: number, out: DataView, to: number): number {
  // The gap is the first of the longest runs of zero groups, if it has two or more.
  let gap = -1
  let gapLength = 1
  for (let i = 0, run = 0; i < 8; i++) {
    groups[i] = get16(data, at + 2 * i)
    run = groups[i] ? 0 : run + 1
    if (run > gapLength) {
      gapLength = run
      gap = i + 1 - run
    }
  }
  // ::a.b.c.d and ::ffff:a.b.c.d, as inet_ntop writes them.
  const endsInIPv4 = gap === 0 && (gapLength === 6 || (gapLength === 5 && groups[5] === 0xffff))
  if (gap === 0) out.setUint8(to++, COLON)
  for (let i = 0, end = endsInIPv4 ? 6 : 8; i < end; i++) {
    if (i === gap) {
      i += gapLength - 1
    } else {
      const group = groups[i]
      const leadingZeros = (Math.clz32(group | 1) - 16) >> 2
      out.setInt32(to, (HEX[group >> 8] | (HEX[group & 255] << 16)) >> (8 * leadingZeros), true)
      to += 4 - leadingZeros
    }
    out.setUint8(to++, COLON)
  }
  if (endsInIPv4) return print4(data, at + 12, out, to)
  return gap + gapLength === 8 ? to : to - 1
}

/** Writes an address as ASCII at `to`, for IPv6 in the form of RFC 5952. Gives where it ends. */
export function printAddress(
  data: Uint8Array,
  at: number,
  family: Family,
  out: DataView,
  to: number,
): number {
  return family === 4 ? print4(data, at, out, to) : print6(data, at, out, to)
}

/** latin1Slice is what toString('latin1') calls, without the checks that come first. */
const printed = Buffer.alloc(ADDRESS_ROOM) as Buffer & {
  latin1Slice(start: number, end: number): string
}
const printedView = new DataView(printed.buffer)

// A router sees the same addresses again and again, so recent ones are cached with their texts.
const RECENT_BITS = 12
const RECENT = 1 << RECENT_BITS
const words4 = new Int32Array(RECENT)
const texts4 = new Array<string>(RECENT).fill('0.0.0.0')
const words6 = new Int32Array(4 * RECENT)
const texts6 = new Array<string>(RECENT).fill('::')

const slotOf = (word: number): number => Math.imul(word, 0x9e3779b1) >>> (32 - RECENT_BITS)

export function address4(data: Uint8Array, at: number): string {
  const word = (data[at] << 24) | (data[at + 1] << 16) | (data[at + 2] << 8) | data[at + 3]
  const slot = slotOf(word)
  if (words4[slot] === word) return texts4[slot]
  words4[slot] = word
  return (texts4[slot] = printed.latin1Slice(0, print4(data, at, printedView, 0)))
}

export function address6(data: Uint8Array, at: number): string {
  const slot = slotOf(get32(data, at + 4) ^ get32(data, at + 12))
  let isCached = true
  for (let i = 0; i < 4; i++) {
    const word = get32(data, at + 4 * i) | 0
    isCached &&= words6[4 * slot + i] === word
    words6[4 * slot + i] = word
  }
  if (!isCached) texts6[slot] = printed.latin1Slice(0, print6(data, at, printedView, 0))
  return texts6[slot]
}

export function addressAt(data: Uint8Array, at: number, family: Family): string {
  return family === 4 ? address4(data, at) : address6(data, at)
}

/** The whole addresses from `start` to `end`. */
export function addressesAt(
  data: Uint8Array,
  start: number,
  end: number,
  family: Family,
): string[] {
  const size = addressSize(family)
  const addresses = []
  for (let at = start; at + size <= end; at += size) addresses.push(addressAt(data, at, family))
  return addresses
}

/** The text of a 4-byte or 16-byte address. */
export function formatAddress(bytes: Uint8Array): string {
  const { length } = checkBytes(bytes, 'bytes')
  if (length !== 4 && length !== 16) throw outOfRange('bytes.length', '4 or 16', length)
  return addressAt(bytes, 0, length === 4 ? 4 : 6)
}

/** The 32 bits of a dotted quad that runs from `start` to the end of the text. */
function parse4(text: string, start: number): number | undefined {
  const { length } = text
  let address = 0
  let dots = 0
  let value = -1
  for (let i = start; i < length; i++) {
    const digit = text.charCodeAt(i) - ZERO
    if (digit >>> 0 <= 9) {
      // A leading zero is refused, because inet_aton would read the number as octal.
      if (value === 0) return undefined
      value = value < 0 ? digit : (value * 10 + digit) | 0
      if (value > 255) return undefined
    } else {
      if (digit !== DOT - ZERO || value < 0) return undefined
      address = (address << 8) | value
      dots++
      value = -1
    }
  }
  return dots === 3 && value >= 0 ? (address << 8) | value : undefined
}

/** A cache of recently parsed IPv4 addresses. The last three characters choose the slot. */
const scannedTexts = new Array<string>(RECENT).fill('0.0.0.0')
const scannedValues = new Int32Array(RECENT)

function scan4(text: string, out: Uint8Array, at: number): boolean {
  const { length } = text
  if (length < 7 || length > 15) return false
  const tail = 11 * (11 * text.charCodeAt(length - 3) + text.charCodeAt(length - 2))
  const slot = (tail + text.charCodeAt(length - 1) + 97 * length) & (RECENT - 1)
  if (scannedTexts[slot] !== text) {
    const value = parse4(text, 0)
    if (value === undefined) return false
    scannedTexts[slot] = text
    scannedValues[slot] = value
  }
  set32(out, at, scannedValues[slot])
  return true
}

/** The value of a hexadecimal digit, or -1. */
function hexDigit(code: number): number {
  if (code >= ZERO && code <= ZERO + 9) return code - ZERO
  const lower = code | 0x20
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x61 + 10 : -1
}

function scan6(text: string, out: Uint8Array, at: number): boolean {
  const { length } = text
  let size = 0
  let gap = text.startsWith('::') ? 0 : -1
  for (let i = gap ? 0 : 2; i < length;) {
    const start = i
    let value = 0
    let code = 0
    for (; i < length; i++) {
      code = text.charCodeAt(i)
      const digit = hexDigit(code)
      if (digit < 0) break
      value = ((value << 4) | digit) & 0xffff
    }
    if (code === DOT) {
      const quad = parse4(text, start)
      if (size > 12 || quad === undefined) return false
      set32(out, at + size, quad)
      size += 4
      break
    }
    if (i === start || i > start + 4 || size === 16) return false
    set16(out, at + size, value)
    size += 2
    if (i === length) break
    if (code !== COLON || ++i === length) return false
    if (text.charCodeAt(i) === COLON) {
      if (gap >= 0) return false
      gap = size
      i++
    }
  }
  if (gap < 0 || size === 16) return gap < 0 && size === 16
  for (let to = 15, from = size - 1; to >= gap; to--, from--) {
    out[at + to] = from < gap ? 0 : out[at + from]
  }
  return true
}

/**
 * Writes an address's bytes at `at`, and returns its family; or 0, with rubbish written, if the
 * text is no address, or none of `family`.
 */
export function scanAddress(
  text: unknown,
  out: Uint8Array,
  at: number,
  family?: Family,
): Family | 0 {
  if (typeof text !== 'string') return 0
  if (family !== 6 && scan4(text, out, at)) return 4
  return family !== 4 && scan6(text, out, at) ? 6 : 0
}

/** Why scanAddress refused the text. */
export function badAddress(text: unknown, name: string, family?: Family): TypeError {
  const wanted = family ? `an IPv${family} address` : 'an IPv4 or IPv6 address'
  if (typeof text !== 'string') return wrongType(name, wanted, text)
  const zoned = family !== 4 && isIPv6(text)
  return wrongValue(name, zoned ? `${wanted} without a zone` : wanted, text)
}

export function addressSize(family: Family): number {
  return family === 4 ? 4 : 16
}

const scanned = new Uint8Array(16)

/** As parseAddress, with errors that name the argument, and optionally for one family only. */
export function checkAddress(text: unknown, name: string, family?: Family): Buffer {
  const found = scanAddress(text, scanned, 0, family)
  if (!found) throw badAddress(text, name, family)
  // Buffer.from(scanned.subarray()) would double the cost of parsing an IPv4 address.
  const bytes = new PlainBuffer(addressSize(found))
  for (let i = 0; i < bytes.length; i++) bytes[i] = scanned[i]
  return bytes
}

/** The 4 or 16 bytes of an address. */
export function parseAddress(text: string): Buffer {
  return checkAddress(text, 'address')
}
