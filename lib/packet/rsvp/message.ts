// Decodes and builds RSVP messages (RFC 2205) and bundles of them (RFC 2961).
import { types } from 'node:util'
import { get16, PlainBuffer, set16, set32 } from '../bytes.js'
import { checkBytes, checkInteger, checkObject, PacketError } from '../errors.js'
import { build, type Writer } from '../writer.js'
import type { Init, KnownName } from './codec.js'
import { hasValidChecksum, messageError, readObjects, readRsvp, RSVP_BUNDLE } from './framing.js'
import { writeTypedObject } from './object.js'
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

const MAX_LENGTH = 0xffff

export function badMessage(reason: string): PacketError {
  return new PacketError(`bad RSVP message: ${reason}`)
}

function rawObjectAt(
  data: Uint8Array,
  at: number,
  length: number,
  memory: ArrayBufferLike,
  offset: number,
): RsvpObject {
  const contents = new PlainBuffer(memory, offset + at + 4, length - 4)
  return { classNum: data[at + 2], cType: data[at + 3], data: contents }
}

/** Reads an RSVP message, the payload of a packet of protocol 46. Throws a PacketError. */
export function decodeRsvp(payload: Uint8Array): RsvpMessage {
  const objects: RsvpObject[] = []
  const error =
    messageError(checkBytes(payload, 'payload')) ??
    readObjects(payload, get16(payload, 6), rawObjectAt, objects)
  if (error) throw badMessage(error)
  const type = payload[1]
  if (type === RSVP_BUNDLE) throw new PacketError('an RSVP bundle holds messages, not objects')
  const checksumValid = hasValidChecksum(payload)
  return { type, flags: payload[0] & 15, sendTtl: payload[4], checksumValid, objects }
}

/**
 * The one message of a packet, or those of its bundle. If a bundle's checksum is wrong,
 * `checksumValid` is false in all of them. Throws a PacketError.
 */
export function decodeRsvpMessages(payload: Uint8Array): RsvpMessage[] {
  if (checkBytes(payload, 'payload')[1] !== RSVP_BUNDLE) return [decodeRsvp(payload)]
  const bundle = readRsvp(payload, rawObjectAt)
  if (typeof bundle === 'string') throw badMessage(bundle)
  if (bundle.error) throw badMessage(bundle.error)
  if (!bundle.messages?.length) throw new PacketError('the RSVP bundle holds no message')
  return bundle.messages.map(({ type, flags, sendTtl, checksumValid, objects, error }, i) => {
    if (error) throw badMessage(`number ${i + 1} of its bundle: ${error}`)
    return { type, flags, sendTtl, checksumValid: checksumValid! && bundle.checksumValid!, objects }
  })
}

/** An object with `data` is raw, whatever else it has. */
function isRaw(object: RsvpObjectInit): object is RsvpInput<RsvpObject> {
  const { name, data } = object as { name?: string; data?: unknown }
  return data !== undefined || name === undefined || name === 'unknown' || name === 'malformed'
}

/** Quicker than out.integer(), which then only has to word the error. */
function isByte(value: unknown): boolean {
  return typeof value === 'number' && value === (value & 255)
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
  const { objects } = init
  // Not out.each(), through which V8 cannot inline the loop's body.
  const count = out.open(objects, 'objects')
  for (let i = 0; i < count; i++) {
    const object = out.enterObject(objects, i)
    if (!isRaw(object)) {
      writeTypedObject(out, object as Init<KnownName>)
      continue
    }
    const { classNum, cType } = object
    if (!isByte(classNum)) out.integer(classNum, 'classNum', 255)
    if (!isByte(cType)) out.integer(cType, 'cType', 255)
    const at = out.at
    out.at += 4
    out.bytes(object.data, 'data')
    out.pad()
    set32(out.data, at, ((out.at - at) << 16) | (classNum << 8) | cType)
  }
  out.close()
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
  } else if (messageError(message) || get16(message, 6) !== message.length || message.length % 4) {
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
