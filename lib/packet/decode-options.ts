import { address4, type Family } from './address.js'
import { get16, get24, get32, view } from './bytes.js'
import { checkBytes } from './errors.js'
import { familyOf, optionLength, optionsEnd, walkOptions } from './header.js'
import { decodeHopByHop } from './hop-by-hop.js'
import { bitsOf, decodeCipsoTags } from './labels.js'
import { TYPES4, TYPES6, type UnknownOption } from './option-types.js'
import type { IpOption, RouteOption, TimestampEntry, TimestampOption } from './option-types.js'

/** An option, or why its fields cannot be read. */
type Decoded = IpOption | string

/** The levels of RFC 791, which tell its form of type 130 from an 11-byte one of RFC 1108. */
export const RFC791_LEVELS = new Set([
  0x0000, 0xf135, 0x789a, 0xbc4d, 0x5e26, 0xaf13, 0xd788, 0x6bc5, 0x35e2, 0x9af1, 0x4d78, 0x24bd,
  0x135e, 0x89af, 0xc4d6, 0xe26b,
])

function badLength(length: number, wanted: string | number): string {
  return `length ${length}, should be ${wanted}`
}

/** What is wrong with an option whose slots of `size` bytes start at position `first`. */
function slotError(length: number, pointer: number, first: number, size: number): string {
  if (pointer < first) return `pointer ${pointer} is before the first slot`
  if (pointer <= length && (pointer - first) % size) return `pointer ${pointer} is inside a slot`
  return (length + 1 - first) % size ? `length ${length} ends inside a slot` : ''
}

function route(data: Uint8Array, at: number, length: number, name: RouteOption['name']): Decoded {
  if (length < 3) return badLength(length, 'at least 3')
  const option: RouteOption = { type: data[at], name, pointer: data[at + 2], route: [] }
  for (let slot = at + 3; slot + 4 <= at + length; slot += 4) {
    option.route.push(address4(data, slot))
  }
  const error = slotError(length, option.pointer, 4, 4)
  if (error) option.error = error
  return option
}

function timestamp(data: Uint8Array, at: number, length: number): Decoded {
  if (length < 4) return badLength(length, 'at least 4')
  const flag = data[at + 3] & 15
  if (flag !== 0 && flag !== 1 && flag !== 3) return `flag ${flag}, should be 0, 1 or 3`
  const size = flag ? 8 : 4
  const entries: TimestampEntry[] = []
  for (let slot = at + 4; slot + size <= at + length; slot += size) {
    const time = get32(data, slot + size - 4)
    entries.push(flag ? { address: address4(data, slot), time } : { time })
  }
  const pointer = data[at + 2]
  const overflow = data[at + 3] >> 4
  const option: TimestampOption = { type: data[at], name: 'ts', pointer, overflow, flag, entries }
  const error = slotError(length, pointer, 5, size)
  if (error) option.error = error
  return option
}

function security(data: Uint8Array, at: number, length: number): Decoded {
  const type = data[at]
  if (length < 3) return badLength(length, 'at least 3')
  if (length === 11 && RFC791_LEVELS.has(get16(data, at + 2))) {
    return {
      type,
      name: 'sec791',
      security: get16(data, at + 2),
      compartments: get16(data, at + 4),
      handling: get16(data, at + 6),
      tcc: get24(data, at + 8),
    }
  }
  const authorities = [...data.subarray(at + 3, at + length)]
  return { type, name: 'sec', classification: data[at + 2], authorities }
}

function cipso(data: Uint8Array, at: number, length: number): Decoded {
  if (length < 6) return badLength(length, 'at least 6')
  const tags = decodeCipsoTags(data, at + 6, at + length)
  if (typeof tags === 'string') return tags
  return { type: data[at], name: 'cipso', doi: get32(data, at + 2), tags }
}

function calipso(data: Uint8Array, at: number, length: number): Decoded {
  if (length < 10) return badLength(length, 'at least 10')
  const wanted = 10 + 4 * data[at + 6]
  if (length < wanted) return badLength(length, wanted)
  return {
    type: data[at],
    name: 'calipso',
    doi: get32(data, at + 2),
    level: data[at + 7],
    checksum: get16(data, at + 8),
    compartments: bitsOf(data, at + 10, at + wanted),
  }
}

function traceroute(data: Uint8Array, at: number, length: number): Decoded {
  if (length !== 12) return badLength(length, 12)
  return {
    type: data[at],
    name: 'tr',
    id: get16(data, at + 2),
    outboundHops: get16(data, at + 4),
    returnHops: get16(data, at + 6),
    originator: address4(data, at + 8),
  }
}

