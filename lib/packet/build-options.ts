import type { Family } from './address.js'
import { RFC791_LEVELS } from './decode-options.js'
import { outOfRange } from './errors.js'
import { fcs16, writeBitmap, writeCipsoTag } from './labels.js'
import { TYPES4, TYPES6, type IpOptionInit } from './option-types.js'
import type { Writer } from './writer.js'

type Init<Name> = IpOptionInit & { name: Name }

/** The most bytes of options that a header holds. */
const ROOM4 = 40
const ROOM6 = 2046

const TYPES_BY_NAME4 = new Map<string, number>(Object.entries(TYPES4))
const TYPES_BY_NAME6 = new Map<string, number>(Object.entries(TYPES6))

function bytes(out: Writer, data: Uint8Array, field: string): void {
  const length = out.bytes(data, field)
  if (length > ROOM6) {
    throw outOfRange(out.path(`${field}.length`), 'small enough for a header', length)
  }
}

/** Writes empty slots up to `count` slots in all, by default as many as a header holds. */
function emptySlots(out: Writer, filled: number, count: number | undefined, size: number): void {
  const most = Math.floor(36 / size)
  if (filled > most) throw outOfRange(out.path(), `at most ${most} slots`, filled)
  out.zeros((out.integer(count ?? most, 'slots', most, filled) - filled) * size)
}

function route(out: Writer, option: Init<'rr' | 'lsrr' | 'ssrr'>): void {
  const record = option.name === 'rr'
  const given = (record ? (option.route ?? []) : option.route)!
  const pointerAt = out.at++
  out.addresses(given, 'route', 4)
  // Recorded addresses lie behind the pointer; those of a source route lie ahead of it.
  const pointer = option.pointer ?? 4 + (record ? 4 * given.length : 0)
  out.data[pointerAt] = out.integer(pointer, 'pointer', 255)
  emptySlots(out, given.length, option.slots ?? option.route?.length, 4)
}

function timestamp(out: Writer, option: Init<'ts'>): void {
  const { flag = 0, overflow = 0, entries = [] } = option
  if (flag !== 0 && flag !== 1 && flag !== 3) throw out.wrong('flag', '0, 1 or 3', flag)
  const size = flag ? 8 : 4
  const start = out.at
  out.at += 2
  out.each(entries, 'entries', (_, { address, time }) => {
    const checked = out.integer(time ?? 0, 'time', 0xffffffff)
    if (flag) out.address(address, 'address', 4)
    else if (address !== undefined) throw out.wrong('address', 'left out with flag 0', address)
    out.put32(checked)
  })
  const stamped = entries.findLastIndex((entry) => entry.time !== undefined) + 1
  out.data[start] = out.integer(option.pointer ?? 5 + size * stamped, 'pointer', 255)
  out.data[start + 1] = (out.integer(overflow, 'overflow', 15) << 4) | flag
  emptySlots(out, entries.length, option.slots ?? option.entries?.length, size)
}

function calipso(out: Writer, option: Init<'calipso'>): void {
  const { data, at } = out
  out.at += 8
  const size = writeBitmap(out, option.compartments ?? [], 'compartments', 61 * 32 - 1, 4)
  out.at = at
  out.u32(option.doi, 'doi')
  out.put8(size / 4)
  out.u8(option.level, 'level')
  out.put16(0)
  out.at += size
  data[at - 1] = 8 + size
  const checksum = fcs16(data.subarray(at - 2, out.at))
  data[at + 6] = checksum
  data[at + 7] = checksum >> 8
}

function security791(out: Writer, option: Init<'sec791'>): void {
  if (!RFC791_LEVELS.has(option.security)) {
    throw out.wrong('security', 'one of the 16 levels of RFC 791', option.security)
  }
  out.put16(option.security)
  out.u16(option.compartments ?? 0, 'compartments')
  out.u16(option.handling ?? 0, 'handling')
  const tcc = out.integer(option.tcc ?? 0, 'tcc', 0xffffff)
  out.put8(tcc >> 16)
  out.put16(tcc)
}

