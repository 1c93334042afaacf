// IGMP (RFC 1112, 2236, 3376) and MLD (RFC 2710, 3810). MLDv1 is IGMPv2 and MLDv2 is IGMPv3, with
// longer addresses and other numbers. Times are in milliseconds.
import { addressAt, addressesAt, addressSize, checkAddress, type Family } from './address.js'
import { get16, set16, sum16, view } from './bytes.js'
import { checkBytes, checkObject, outOfRange, PacketError } from './errors.js'
import { PROTOCOL } from './header.js'
import type { Input, OneOf } from './input.js'
import { build, type Writer } from './writer.js'

const RECORD_TYPES = new Map([
  [1, 'isInclude'],
  [2, 'isExclude'],
  [3, 'toInclude'],
  [4, 'toExclude'],
  [5, 'allow'],
  [6, 'block'],
] as const) as Map<number, Exclude<GroupRecord['type'], number>>

/** What an IGMPv3 or MLDv2 report says of one group. */
export interface GroupRecord {
  /** With no sources, `toExclude` joins the group and `toInclude` leaves it. */
  type: 'isInclude' | 'isExclude' | 'toInclude' | 'toExclude' | 'allow' | 'block' | number
  group: string
  sources: string[]
  /** Absent if there is none. */
  auxData?: Buffer
}

interface Query<Version> {
  name: 'query'
  version: Version
  /** All zeros in a general query. */
  group: string
  maxResponseTime: number
}

interface SourceQuery<Version> extends Query<Version> {
  /** Routers that hear it leave their timers alone. */
  suppress: boolean
  robustness: number
  queryInterval: number
  sources: string[]
}

type Igmp = OneOf<
  | { name: 'query'; version: 1; group: string }
  | Query<2>
  | SourceQuery<3>
  | { name: 'report'; version: 1 | 2; group: string }
  | { name: 'report'; version: 3; records: GroupRecord[] }
  | { name: 'leave'; version: 2; group: string }
>

type Mld = OneOf<
  | Query<1>
  | SourceQuery<2>
  | { name: 'report'; version: 1; group: string }
  | { name: 'report'; version: 2; records: GroupRecord[] }
  | { name: 'done'; version: 1; group: string }
>

/** Another use of protocol 2, such as DVMRP. `data` follows the checksum. */
interface OtherIgmp {
  name: 'unknown'
  type: number
  code: number
  data: Buffer
}

export type IgmpMessage = (Igmp | OtherIgmp) & { type: number; checksumValid: boolean }

/** It has `checksumValid` if the decoder was given the packet's addresses. */
export type MldMessage = Mld & { type: number; checksumValid?: boolean }

/** A query's fields have the defaults of the RFCs, and without `group` it is a general one. */
type MessageInit<T> = T extends { name: 'query' }
  ? Input<T, Exclude<keyof SourceQuery<0>, 'name' | 'version'>>
  : Input<T, 'sources' | 'code'>

export type IgmpMessageInit = MessageInit<Igmp | OtherIgmp>
export type MldMessageInit = MessageInit<Mld>

/** The addresses of the IPv6 packet, which MLD's checksum covers. */
export interface MldAddresses {
  source: string
  destination: string
}

interface Layout {
  protocol: string
  query: number
  /** The version that has sources. */
  newest: number
  /** The type of that version's report, which is a list of group records. */
  records: number
  /** The messages that hold just a group, by type. */
  simple: Record<number, { name: Outline['name']; version: number } | undefined>
  groupAt: number
  /** The unit of a query's maximum response code, and how many bits its mantissa has. */
  unit: number
  mantissa: number
}

const IGMP: Layout = {
  protocol: 'IGMP',
  query: 0x11,
  newest: 3,
  records: 0x22,
  simple: {
    0x12: { name: 'report', version: 1 },
    0x16: { name: 'report', version: 2 },
    0x17: { name: 'leave', version: 2 },
  },
  groupAt: 4,
  unit: 100,
  mantissa: 4,
}

const MLD: Layout = {
  protocol: 'MLD',
  query: 130,
  newest: 2,
  records: 143,
  simple: { 131: { name: 'report', version: 1 }, 132: { name: 'done', version: 1 } },
  groupAt: 8,
  unit: 1,
  mantissa: 12,
}

