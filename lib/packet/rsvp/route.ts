// Explicit and recorded routes (RFC 3209, 3473, 3477 and 4875). A subobject starts with its type
// and its whole length; only in an explicit route is the type's top bit the "loose" flag.
import { address4, addressAt, addressSize, type Family } from '../address.js'
import { get16, get32, view } from '../bytes.js'
import type { Writer } from '../writer.js'
import { cTypeOfPair, familyOfPair, type Codec, type Codecs, type Decoded } from './codec.js'
import { readLabel, writeLabel } from './label.js'
import type { RsvpExplicitSubobject, RsvpInput, RsvpRecordedSubobject } from './types.js'

type RouteName = 'explicitRoute' | 'secondaryExplicitRoute' | 'recordRoute' | 'secondaryRecordRoute'

interface SubobjectCodec<T> {
  read: (data: Uint8Array, at: number, length: number) => T | string
  write: (out: Writer, hop: SubobjectInit) => void
}

const IPV4 = 1
const LABEL = 3
const UNNUMBERED = 4
const AS = 32
const LOOSE = 0x80
const UPSTREAM = 0x80

function badLength(type: number, length: number): string {
  return `subobject ${type} has the bad length ${length}`
}

function prefixError(data: Uint8Array, at: number, length: number, family: Family): string {
  const size = addressSize(family)
  if (length !== size + 4) return badLength(cTypeOfPair(family, IPV4), length)
  const bits = data[at + 2 + size]
  return bits > 8 * size ? `prefix length ${bits} is too long for IPv${family}` : ''
}

function readExplicit(
  data: Uint8Array,
  at: number,
  length: number,
): RsvpExplicitSubobject | string {
  const type = data[at] & ~LOOSE
  const loose = data[at] >= LOOSE
  const family = familyOfPair(type, IPV4)
  if (family) {
    return (
      prefixError(data, at, length, family) || {
        name: 'address',
        loose,
        address: addressAt(data, at + 2, family),
        prefixLength: data[at + length - 2],
      }
    )
  }
  if (type === LABEL) {
    const head = { name: 'label', loose, upstream: data[at + 2] >= UPSTREAM } as const
    const label = readLabel(head, data, at + 4, length - 4, data[at + 3])
    if (label) return typeof label === 'string' ? badLength(type, length) : label
  } else if (type === UNNUMBERED) {
    if (length !== 12) return badLength(type, length)
    const routerId = address4(data, at + 4)
    return { name: 'unnumbered', loose, routerId, interfaceId: get32(data, at + 8) }
  } else if (type === AS) {
    if (length !== 4) return badLength(type, length)
    return { name: 'as', loose, asNumber: get16(data, at + 2) }
  }
  return { name: 'unknown', loose, type, data: view(data, at + 2, at + length) }
}

/** It is laid out as an explicit one, with flags where that has reserved bits. */
function readRecorded(
  data: Uint8Array,
  at: number,
  length: number,
): RsvpRecordedSubobject | string {
  const type = data[at]
  const family = familyOfPair(type, IPV4)
  if (family) {
    return (
      prefixError(data, at, length, family) || {
        name: 'address',
        address: addressAt(data, at + 2, family),
        prefixLength: data[at + length - 2],
        flags: data[at + length - 1],
      }
    )
  }
  const flags = data[at + 2]
  if (type === LABEL) {
    const head = { name: 'label', upstream: flags >= UPSTREAM, flags: flags & ~UPSTREAM } as const
    const label = readLabel(head, data, at + 4, length - 4, data[at + 3])
    if (label) return typeof label === 'string' ? badLength(type, length) : label
  } else if (type === UNNUMBERED) {
    if (length !== 12) return badLength(type, length)
    const routerId = address4(data, at + 4)
    return { name: 'unnumbered', flags, routerId, interfaceId: get32(data, at + 8) }
  }
  return { name: 'unknown', type, data: view(data, at + 2, at + length) }
}