/** Writes what follows an option's type and length. */
function body(out: Writer, option: IpOptionInit): void {
  switch (option.name) {
    case 'ra':
      return out.u16(option.value ?? 0, 'value')
    case 'padn':
      return out.zeros(out.integer(option.length ?? 2, 'length', 257, 2) - 2)
    case 'rr':
    case 'lsrr':
    case 'ssrr':
      return route(out, option)
    case 'ts':
      return timestamp(out, option)
    case 'sec':
      out.u8(option.classification, 'classification')
      return out.items(option.authorities ?? [], 'authorities', (_, flags) => out.u8(flags, ''))
    case 'sec791':
      return security791(out, option)
    case 'esec':
      out.u8(option.format, 'format')
      return option.data === undefined ? undefined : bytes(out, option.data, 'data')
    case 'cipso':
      out.u32(option.doi, 'doi')
      return out.each(option.tags ?? [], 'tags', writeCipsoTag)
    case 'calipso':
      return calipso(out, option)
    case 'sid':
      return out.u16(option.id, 'id')
    case 'mtup':
    case 'mtur':
      return out.u16(option.mtu, 'mtu')
    case 'tr':
      out.u16(option.id, 'id')
      out.u16(option.outboundHops ?? 0, 'outboundHops')
      out.u16(option.returnHops ?? 0xffff, 'returnHops')
      out.address(option.originator, 'originator', 4)
      return
    case 'qs':
      out.put8(
        (out.integer(option.function ?? 0, 'function', 15) << 4) |
          out.integer(option.rate, 'rate', 15),
      )
      out.u8(option.ttl ?? 0, 'ttl')
      return out.put32(out.integer(option.nonce ?? 0, 'nonce', 2 ** 30 - 1) << 2)
    case 'jumbo':
      return out.u32(option.payloadLength, 'payloadLength')
    case 'unknown':
      if (option.data !== undefined) bytes(out, option.data, 'data')
  }
}

function typeOf(out: Writer, option: IpOptionInit, family: Family): number {
  if (option.name === 'unknown') return out.integer(option.type, 'type', 255, 2)
  const types = family === 4 ? TYPES_BY_NAME4 : TYPES_BY_NAME6
  const type = types.get(option.name)
  if (type !== undefined) return type
  const names = [...types.keys(), 'unknown'].join(', ')
  throw out.wrong('name', `an IPv${family} option (${names})`, option.name)
}

/** IPv6 padding up to the next multiple of `unit`, a power of two, plus `offset`. */
function pad6(out: Writer, unit: number, offset = 0): void {
  const length = (offset - out.at) & (unit - 1)
  if (length < 2) return out.zeros(length)
  out.put8(TYPES6.padn)
  out.put8(length - 2)
  out.zeros(length - 2)
}

function writeOption(out: Writer, option: IpOptionInit, family: Family): void {
  const { name } = option
  if (name === 'malformed') return bytes(out, option.bytes, 'bytes')
  const type = typeOf(out, option, family)
  if (type < (family === 4 ? 2 : 1)) return out.put8(type)
  if (family === 6 && name === 'ra') pad6(out, 2)
  if (name === 'jumbo' || name === 'calipso') pad6(out, 4, 2)
  const start = out.at
  out.put16(type << 8)
  body(out, option)
  out.data[start + 1] = family === 4 ? out.limit(start, ROOM4) : out.limit(start, 257) - 2
}

/**
 * Writes a list of options, aligned and padded, where they belong in a packet: behind the fixed
 * IPv4 header, or behind the first two bytes of the hop-by-hop header.
 */
export function writeOptions(out: Writer, options: readonly IpOptionInit[], family: Family): void {
  const start = out.at
  // Not out.each(), whose closure would add to the cost of every packet.
  const count = out.open(options, 'options')
  for (let i = 0, ended = false; i < count; i++) {
    const option = out.enterObject(options, i)
    writeOption(out, option, family)
    if (ended && option.name !== 'eol') throw out.wrong('', 'before the eol', option)
    ended = option.name === 'eol'
  }
  out.close()
  const length = out.at - start
  const room = family === 4 ? ROOM4 : ROOM6
  if (length > room) throw outOfRange('options', `at most ${room} bytes in all`, length)
  if (family === 4) out.pad()
  else if (length) pad6(out, 8)
}
