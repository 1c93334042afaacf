// What a packet carries, as text: a few words for its line, and more lines for -v.
import type { Family } from '../../packet/address.js'
import { get16, sum16 } from '../../packet/bytes.js'
import { carriesRtcp } from '../../packet/filter.js'
import { PROTOCOL, type Transport } from '../../packet/header.js'
import type { IpOption } from '../../packet/option-types.js'
import { isMld, readMembership } from '../../packet/membership.js'
import { readRsvp } from '../../packet/rsvp/framing.js'
import { rsvpObjectAt } from '../../packet/rsvp/object.js'
import { phrase, phrases, type Phrase, type Printer } from '../printer.js'
import { bytesText } from '../text.js'
import { membershipDetails, printMembership } from './membership.js'
import { rsvpDetails, rsvpSummary } from './rsvp.js'
import { readRtcp, rtcpDetails, rtcpSummary, type RtcpReading } from './rtcp.js'

/** A packet and the parts of it that several of the describing functions need. */
export interface Dissection {
  data: Uint8Array
  family: Family
  /** As its header claims. */
  length: number
  options: IpOption[]
  transport: Transport
}

const PROTOCOLS = new Map([
  [0, 'hop-by-hop header'],
  [1, 'ICMP'],
  [2, 'IGMP'],
  [4, 'IP in IP'],
  [6, 'TCP'],
  [17, 'UDP'],
  [41, 'IPv6 in IP'],
  [43, 'routing header'],
  [44, 'fragment header'],
  [46, 'RSVP'],
  [47, 'GRE'],
  [50, 'ESP'],
  [51, 'AH'],
  [58, 'ICMPv6'],
  [59, 'no next header'],
  [60, 'destination options'],
  [89, 'OSPF'],
  [103, 'PIM'],
  [112, 'VRRP'],
  [113, 'PGM'],
  [132, 'SCTP'],
])

const ICMP_TYPES = new Map([
  [0, 'ICMP echo reply'],
  [3, 'ICMP unreachable'],
  [5, 'ICMP redirect'],
  [8, 'ICMP echo request'],
  [11, 'ICMP time exceeded'],
  [12, 'ICMP parameter problem'],
  [13, 'ICMP timestamp request'],
  [14, 'ICMP timestamp reply'],
])

const ICMP6_TYPES = new Map([
  [1, 'ICMPv6 unreachable'],
  [2, 'ICMPv6 packet too big'],
  [3, 'ICMPv6 time exceeded'],
  [4, 'ICMPv6 parameter problem'],
  [128, 'ICMPv6 echo request'],
  [129, 'ICMPv6 echo reply'],
  [151, 'ICMPv6 multicast router advertisement'],
  [152, 'ICMPv6 multicast router solicitation'],
  [153, 'ICMPv6 multicast router termination'],
])

const protocolName = phrases((protocol) => PROTOCOLS.get(protocol) ?? `protocol ${protocol}`)
const icmpName = phrases((type) => ICMP_TYPES.get(type) ?? `ICMP type ${type}`)
const icmp6Name = phrases((type) => ICMP6_TYPES.get(type) ?? `ICMPv6 type ${type}`)
const tcpFlags = phrases(
  (flags) => ` [${[...'FSRP.UEW'].filter((_, bit) => flags & (1 << bit)).join('') || 'none'}]`,
)
const [CODE, ID, SEQUENCE, FROM, TO] = [', code ', ', id ', ', seq ', ' ', ' > '].map(phrase)

/** Without a router alert, two bytes are too little to call a datagram RTCP. */
function isRtcp({ data, options, transport }: Dissection): boolean {
  return carriesRtcp(data, transport) && options.some((option) => option.name === 'ra')
}

function isMembership({ data, family, transport: { protocol, at } }: Dissection): boolean {
  return family === 4 ? protocol === PROTOCOL.igmp : protocol === PROTOCOL.icmp6 && isMld(data[at])
}

/** Undefined unless the message is whole. MLD's checksum also covers the IPv6 pseudo header. */
function membershipChecksumValid({
  data,
  family,
  length,
  transport,
}: Dissection): boolean | undefined {
  if (data.length !== length || transport.moreFragments) return undefined
  const pseudo = family === 4 ? 0 : sum16(data, 8, 40, PROTOCOL.icmp6 + length - transport.at)
  return sum16(data, transport.at, length, pseudo) === 0xffff
}