const layoutOf = (family: Family): Layout => (family === 4 ? IGMP : MLD)

const SUPPRESS = 8

/** The names of the other uses of protocol 2, by type. */
export const OTHER_IGMP: ReadonlyMap<number, string> = new Map([
  [0x13, 'DVMRP'],
  [0x1e, 'traceroute response'],
  [0x1f, 'traceroute query'],
  [0x30, 'router advertisement'],
  [0x31, 'router solicitation'],
  [0x32, 'router termination'],
])

/** Whether an ICMPv6 type is one of MLD's. */
export function isMld(type: number): boolean {
  return (type >= 130 && type <= 132) || type === MLD.records
}

/** The time that a code stands for. With its top bit set, it is an exponent and a mantissa. */
function expand(code: number, bits: number): number {
  if (code < 8 << bits) return code
  return ((code & ((1 << bits) - 1)) | (1 << bits)) << (((code >> bits) & 7) + 3)
}

/** The greatest code that stands for no more than `time`. */
function compress(time: number, bits: number): number {
  if (time < 8 << bits) return time
  const exponent = 28 - Math.clz32(time) - bits
  return ((8 | exponent) << bits) | ((time >> (exponent + 3)) & ((1 << bits) - 1))
}

/** What kind of message this is and where its parts lie, without decoding them. */
export interface Outline {
  name: (Igmp | Mld | OtherIgmp)['name']
  /** 0 for an unknown message. */
  version: number
  /** Where the group's address is. In a report with records, that of the first record. */
  groupAt: number
  /** How many records the message claims. Undefined if its kind has none. */
  records: number | undefined
  /** Where its fields end, which may be past the data. Extensions may follow (RFC 9279). */
  end: number
  /** Says which part is truncated. */
  error: string | undefined
}

/** Where the sources end in the group record at `at`, and its auxiliary data starts. */
function sourcesEnd(data: Uint8Array, at: number, family: Family): number {
  return at + 4 + addressSize(family) * (1 + get16(data, at + 2))
}

function recordEnd(data: Uint8Array, at: number, family: Family): number {
  return sourcesEnd(data, at, family) + 4 * (data[at + 1] ?? 0)
}

/**
 * Outlines the message at `start`, or says why even that is impossible. `length` is that of the
 * whole message, which tells a query's version even if a capture cut it short.
 */
export function outlineMembership(
  data: Uint8Array,
  start: number,
  family: Family,
  length: number,
): Outline | string {
  const layout = layoutOf(family)
  const { protocol, newest } = layout
  const type = data[start]
  const size = data.length - start
  if (family === 6 && size && !isMld(type)) return `ICMPv6 type ${type} is not MLD`
  const form = layout.simple[type]
  let name: Outline['name'] = form?.name ?? 'unknown'
  let version = form?.version ?? 0
  let groupAt = start + layout.groupAt
  let end = groupAt + addressSize(family)
  let records, error
  const least = form || type === layout.query ? end - start : type === layout.records ? 8 : 4
  if (size < least) return `${size} bytes are too few for this ${protocol} message`
  if (type === layout.query) {
    name = 'query'
    version = length !== least ? newest : family === 4 && data[start + 1] ? 2 : 1
    if (version === newest) {
      if (length < least + 4) return `no ${protocol} query has ${length} bytes`
      if (size < least + 4) return `the ${protocol} query is truncated`
      end += 4 + get16(data, end + 2) * addressSize(family)
      if (end > data.length) error = `the sources of the ${protocol} query are truncated`
    }
  } else if (type === layout.records) {
    name = 'report'
    version = newest
    records = get16(data, start + 6)
    end = start + 8
    groupAt = end + 4
    for (let i = 1; i <= records && !error; i++) {
      end = recordEnd(data, end, family)
      if (end > data.length)
        error = `record ${i} of ${records} of the ${protocol} report is truncated`
    }
  } else if (!form) {
    end = data.length
  }
  return { name, version, groupAt, records, end, error }
}

