// Divides an RSVP message into its header and objects (RFC 2205), and a bundle into its messages
// (RFC 2961). Nothing here throws: ipodump shows what precedes a fault, and the decoders refuse it.
import { get16, sum16 } from '../bytes.js'
import type { TypedRsvpObject } from './types.js'

export const RSVP_BUNDLE = 12
export const INTEGRITY_CLASS = 4

/** As much of a message as could be read. */
export interface RsvpReading<T = TypedRsvpObject> {
  type: number
  flags: number
  sendTtl: number
  length: number
  /** Undefined if the message is truncated. */
  checksumValid: boolean | undefined
  objects: T[]
  /** Only in a bundle. Each has an `error` of its own. */
  messages: RsvpReading<T>[] | undefined
  error: string | undefined
}

/**
 * Gives the value of the object whose header is at `at`, and whose `length` bytes are all there.
 * The last two are `data.buffer` and `data.byteOffset`: getters too slow to call for each object.
 */
type ObjectReader<T> = (
  data: Uint8Array,
  at: number,
  length: number,
  memory: ArrayBufferLike,
  offset: number,
) => T

function headerError(data: Uint8Array): string | undefined {
  if (data.length < 8) return 'RSVP header truncated'
  if (data[0] >> 4 !== 1) return `unknown RSVP version ${data[0] >> 4}`
  return get16(data, 6) < 8 ? `RSVP length ${get16(data, 6)} is too short` : undefined
}

function truncation(data: Uint8Array): string | undefined {
  return get16(data, 6) > data.length ? `truncated after ${data.length} bytes` : undefined
}

/** Why the bytes do not start with a whole message, if they do not. Its objects are not checked. */
export function messageError(data: Uint8Array): string | undefined {
  return headerError(data) ?? truncation(data)
}

/** For a whole message. A checksum of zero means that the sender made none. */
export function hasValidChecksum(data: Uint8Array): boolean {
  return get16(data, 2) === 0 || sum16(data, 0, get16(data, 6)) === 0xffff
}

/** The length of the object at `at`, or 0 if that length is invalid or runs past `end`. */
function objectLength(data: Uint8Array, at: number, end: number): number {
  const length = at + 4 <= end ? get16(data, at) : 0
  return length % 4 === 0 && at + length <= end ? length : 0
}

/** Where a message's own objects end. A bundle has at most one, INTEGRITY, before its messages. */
function objectsEnd(data: Uint8Array, end: number): number {
  if (data[1] !== RSVP_BUNDLE) return end
  // A message starts with the version, 1. An INTEGRITY object starts with a length below 4096.
  const signed = data[8] >> 4 === 0 && data[10] === INTEGRITY_CLASS
  return signed ? 8 + objectLength(data, 8, end) : 8
}

/** Appends the objects of a message of `size` bytes to `objects`. Gives the fault, if any. */
export function readObjects<T>(
  data: Uint8Array,
  size: number,
  read: ObjectReader<T>,
  objects: T[],
): string | undefined {
  const { buffer, byteOffset } = data
  for (let at = 8, end = objectsEnd(data, size); at < end;) {
    const length = objectLength(data, at, end)
    if (!length) return `bad object length at byte ${at}`
    objects.push(read(data, at, length, buffer, byteOffset))
    at += length
  }
  return undefined
}

/** As readObjects, for the messages of a bundle. */
function readBundled<T>(
  data: Uint8Array,
  size: number,
  read: ObjectReader<T>,
  messages: RsvpReading<T>[],
): string | undefined {
  for (let at = objectsEnd(data, size); at < size;) {
    const part = data.subarray(at, size)
    const message = part[1] === RSVP_BUNDLE ? 'a bundle within a bundle' : readRsvp(part, read)
    if (typeof message === 'string') return `at byte ${at}: ${message}`
    messages.push(message)
    at += message.length
  }
  return undefined
}

/** Reads a message or a bundle. Without a usable header, it gives only the reason. */
export function readRsvp<T>(data: Uint8Array, read: ObjectReader<T>): RsvpReading<T> | string {
  const unusable = headerError(data)
  if (unusable) return unusable
  const length = get16(data, 6)
  const size = Math.min(length, data.length)
  const objects: T[] = []
  const messages = data[1] === RSVP_BUNDLE ? [] : undefined
  const objectError = readObjects(data, size, read, objects)
  const bundleError = messages && readBundled(data, size, read, messages)
  return {
    type: data[1],
    flags: data[0] & 15,
    sendTtl: data[4],
    length,
    checksumValid: size < length ? undefined : hasValidChecksum(data),
    objects,
    messages,
    error: truncation(data) ?? objectError ?? bundleError,
  }
}
