// The framing of RSVP messages: the common header and the list of objects (RFC 2205), and bundles
// of messages (RFC 2961).
import { types } from 'node:util'
import { get16, PlainBuffer, set16, set32, sum16, view } from '../bytes.js'
import { checkBytes, checkInteger, checkObject, PacketError } from '../errors.js'
import { build, type Writer } from '../writer.js'
import type { Init, KnownName } from './codec.js'
import { rsvpObjectLength, writeTypedObject } from './object.js'
import type { RsvpInput, RsvpObject, RsvpObjectInit } from './types.js'

export interface RsvpMessage {
  /** As in RsvpMessageType: 1 Path, 2 Resv. */
  type: number
  /** 1: the sender takes bundles and summary refresh. */
  flags: number
  sendTtl: number
  /** True also for a checksum of zero, which means that the sender made none. */
  checksumValid: boolean
  objects: RsvpObject[]
}

export interface RsvpMessageInit<T = RsvpObjectInit> {
  type: number
  flags?: number
  /** The TTL that the packet is sent with. The default is 64, as in buildPacket. */
  sendTtl?: number
  objects: readonly T[]
}

export interface RsvpBundleOptions {
  /** The default is 1: the sender takes bundles itself. */
  flags?: number
  /** The default is that of the first message. */
  sendTtl?: number
}

export const RSVP_BUNDLE = 12
export const INTEGRITY_CLASS = 4
const MAX_LENGTH = 0xffff

/** Why the bytes do not start with a whole RSVP message, if they do not. */
export function rsvpHeaderError(data: Uint8Array): string {
  if (data.length < 8) return `${data.length} bytes are too few for an RSVP header`
  if (data[0] >> 4 !== 1) return `RSVP version ${data[0] >> 4} is not 1`
  const length = get16(data, 6)
  if (length >= 8 && length <= data.length) return ''
  return `RSVP length ${length} does not fit the ${data.length} bytes given`
}

/** The length of the message that the bytes start with. Throws a PacketError. */
export function rsvpLength(data: Uint8Array): number {
  const error = rsvpHeaderError(data)
  if (error) throw new PacketError(error)
  return get16(data, 6)
}

export function rsvpChecksumValid(data: Uint8Array, length: number): boolean {
  return get16(data, 2) === 0 || sum16(data, 0, length) === 0xffff
}

/** Where the messages of a bundle start, which is behind its INTEGRITY object if it has one. */
export function bundleStart(data: Uint8Array, end: number): number {
  // The first byte of a message holds the version; that of so short an object's length does not.
  const signed = data[8] >> 4 === 0 && data[10] === INTEGRITY_CLASS
  return signed ? 8 + rsvpObjectLength(data, 8, end) : 8
}

function isBundle(data: Uint8Array): boolean {
  return data.length >= 8 && data[0] >> 4 === 1 && data[1] === RSVP_BUNDLE
}

/** Reads an RSVP message, the payload of a packet of protocol 46. Throws a PacketError. */
export function decodeRsvp(payload: Uint8Array): RsvpMessage {
  if (isBundle(checkBytes(payload, 'payload'))) {
    throw new PacketError('an RSVP bundle holds messages, not objects')
  }
  const end = rsvpLength(payload)
  const { buffer, byteOffset } = payload
  const objects = []
  for (let at = 8; at < end;) {
    const length = rsvpObjectLength(payload, at, end)
    if (!length) throw new PacketError(`the RSVP object at byte ${at} has a bad length`)
    const data = new PlainBuffer(buffer, byteOffset + at + 4, length - 4)
    objects.push({ classNum: payload[at + 2], cType: payload[at + 3], data })
    at += length
  }
  return {
    type: payload[1],
    flags: payload[0] & 15,
    sendTtl: payload[4],
    checksumValid: rsvpChecksumValid(payload, end),
    objects,
  }
}

/**
 * The one message of a packet, or those of its bundle. If a bundle's checksum is wrong, none of
 * them has `checksumValid`. Throws a PacketError.
 */