function quickStart(data: Uint8Array, at: number, length: number): Decoded {
  if (length !== 8) return badLength(length, 8)
  return {
    type: data[at],
    name: 'qs',
    function: data[at + 2] >> 4,
    rate: data[at + 2] & 15,
    ttl: data[at + 3],
    nonce: get32(data, at + 4) >>> 2,
  }
}

function routerAlert(data: Uint8Array, at: number, length: number): Decoded {
  if (length !== 4) return badLength(length, 4)
  return { type: data[at], name: 'ra', value: get16(data, at + 2) }
}

function unknown(data: Uint8Array, at: number, length: number): UnknownOption {
  return { type: data[at], name: 'unknown', data: view(data, at + 2, at + length) }
}

function decode4(data: Uint8Array, at: number, length: number): Decoded {
  const type = data[at]
  switch (type) {
    case TYPES4.ra:
      return routerAlert(data, at, length)
    case TYPES4.eol:
      return { type, name: 'eol' }
    case TYPES4.nop:
      return { type, name: 'nop' }
    case TYPES4.rr:
      return route(data, at, length, 'rr')
    case TYPES4.lsrr:
      return route(data, at, length, 'lsrr')
    case TYPES4.ssrr:
      return route(data, at, length, 'ssrr')
    case TYPES4.ts:
      return timestamp(data, at, length)
    case TYPES4.sec:
      return security(data, at, length)
    case TYPES4.esec:
      if (length < 3) return badLength(length, 'at least 3')
      return { type, name: 'esec', format: data[at + 2], data: view(data, at + 3, at + length) }
    case TYPES4.cipso:
      return cipso(data, at, length)
    case TYPES4.sid:
      return length === 4 ? { type, name: 'sid', id: get16(data, at + 2) } : badLength(length, 4)
    case TYPES4.mtup:
    case TYPES4.mtur:
      if (length !== 4) return badLength(length, 4)
      return { type, name: type === TYPES4.mtup ? 'mtup' : 'mtur', mtu: get16(data, at + 2) }
    case TYPES4.tr:
      return traceroute(data, at, length)
    case TYPES4.qs:
      return quickStart(data, at, length)
    default:
      return unknown(data, at, length)
  }
}

function decode6(data: Uint8Array, at: number, length: number): Decoded {
  const type = data[at]
  switch (type) {
    case TYPES6.padn:
      return { type, name: 'padn', length }
    case TYPES6.ra:
      return routerAlert(data, at, length)
    case TYPES6.pad1:
      return { type, name: 'pad1' }
    case TYPES6.calipso:
      return calipso(data, at, length)
    case TYPES6.qs:
      return quickStart(data, at, length)
    case TYPES6.jumbo:
      if (length !== 6) return badLength(length, 6)
      return { type, name: 'jumbo', payloadLength: get32(data, at + 2) }
    default: {
      const option = unknown(data, at, length)
      const decoded = decodeHopByHop(type, option.data)
      if (decoded) option.decoded = decoded
      return option
    }
  }
}

/** Why the walk cannot step over the option at `at`. */
function lengthError(data: Uint8Array, at: number, family: Family): string {
  const claimedEnd = optionsEnd(data, family)
  if (at + 1 === claimedEnd) return 'no room for its length'
  if (at + 1 === data.length) return 'truncated'
  const length = optionLength(data, at, claimedEnd, family)
  if (length < 2) return badLength(length, 'at least 2')
  return at + length > claimedEnd ? `length ${length} runs past the header` : 'truncated'
}

function malformed(data: Uint8Array, at: number, end: number, error: string): IpOption {
  return { type: data[at], name: 'malformed', error, bytes: view(data, at, end) }
}

function addOption(
  data: Uint8Array,
  at: number,
  length: number,
  family: Family,
  list: IpOption[],
): void {
  const decoded = family === 4 ? decode4(data, at, length) : decode6(data, at, length)
  list.push(typeof decoded === 'string' ? malformed(data, at, at + length, decoded) : decoded)
}

/** As decodeOptions, for a packet that is known to have a whole fixed header. */
export function optionsOf(data: Uint8Array, family: Family): IpOption[] {
  const options: IpOption[] = []
  const badAt = walkOptions(data, family, addOption, options)
  if (badAt) {
    options.push(malformed(data, badAt, optionsEnd(data, family), lengthError(data, badAt, family)))
  }
  return options
}

/**
 * The IPv4 options or IPv6 hop-by-hop options of a packet, in order, with the padding up to the
 * first end-of-list. No bytes make it throw: what is not an IP packet has no options.
 */
export function decodeOptions(data: Uint8Array): IpOption[] {
  const family = familyOf(checkBytes(data, 'data'))
  return family ? optionsOf(data, family) : []
}
