// One RSVP object, between its bytes and its typed value.
import { set32, view } from '../bytes.js'
import { checkBytes, checkInteger, checkObject } from '../errors.js'
import type { Writer } from '../writer.js'
import { ATTRIBUTE_CODECS } from './attributes.js'
import { BASIC_CODECS } from './basic.js'
import type { Codec, Codecs, Decoded, Init, KnownName } from './codec.js'
import { HELLO_CODECS } from './hello.js'
import { HOP_CODECS } from './hop.js'
import { INTSERV_CODECS } from './intserv.js'
import { LABEL_CODECS } from './label.js'
import { REFRESH_CODECS } from './refresh.js'
import { ROUTE_CODECS } from './route.js'
import { SESSION_CODECS } from './session.js'
import type { RsvpInput, RsvpObject, TypedRsvpObject } from './types.js'

const CODECS: Codecs<KnownName> = {
  ...SESSION_CODECS,
  ...HOP_CODECS,
  ...BASIC_CODECS,
  ...INTSERV_CODECS,
  ...REFRESH_CODECS,
  ...LABEL_CODECS,
  ...ROUTE_CODECS,
  ...ATTRIBUTE_CODECS,
  ...HELLO_CODECS,
}

const BY_NAME = new Map<string, Codec<KnownName>>(Object.entries(CODECS))

/** By class number, in an array because that is quicker than a Map. A class has one reader. */
const READERS = new Array<Codec<KnownName>['read'] | undefined>(256).fill(undefined)
for (const { classNum, read } of BY_NAME.values()) READERS[classNum] = read

/** The class number of an object that was decoded. */
export function classNumOf(object: TypedRsvpObject): number {
  return 'classNum' in object ? object.classNum : CODECS[object.name].classNum
}

function untyped(
  error: Decoded<never>,
  classNum: number,
  cType: number,
  data: Buffer,
): TypedRsvpObject {
  return error === undefined
    ? { name: 'unknown', classNum, cType, data }
    : { name: 'malformed', classNum, cType, data, error }
}

/** Decodes the object whose header is at `at`, and whose `length` bytes are all there. */
export function rsvpObjectAt(data: Uint8Array, at: number, length: number): TypedRsvpObject {
  const classNum = data[at + 2]
  const cType = data[at + 3]
  const decoded = READERS[classNum]?.(data, at + 4, length - 4, cType)
  if (typeof decoded === 'object') return decoded
  return untyped(decoded, classNum, cType, view(data, at + 4, at + length))
}

/** The fields of one of a message's objects. No bytes make it throw. */
export function decodeRsvpObject(object: RsvpInput<RsvpObject>): TypedRsvpObject {
  const classNum = checkInteger(checkObject(object, 'object').classNum, 'object.classNum', 255)
  const cType = checkInteger(object.cType, 'object.cType', 255)
  const data = checkBytes(object.data, 'object.data')
  const decoded =
    data.length % 4
      ? `length ${data.length + 4}, should be a multiple of 4`
      : READERS[classNum]?.(data, 0, data.length, cType)
  return typeof decoded === 'object' ? decoded : untyped(decoded, classNum, cType, view(data, 0))
}

/** Writes a typed object, with its header and padding. */
export function writeTypedObject(out: Writer, object: Init<KnownName>): void {
  const codec = BY_NAME.get(object.name)
  if (!codec) throw out.wrong('name', `one of ${[...BY_NAME.keys()].join(', ')}`, object.name)
  const start = out.at
  out.at += 4
  const cType = codec.write(out, object)
  out.pad()
  set32(out.data, start, ((out.at - start) << 16) | (codec.classNum << 8) | cType)
}
