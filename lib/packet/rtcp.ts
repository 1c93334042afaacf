// RTCP compound packets (RFC 3550).
import { get16, get24, get32, view } from './bytes.js'
import { checkBytes, PacketError } from './errors.js'

/** What a receiver says of one source. */
export interface RtcpReport {
  ssrc: number
  /** In 256ths, since the last report. */
  fractionLost: number
  /** In all; negative if there were duplicates. */
  packetsLost: number
  highestSequence: number
  jitter: number
  lastSenderReport: number
  /** In 65,536ths of a second. */
  delaySinceLastSenderReport: number
}

export interface RtcpSenderReport {
  type: number
  name: 'sr'
  ssrc: number
  ntpSeconds: number
  ntpFraction: number
  rtpTime: number
  packets: number
  octets: number
  reports: RtcpReport[]
  /** What a profile has put behind the reports. Absent if there is nothing. */
  extension?: Buffer
}

export interface RtcpReceiverReport {
  type: number
  name: 'rr'
  ssrc: number
  reports: RtcpReport[]
  /** As in a sender report. */
  extension?: Buffer
}

export interface RtcpSourceDescription {
  type: number
  name: 'sdes'
  /** An item of type 1 is the CNAME. The bytes are the sender's: escape them before showing them. */
  chunks: { ssrc: number; items: { type: number; data: Buffer }[] }[]
}

export interface RtcpGoodbye {
  type: number
  name: 'bye'
  sources: number[]
  reason: Buffer
}

export interface RtcpOther {
  type: number
  name: 'other'
  /** The five bits that are a count, a subtype or a format, by the type. */
  count: number
  /** What follows the four bytes of the header. */
  data: Buffer
}

export type RtcpPacket =
  RtcpSenderReport | RtcpReceiverReport | RtcpSourceDescription | RtcpGoodbye | RtcpOther

function need(body: Uint8Array, length: number, what: string): void {
  if (length > body.length) throw new PacketError(`the RTCP ${what} is too short for its contents`)
}

function reports(body: Uint8Array, start: number, count: number): RtcpReport[] {
  need(body, start + 24 * count, 'report')
  return Array.from({ length: count }, (_, i) => {
    const at = start + 24 * i
    return {
      ssrc: get32(body, at),
      fractionLost: body[at + 4],
      packetsLost: (get24(body, at + 5) << 8) >> 8,
      highestSequence: get32(body, at + 8),
      jitter: get32(body, at + 12),
      lastSenderReport: get32(body, at + 16),
      delaySinceLastSenderReport: get32(body, at + 20),
    }
  })
}

function extension(body: Uint8Array, at: number): { extension?: Buffer } {
  return at < body.length ? { extension: view(body, at) } : {}
}

function chunks(body: Uint8Array, count: number): RtcpSourceDescription['chunks'] {
  let at = 0
  return Array.from({ length: count }, () => {
    need(body, at + 4, 'source description')
    const ssrc = get32(body, at)
    const items = []
    for (at += 4; at < body.length && body[at] !== 0; at += 2 + body[at + 1]) {
      need(body, at + 2 + (body[at + 1] ?? 0), 'source description')
      items.push({ type: body[at], data: view(body, at + 2, at + 2 + body[at + 1]) })
    }
    // The zero that ends the items, and padding up to a word.
    at = (at + 4) & ~3
    return { ssrc, items }
  })
}

function goodbye(type: number, body: Uint8Array, count: number): RtcpGoodbye {
  const at = 4 * count
  const end = at < body.length ? at + 1 + body[at] : at
  need(body, end, 'goodbye')
  const sources = Array.from({ length: count }, (_, i) => get32(body, 4 * i))
  return { type, name: 'bye', sources, reason: view(body, at + 1, end) }
}

function decodeOne(type: number, count: number, body: Buffer): RtcpPacket {
  switch (type) {
    case 200:
      return {
        type,
        name: 'sr',
        ssrc: get32(body, 0),
        ntpSeconds: get32(body, 4),
        ntpFraction: get32(body, 8),
        rtpTime: get32(body, 12),
        packets: get32(body, 16),
        octets: get32(body, 20),
        reports: reports(body, 24, count),
        ...extension(body, 24 + 24 * count),
      }
    case 201:
      return {
        type,
        name: 'rr',
        ssrc: get32(body, 0),
        reports: reports(body, 4, count),
        ...extension(body, 4 + 24 * count),
      }
    case 202:
      return { type, name: 'sdes', chunks: chunks(body, count) }
    case 203:
      return goodbye(type, body, count)
    default:
      return { type, name: 'other', count, data: body }
  }
}

/** Why the packet at `at` does not belong to a compound of `length` bytes, if it does not. */
function framingError(data: Uint8Array, at: number, length: number): string {
  if (data[at] >> 6 !== 2) return `RTCP version ${data[at] >> 6} is not 2`
  if (at + 4 + 4 * get16(data, at + 2) > length) return `the RTCP packet at byte ${at} is truncated`
  // The index that follows SRTCP's ciphertext starts like a packet of this reserved type.
  return at && get16(data, at) === 0x8000 ? 'RTCP has no type 0' : ''
}

/**
 * Checks that the packets' lengths add up to the datagram's (RFC 3550, A.2). Only this tells RTCP
 * from SRTCP, whose first header is in the clear. A packet is confirmed when another header or the
 * datagram's end follows it. Returns where the confirmed packets end: before `length`, if the
 * capture was cut short.
 */
function checkCompound(data: Uint8Array, length: number): number {
  const cut = data.length < length
  let error = cut && length % 4 ? `${length} bytes are no whole words of RTCP` : ''
  let last = 0
  let at = 0
  while (!error && at < length && (!cut || at + 4 <= data.length)) {
    error = framingError(data, at, length)
    last = at
    at += 4 + 4 * get16(data, at + 2)
  }
  if (!error) return cut ? last : length
  throw new PacketError(last || cut ? `${error}; it may be encrypted (SRTCP)` : error)
}

/**
 * As decodeRtcp, but the packets before one with bad contents are given before the error. `length`
 * is that of the whole compound, of which a capture may hold less.
 */
export function* rtcpPackets(data: Uint8Array, length = data.length): Generator<RtcpPacket> {
  const checked = checkCompound(data, length)
  for (let at = 0; at < length;) {
    if (at === checked) throw new PacketError(`the RTCP packet at byte ${at} is truncated`)
    const end = at + 4 + 4 * get16(data, at + 2)
    const padding = data[at] & 0x20 ? data[end - 1] : 0
    if (padding > end - at - 4) {
      throw new PacketError(`the RTCP packet at byte ${at} has more padding than bytes`)
    }
    yield decodeOne(data[at + 1], data[at] & 31, view(data, at + 4, end - padding))
    at = end
  }
}

/** Reads the packets of one compound, which is the data of a UDP datagram. Throws a PacketError. */
export function decodeRtcp(data: Uint8Array): RtcpPacket[] {
  return [...rtcpPackets(checkBytes(data, 'data'))]
}
