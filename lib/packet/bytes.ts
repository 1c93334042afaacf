// Big-endian reads and writes that work on any Uint8Array. Callers check the bounds.

export function get16(data: Uint8Array, at: number): number {
  return (data[at] << 8) | data[at + 1]
}

export function get24(data: Uint8Array, at: number): number {
  return (data[at] << 16) | get16(data, at + 1)
}

export function get32(data: Uint8Array, at: number): number {
  return ((data[at] << 24) | (data[at + 1] << 16) | (data[at + 2] << 8) | data[at + 3]) >>> 0
}

export function get64(data: Uint8Array, at: number): bigint {
  return (BigInt(get32(data, at)) << 32n) | BigInt(get32(data, at + 4))
}

/** The 32-bit words from `start` to `end`. */
export function getWords(data: Uint8Array, start: number, end: number): number[] {
  const words = []
  for (let at = start; at < end; at += 4) words.push(get32(data, at))
  return words
}

const float = new Float32Array(1)
const floatBits = new Int32Array(float.buffer)

export function getFloat(data: Uint8Array, at: number): number {
  floatBits[0] = get32(data, at)
  return float[0]
}

export function set16(data: Uint8Array, at: number, value: number): void {
  data[at] = value >> 8
  data[at + 1] = value
}

export function set32(data: Uint8Array, at: number, value: number): void {
  data[at] = value >> 24
  data[at + 1] = value >> 16
  data[at + 2] = value >> 8
  data[at + 3] = value
}

export function setFloat(data: Uint8Array, at: number, value: number): void {
  float[0] = value
  set32(data, at, floatBits[0])
}

interface BufferClass {
  new (lengthOrContents: number | Uint8Array): Buffer
  new (memory: ArrayBufferLike, offset: number, length: number): Buffer
}

/** The class behind Buffer.from and Buffer.alloc. Using it directly skips their argument checks. */
export const PlainBuffer = Reflect.get(Buffer, Symbol.species) as BufferClass

/** A Buffer on the same memory, cut to what `data` holds. */
export function view(data: Uint8Array, start: number, end: number = data.length): Buffer {
  const to = Math.min(end, data.length)
  const from = Math.min(start, to)
  return new PlainBuffer(data.buffer, data.byteOffset + from, to - from)
}

const { set } = Uint8Array.prototype

/** `to.set(from, at)`. Node 20's compiler would look a typed array's method up at every call. */
export function copyBytes(to: Uint8Array, from: Uint8Array, at: number): void {
  set.call(to, from, at)
}

/** The longest IPv6 packet, in whole words. */
export const SCRATCH_SIZE = 0x10000 + 40

// The first half is where the builders write. The second takes a copy of bytes that are to be
// summed, because the checksum is several times quicker by whole words of one constant array.
const words = new Int32Array(SCRATCH_SIZE / 2)
export const scratch = new Uint8Array(words.buffer, 0, SCRATCH_SIZE)
const copy = new Uint8Array(words.buffer, SCRATCH_SIZE)

const LITTLE_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1

/**
 * As sum16, for the whole words of the scratch from byte `start` to `end`. It sums in the host's
 * byte order, and swaps the result (RFC 1071).
 */
export function sumScratch(start: number, end: number): number {
  // `whole` sums the words modulo 2 ** 32, and `high` their upper halves. The sum of the lower
  // halves follows from these two. Four words in each round save a tenth of the time.
  let whole = 0
  let high = 0
  let at = start >> 2
  for (const last = (end >> 2) - 3; at < last; at += 4) {
    const a = words[at]
    const b = words[at + 1]
    const c = words[at + 2]
    const d = words[at + 3]
    whole = (whole + a + b + c + d) | 0
    high = (high + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0
  }
  for (; at < end >> 2; at++) {
    whole = (whole + words[at]) | 0
    high = (high + (words[at] >>> 16)) | 0
  }
  let sum = (whole - (high << 16) + high) | 0
  sum = (sum & 0xffff) + (sum >>> 16)
  sum = (sum & 0xffff) + (sum >>> 16)
  return LITTLE_ENDIAN ? ((sum & 255) << 8) | (sum >> 8) : sum
}

/** From 16 bytes on, it is quicker to copy the data and sum words than to sum bytes. */
function sumAll(data: Uint8Array): number {
  const length = data.length
  if (length < 16 || length > SCRATCH_SIZE) return sumBytes(data, 0, length)
  const end = (SCRATCH_SIZE + length + 3) & ~3
  words[(end >> 2) - 1] = 0
  copyBytes(copy, data, 0)
  return sumScratch(SCRATCH_SIZE, end)
}

function sumBytes(data: Uint8Array, start: number, end: number): number {
  let sum = 0
  let at = start
  for (; at + 1 < end; at += 2) sum += get16(data, at)
  return fold(at < end ? sum + (data[at] << 8) : sum)
}

function fold(sum: number): number {
  return sum === 0 ? 0 : sum % 0xffff || 0xffff
}

/** The ones' complement sum of 16-bit words, added to `initial`. */
export function sum16(data: Uint8Array, start: number, end: number, initial = 0): number {
  const sum = start === 0 && end === data.length ? sumAll(data) : sumBytes(data, start, end)
  return initial ? fold(sum + initial) : sum
}

/** The checksum of RFC 1071. It is 0 over bytes that already hold a correct one. */
export function internetChecksum(data: Uint8Array): number {
  return sumAll(data) ^ 0xffff
}