function readSubobjects<T>(
  data: Uint8Array,
  start: number,
  end: number,
  read: SubobjectCodec<T>['read'],
): T[] | string {
  const subobjects = []
  for (let at = start; at < end;) {
    const length = data[at + 1]
    if (!length || length % 4 || at + length > end) {
      return `the subobject at byte ${at - start + 4} has the bad length ${length}`
    }
    const subobject = read(data, at, length)
    if (typeof subobject === 'string') return subobject
    subobjects.push(subobject)
    at += length
  }
  return subobjects
}

type SubobjectInit = RsvpInput<RsvpExplicitSubobject | RsvpRecordedSubobject> & {
  loose?: boolean
  flags?: number
}

/** Writes what follows the type and the length, and returns the type. */
function writeContents(out: Writer, hop: SubobjectInit, explicit: boolean): number {
  const flags = explicit ? 0 : (hop.flags ?? 0)
  switch (hop.name) {
    case 'address': {
      const family = out.address(hop.address, 'address')
      const bits = 8 * addressSize(family)
      out.put8(out.integer(hop.prefixLength ?? bits, 'prefixLength', bits))
      out.u8(flags, 'flags')
      return cTypeOfPair(family, IPV4)
    }
    case 'label': {
      out.put8(out.flag(hop.upstream, 'upstream', UPSTREAM) | out.integer(flags, 'flags', 0x7f))
      const cTypeAt = out.at++
      out.data[cTypeAt] = writeLabel(out, hop)
      return LABEL
    }
    case 'unnumbered':
      out.u8(flags, 'flags')
      out.put8(0)
      out.address(hop.routerId, 'routerId', 4)
      out.u32(hop.interfaceId, 'interfaceId')
      return UNNUMBERED
    case 'unknown':
      out.bytes(hop.data, 'data')
      out.pad()
      return out.integer(hop.type, 'type', explicit ? 0x7f : 0xff)
  }
  if (!explicit || hop.name !== 'as') {
    const names = `address, label, unnumbered${explicit ? ', as' : ''} or unknown`
    throw out.wrong('name', names, hop.name)
  }
  out.u16(hop.asNumber, 'asNumber')
  return AS
}

function subobjectWriter(explicit: boolean): (out: Writer, hop: SubobjectInit) => void {
  return (out, hop) => {
    const start = out.at
    out.at += 2
    const loose = explicit ? out.flag(hop.loose, 'loose', LOOSE) : 0
    out.data[start] = loose | writeContents(out, hop, explicit)
    out.data[start + 1] = out.limit(start, 252)
  }
}

const EXPLICIT = { read: readExplicit, write: subobjectWriter(true) }
const RECORDED = { read: readRecorded, write: subobjectWriter(false) }

function route<T>(
  classNum: number,
  own: number,
  subobject: SubobjectCodec<T>,
  make: (subobjects: T[]) => Decoded,
): Codec<RouteName> {
  return {
    classNum,
    read(data, at, size, cType) {
      if (cType !== own) return undefined
      const subobjects = readSubobjects(data, at, at + size, subobject.read)
      return typeof subobjects === 'string' ? subobjects : make(subobjects)
    },
    write(out, { subobjects }) {
      out.each(subobjects, 'subobjects', subobject.write)
      return own
    },
  }
}

export const ROUTE_CODECS: Codecs<RouteName> = {
  explicitRoute: route(20, 1, EXPLICIT, (subobjects) => ({ name: 'explicitRoute', subobjects })),
  recordRoute: route(21, 1, RECORDED, (subobjects) => ({ name: 'recordRoute', subobjects })),
  secondaryExplicitRoute: route(200, 2, EXPLICIT, (subobjects) => ({
    name: 'secondaryExplicitRoute',
    subobjects,
  })),
  secondaryRecordRoute: route(201, 2, RECORDED, (subobjects) => ({
    name: 'secondaryRecordRoute',
    subobjects,
  })),
}