/** Of a truncated report, it gives each record whose group is there. */
function readRecords(data: Uint8Array, count: number, family: Family): GroupRecord[] {
  const records = []
  const head = 4 + addressSize(family)
  for (let at = 8; records.length < count && at + head <= data.length;) {
    const auxAt = sourcesEnd(data, at, family)
    const record: GroupRecord = {
      type: RECORD_TYPES.get(data[at]) ?? data[at],
      group: addressAt(data, at + 4, family),
      sources: addressesAt(data, at + head, Math.min(auxAt, data.length), family),
    }
    at = recordEnd(data, at, family)
    if (at > auxAt && at <= data.length) record.auxData = view(data, auxAt, at)
    records.push(record)
  }
  return records
}

function readFields(data: Uint8Array, outline: Outline, family: Family): object {
  const { name, version, groupAt, records, end } = outline
  const { newest, unit, mantissa } = layoutOf(family)
  const type = data[0]
  if (name === 'unknown') return { type, name, code: data[1], data: view(data, 4) }
  if (records !== undefined) {
    return { type, name, version, records: readRecords(data, records, family) }
  }
  const group = addressAt(data, groupAt, family)
  if (name !== 'query' || (family === 4 && version === 1)) return { type, name, version, group }
  const code = family === 4 ? data[1] : get16(data, 4)
  if (version < newest) return { type, name, version, group, maxResponseTime: code * unit }
  const at = groupAt + addressSize(family)
  return {
    type,
    name,
    version,
    group,
    maxResponseTime: expand(code, mantissa) * unit,
    suppress: (data[at] & SUPPRESS) !== 0,
    robustness: data[at] & 7,
    queryInterval: expand(data[at + 1], 4) * 1000,
    sources: addressesAt(data, at + 4, Math.min(end, data.length), family),
  }
}

/** What could be read of a message, and why that is not all of it. */
export interface MembershipReading {
  message?: (Igmp | Mld | OtherIgmp) & { type: number }
  /** How many of the bytes belong to the message. */
  size: number
  error?: string
}

/** Reads as much as there is, and never throws. `length` is as for outlineMembership. */
export function readMembership(
  data: Uint8Array,
  family: Family,
  length: number = data.length,
): MembershipReading {
  const outline = outlineMembership(data, 0, family, length)
  if (typeof outline === 'string') return { size: data.length, error: outline }
  const message = readFields(data, outline, family) as MembershipReading['message']
  const size = Math.min(outline.end, data.length)
  return outline.error ? { message, size, error: outline.error } : { message, size }
}

function decode(payload: Uint8Array, family: Family): unknown {
  const { message, error } = readMembership(checkBytes(payload, 'payload'), family)
  if (error) throw new PacketError(error)
  return message
}

/** The sum of the pseudo header, but for the length. */
function pseudoSum(packet: MldAddresses): number {
  const source = checkAddress(checkObject(packet, 'packet').source, 'packet.source', 6)
  const destination = checkAddress(packet.destination, 'packet.destination', 6)
  return sum16(source, 0, 16, sum16(destination, 0, 16, PROTOCOL.icmp6))
}

/** Reads the payload of an IPv4 packet of protocol 2. Throws a PacketError. */
export function decodeIgmp(payload: Uint8Array): IgmpMessage {
  const message = decode(payload, 4) as IgmpMessage
  message.checksumValid = sum16(payload, 0, payload.length) === 0xffff
  return message
}

/** Reads an ICMPv6 message of MLD; with `packet`, its checksum too. Throws a PacketError. */
export function decodeMld(payload: Uint8Array, packet?: MldAddresses): MldMessage {
  const pseudo = packet === undefined ? undefined : pseudoSum(packet)
  const message = decode(payload, 6) as MldMessage
  if (pseudo !== undefined) {
    message.checksumValid = sum16(payload, 0, payload.length, pseudo + payload.length) === 0xffff
  }
  return message
}

type AnyInit = IgmpMessageInit | MldMessageInit

/** Writes a count of 16 bits at `countAt`, and the sources. */
function writeSources(
  out: Writer,
  sources: readonly string[],
  countAt: number,
  family: Family,
): void {
  out.addresses(sources, 'sources', family)
  set16(out.data, countAt, sources.length)
}

