// Signing and verifying messages and bundles (RFC 2747). The digest is an HMAC of the whole
// message, with zeros for its checksum and for the digest itself.
import { createHmac, KeyObject, timingSafeEqual } from 'node:crypto'
import { types } from 'node:util'
import { get16, internetChecksum, set16, view } from '../bytes.js'
import { checkBytes, checkInteger, wrongType, wrongValue } from '../errors.js'
import { build } from '../writer.js'
import { INTEGRITY_CLASS, messageError, readObjects } from './framing.js'
import { badMessage } from './message.js'
import { rsvpObjectAt, writeTypedObject } from './object.js'
import type { RsvpIntegrity } from './types.js'

const DIGEST_SIZES = { md5: 16, sha1: 20, sha256: 32, sha384: 48, sha512: 64 }

/** What two neighbors share. */
export interface RsvpKey {
  /** 48 bits. */
  keyId: number
  /** The secret. A string stands for its UTF-8. */
  key: string | Uint8Array | KeyObject
  /** The HMAC's hash. The default is `md5`, the one that RFC 2747 requires. */
  algorithm?: 'md5' | 'sha1' | 'sha256' | 'sha384' | 'sha512'
}

export interface RsvpSignOptions extends RsvpKey {
  /** 64 bits. It must grow with each message of the key, also across restarts. */
  sequence: bigint | number
  /** 0x80: the sender answers challenges. */
  flags?: number
}

/** Where the digest is in the object. */
const DIGEST_AT = 20

/** Its errors never quote a value that could be the secret, because errors get logged. */
function checkKey(given: RsvpKey, name: string, prefix = ''): Required<RsvpKey> {
  if (typeof given !== 'object' || !given) throw wrongType(name, 'an object', given && typeof given)
  const { keyId, key, algorithm = 'md5' } = given
  checkInteger(keyId, `${prefix}keyId`, 2 ** 48 - 1)
  const secret = key instanceof KeyObject && key.type === 'secret'
  if (!secret && typeof key !== 'string' && !types.isUint8Array(key)) {
    throw wrongType(`${prefix}key`, 'a string, bytes or a secret KeyObject', typeof key)
  }
  if (!(key instanceof KeyObject ? key.symmetricKeySize : key.length)) {
    throw wrongValue(`${prefix}key`, 'one or more bytes', '')
  }
  if (!Object.hasOwn(DIGEST_SIZES, algorithm)) {
    const names = Object.keys(DIGEST_SIZES).join(', ')
    throw wrongValue(`${prefix}algorithm`, `one of ${names}`, algorithm)
  }
  return { keyId, key, algorithm }
}

/** Where the INTEGRITY objects are, or why the bytes are no message. */
function findIntegrity(message: Uint8Array): number[] | string {
  const starts: number[] = []
  const error =
    messageError(message) ?? readObjects(message, get16(message, 6), (_, at) => at, starts)
  return error ?? starts.filter((at) => message[at + 2] === INTEGRITY_CLASS)
}

/**
 * A copy of a built message or bundle, with an INTEGRITY object first, in place of any that it
 * had. Throws a PacketError if the bytes are no message.
 */
export function signRsvp(message: Uint8Array, options: RsvpSignOptions): Buffer {
  checkBytes(message, 'message')
  const { keyId, key, algorithm } = checkKey(options, 'options')
  const old = findIntegrity(message)
  if (typeof old === 'string') throw badMessage(old)
  const signed = build((out, { flags, sequence }) => {
    out.bytes(view(message, 0, 8), 'message')
    const digest = new Uint8Array(DIGEST_SIZES[algorithm])
    writeTypedObject(out, { name: 'integrity', flags, keyId, sequence, digest })
    let from = 8
    for (const at of old) {
      out.bytes(view(message, from, at), 'message')
      from = at + get16(message, at)
    }
    out.bytes(view(message, from, get16(message, 6)), 'message')
    set16(out.data, 2, 0)
    set16(out.data, 6, out.limit(0, 0xffff, 'the signed message'))
    return out.finish()
  }, options)
  signed.set(createHmac(algorithm, key).update(signed).digest(), 8 + DIGEST_AT)
  set16(signed, 2, internetChecksum(signed) || 0xffff)
  return signed
}

/**
 * The INTEGRITY object of a message or bundle if one of the keys signed it, and otherwise
 * undefined. No bytes make it throw. Against replays, the caller must see `sequence` grow.
 */
export function verifyRsvp(
  message: Uint8Array,
  keys: RsvpKey | readonly RsvpKey[],
): RsvpIntegrity | undefined {
  checkBytes(message, 'message')
  const checked = Array.isArray(keys)
    ? keys.map((key, i) => checkKey(key, `keys[${i}]`, `keys[${i}].`))
    : [checkKey(keys as RsvpKey, 'keys')]
  const found = findIntegrity(message)
  if (typeof found === 'string' || found.length !== 1) return undefined
  const [at] = found
  const integrity = rsvpObjectAt(message, at, get16(message, at))
  if (integrity.name !== 'integrity') return undefined
  const { digest } = integrity
  const blank = Buffer.from(view(message, 0, get16(message, 6)))
  blank.fill(0, 2, 4).fill(0, at + DIGEST_AT, at + DIGEST_AT + digest.length)
  const valid = checked.some(
    ({ keyId, key, algorithm }) =>
      keyId === integrity.keyId &&
      digest.length === DIGEST_SIZES[algorithm] &&
      timingSafeEqual(digest, createHmac(algorithm, key).update(blank).digest()),
  )
  return valid ? integrity : undefined
}