function rtcpOf({ data, length, transport: { at, moreFragments } }: Dissection): RtcpReading {
  const claimed = get16(data, at + 4)
  const isUsable = claimed > 8 && (moreFragments || claimed <= length - at)
  return readRtcp(
    data.subarray(at + 8),
    (isUsable ? claimed : Math.max(length, data.length) - at) - 8,
  )
}

function printField(out: Printer, name: Phrase, value: number): void {
  out.put(name)
  out.decimal(value)
}

function printIcmp(out: Printer, data: Uint8Array, at: number, isIcmp6: boolean): void {
  const type = data[at]
  out.put(isIcmp6 ? icmp6Name(type) : icmpName(type))
  if (at + 8 > data.length) return
  const isEcho = isIcmp6 ? type === 128 || type === 129 : type === 0 || type === 8
  if (!isEcho) return printField(out, CODE, data[at + 1])
  printField(out, ID, get16(data, at + 4))
  printField(out, SEQUENCE, get16(data, at + 6))
}

function printPorts(out: Printer, data: Uint8Array, at: number, protocol: number): void {
  out.put(protocolName(protocol))
  if (at + 4 > data.length) return
  printField(out, FROM, get16(data, at))
  printField(out, TO, get16(data, at + 2))
}

export function printSummary(out: Printer, packet: Dissection): void {
  const { data, family } = packet
  const { protocol, at, fragmentOffset } = packet.transport
  if (fragmentOffset || at >= data.length) return out.put(protocolName(protocol))
  if (isMembership(packet)) return printMembership(out, data, at, family, packet.length - at)
  switch (protocol) {
    case PROTOCOL.rsvp:
      return out.put(rsvpSummary(data, at))
    case PROTOCOL.icmp:
    case PROTOCOL.icmp6:
      return printIcmp(out, data, at, protocol === PROTOCOL.icmp6)
    case PROTOCOL.udp:
      printPorts(out, data, at, protocol)
      if (isRtcp(packet)) out.text(`, ${rtcpSummary(rtcpOf(packet), data[at + 9])}`)
      return
    case PROTOCOL.tcp:
      printPorts(out, data, at, protocol)
      if (at + 14 <= data.length) out.put(tcpFlags(data[at + 13]))
      return
    default:
      return out.put(protocolName(protocol))
  }
}

/** What -v adds. */
export interface Details {
  lines: string[]
  /** The field of JSON, and its value. */
  typed?: ['rsvp' | 'rtcp' | 'igmp' | 'mld', object]
}

/** Adds a line if the packet goes on behind a message of `length` bytes. */
function withRest(lines: string[], { data, transport }: Dissection, length: number): string[] {
  const end = transport.at + length
  if (end < data.length) lines.push(`behind the message: ${bytesText(data.subarray(end))}`)
  return lines
}

function membership(packet: Dissection, typed: boolean): Details {
  const { data, family, length, transport } = packet
  const reading = readMembership(data.subarray(transport.at), family, length - transport.at)
  const name = family === 4 ? 'igmp' : 'mld'
  const checksumValid = membershipChecksumValid(packet)
  const lines = withRest(membershipDetails(reading), packet, reading.size)
  if (checksumValid === false) lines.unshift(`bad ${name.toUpperCase()} checksum`)
  return {
    lines,
    typed: typed ? [name, { ...reading.message, checksumValid, error: reading.error }] : undefined,
  }
}

/** The result's `typed` may be left out unless `typed` asks for it. */
export function payloadDetails(packet: Dissection, typed: boolean): Details {
  const { data } = packet
  const { protocol, at, fragmentOffset } = packet.transport
  if (fragmentOffset || at >= data.length) return { lines: [] }
  if (isMembership(packet)) return membership(packet, typed)
  if (protocol === PROTOCOL.rsvp) {
    const message = readRsvp(data.subarray(at), rsvpObjectAt)
    if (typeof message === 'string')
      return { lines: [message], typed: ['rsvp', { error: message }] }
    return {
      lines: withRest(rsvpDetails(message), packet, message.length),
      typed: ['rsvp', message],
    }
  }
  if (!isRtcp(packet)) return { lines: [] }
  const packets = rtcpOf(packet)
  return { lines: rtcpDetails(packets), typed: ['rtcp', packets] }
}