function writeQuery(out: Writer, query: AnyInit & { name: 'query' }, family: Family): void {
  const { query: type, newest, groupAt, unit, mantissa } = layoutOf(family)
  const version = out.integer(query.version, 'version', newest, 1)
  const top = (16 << mantissa) - 1
  let code = 0
  if (family === 6 || version > 1) {
    const most = version === newest ? expand(top, mantissa) : top
    // A code of zero would make an IGMPv2 query one of version 1.
    const least = family === 4 && version === 2 ? unit : 0
    const time = out.integer(query.maxResponseTime ?? 10_000, 'maxResponseTime', most * unit, least)
    code = Math.floor(time / unit)
    if (version === newest) code = compress(code, mantissa)
  }
  out.zeros(groupAt)
  out.data[0] = type
  if (family === 4) out.data[1] = code
  else set16(out.data, 4, code)
  out.address(query.group ?? (family === 4 ? '0.0.0.0' : '::'), 'group', family)
  if (version < newest) {
    if (query.sources?.length)
      throw out.wrong('sources', `left out before version ${newest}`, query.sources)
    return
  }
  const suppress = out.flag(query.suppress, 'suppress', SUPPRESS)
  out.put8(suppress | out.integer(query.robustness ?? 2, 'robustness', 7))
  const interval = out.integer(
    query.queryInterval ?? 125_000,
    'queryInterval',
    expand(255, 4) * 1000,
  )
  out.put8(compress(Math.floor(interval / 1000), 4))
  out.put16(0)
  writeSources(out, query.sources ?? [], out.at - 2, family)
}

function writeRecord(out: Writer, record: Input<GroupRecord, 'sources'>, family: Family): void {
  const start = out.at
  out.put32(out.named(record.type, 'type', RECORD_TYPES, 255) << 24)
  out.address(record.group, 'group', family)
  writeSources(out, record.sources ?? [], start + 2, family)
  if (record.auxData === undefined) return
  const size = out.bytes(record.auxData, 'auxData')
  if (size > 1020) throw outOfRange(out.path('auxData'), 'at most 1020 bytes', size)
  out.pad()
  out.data[start + 1] = Math.ceil(size / 4)
}

function writeMessage(out: Writer, init: AnyInit, family: Family): void {
  const { newest, records, simple, groupAt } = layoutOf(family)
  if (init.name === 'query') return writeQuery(out, init, family)
  if (init.name === 'unknown' && family === 4) {
    out.u8(init.type, 'type')
    out.u8(init.code ?? 0, 'code')
    out.put16(0)
    out.bytes(init.data, 'data')
    return
  }
  const forms = Object.entries(simple).flatMap(([type, form]) =>
    form?.name === init.name ? { type: Number(type), version: form.version } : [],
  )
  if (init.name === 'unknown' || !forms.length) {
    const names = family === 4 ? 'query, report, leave or unknown' : 'query, report or done'
    throw out.wrong('name', names, init.name)
  }
  const most = init.name === 'report' ? newest : forms[0].version
  const version = out.integer(init.version, 'version', most, forms[0].version)
  const form = forms.find((form) => form.version === version)
  out.zeros(form ? groupAt : 8)
  out.data[0] = form?.type ?? records
  if (form) {
    out.address(init.group, 'group', family)
  } else {
    out.each(init.records!, 'records', (_, record) => writeRecord(out, record, family))
    set16(out.data, 6, init.records!.length)
  }
}

function buildMessage(init: AnyInit, family: Family, pseudo: number): Buffer {
  return build((out) => {
    writeMessage(out, init, family)
    const length = out.limit(0, 0xffff, 'the message')
    set16(out.data, 2, sum16(out.data, 0, length, pseudo && pseudo + length) ^ 0xffff)
    return out.finish()
  }, undefined)
}

/** Builds an IGMP message with its checksum. Times are rounded down to what it can hold. */
export function buildIgmp(message: IgmpMessageInit): Buffer {
  return buildMessage(checkObject(message, 'message'), 4, 0)
}

/** As buildIgmp. The checksum is for a packet with these addresses. */
export function buildMld(message: MldMessageInit, packet: MldAddresses): Buffer {
  return buildMessage(checkObject(message, 'message'), 6, pseudoSum(packet))
}