export function decodeRsvpMessages(payload: Uint8Array): RsvpMessage[] {
  if (!isBundle(checkBytes(payload, 'payload'))) return [decodeRsvp(payload)]
  const end = rsvpLength(payload)
  const checksumValid = rsvpChecksumValid(payload, end)
  const messages = []
  for (let at = bundleStart(payload, end); at < end; at += get16(payload, at + 6)) {
    try {
      const message = decodeRsvp(view(payload, at, end))
      message.checksumValid &&= checksumValid
      messages.push(message)
    } catch (error) {
      throw new PacketError(`at byte ${at} of an RSVP bundle: ${(error as Error).message}`)
    }
  }
  if (!messages.length) throw new PacketError('the RSVP bundle holds no message')
  return messages
}

/** An object with `data` is raw, whatever else it has. */
function isRaw(object: RsvpObjectInit): object is RsvpInput<RsvpObject> {
  const { name, data } = object as { name?: string; data?: unknown }
  return data !== undefined || name === undefined || name === 'unknown' || name === 'malformed'
}

function writeObject(out: Writer, object: RsvpObjectInit): void {
  if (!isRaw(object)) return writeTypedObject(out, object as Init<KnownName>)
  const start = out.at
  const classNum = out.integer(object.classNum, 'classNum', 255)
  const cType = out.integer(object.cType, 'cType', 255)
  out.at += 4
  out.bytes(object.data, 'data')
  out.pad()
  set32(out.data, start, ((out.at - start) << 16) | (classNum << 8) | cType)
}

function writeHeader(out: Writer, start: number, flags: number, type: number, ttl: number): void {
  set32(out.data, start, ((0x10 | flags) << 24) | (type << 16))
  set32(out.data, start + 4, (ttl << 24) | (out.at - start))
  // Zero would mean that there is no checksum.
  if (!out.checksum(start, start + 2)) set16(out.data, start + 2, 0xffff)
}

function writeMessage(out: Writer, init: RsvpMessageInit): void {
  const start = out.at
  out.at += 8
  out.each(init.objects, 'objects', writeObject)
  out.limit(start, MAX_LENGTH, 'the message')
  const flags = out.integer(init.flags ?? 0, 'flags', 15)
  const type = out.integer(init.type, 'type', 255)
  const sendTtl = out.integer(init.sendTtl ?? 64, 'sendTtl', 255)
  writeHeader(out, start, flags, type, sendTtl)
}

function messageOf(out: Writer, init: RsvpMessageInit): Buffer {
  writeMessage(out, init)
  return out.finish()
}

/** Builds an RSVP message of typed and raw objects, with its padding, lengths and checksum. */
export function buildRsvp(init: RsvpMessageInit): Buffer {
  return build(messageOf, checkObject(init, 'message'))
}

function writeBundled(out: Writer, message: Uint8Array | RsvpMessageInit): void {
  const start = out.at
  if (!types.isUint8Array(message)) {
    writeMessage(out, message)
  } else if (
    rsvpHeaderError(message) ||
    get16(message, 6) !== message.length ||
    message.length % 4
  ) {
    throw out.wrong('', 'one whole RSVP message', message)
  } else {
    out.bytes(message, '')
  }
  if (out.at <= MAX_LENGTH && out.data[start + 1] === RSVP_BUNDLE) {
    throw out.wrong('type', 'that of a message, not of a bundle', RSVP_BUNDLE)
  }
}

/** Builds a bundle of messages, each as buildRsvp takes it or as it was built. */
export function buildRsvpBundle(
  messages: readonly (Uint8Array | RsvpMessageInit)[],
  options: RsvpBundleOptions = {},
): Buffer {
  const flags = checkInteger(checkObject(options, 'options').flags ?? 1, 'flags', 15)
  return build((out) => {
    out.at += 8
    out.each(messages, 'messages', writeBundled)
    if (!messages.length) throw out.wrong('messages', 'a list of one or more', messages)
    out.limit(0, MAX_LENGTH, 'the bundle')
    const sendTtl = out.integer(options.sendTtl ?? out.data[12], 'sendTtl', 255)
    writeHeader(out, 0, flags, RSVP_BUNDLE, sendTtl)
    return out.finish()
  }, undefined)
}
