// The global Buffer is a getter, which would be called for each packet.
import { Buffer } from 'node:buffer'
import { parseAddress, type Family } from './address.js'
import { writeOptions } from './build-options.js'
import { set16, set32, sum16 } from './bytes.js'
import { decodeOptions } from './decode-options.js'
import { checkBytes, checkFlag, checkInteger, checkObject } from './errors.js'
import { outOfRange, wrongValue } from './errors.js'
import { extensionLength, PROTOCOL } from './header.js'
import type { IpOptionInit } from './option-types.js'
import { icmpSegment, setChecksum, tcpSegment, udpSegment } from './transport.js'
import type { IcmpInit, Segment, TcpInit, UdpInit } from './transport.js'
import { build, type Writer } from './writer.js'

export interface ExtensionHeaderInit {
  /** 43 (routing), 44 (fragment), 51 (AH) or 60 (destination options). */
  type: number
  /** What follows its first two bytes, padded by the caller. */
  data: Uint8Array
}

/** A packet to build. The addresses give the family. A DecodedPacket is valid input. */
export interface PacketInit {
  source: string
  destination: string
  /** Needed unless `udp`, `tcp` or `icmp` is given. */
  protocol?: number
  /** The default is 64. */
  ttl?: number
  tos?: number
  id?: number
  /** IPv4 only. */
  dontFragment?: boolean
  moreFragments?: boolean
  /** In bytes, a multiple of 8. */
  fragmentOffset?: number
  /** IPv6 only. */
  flowLabel?: number
  /** IPv4 options, or IPv6 hop-by-hop options. */
  options?: readonly IpOptionInit[]
  /** IPv6 only. A fragment header is added behind these if one is needed and missing. */
  extensions?: readonly ExtensionHeaderInit[]
  /** One of these three puts its header, with the checksum, in front of `payload`. */
  udp?: UdpInit
  tcp?: TcpInit
  icmp?: IcmpInit
  payload?: Uint8Array
}

function segmentOf(init: PacketInit, payload: Uint8Array, family: Family): Segment | undefined {
  // This first, so that a packet without any of them does not pay for the list below.
  if (init.udp === undefined && init.tcp === undefined && init.icmp === undefined) return undefined
  const given = (['udp', 'tcp', 'icmp'] as const).filter((key) => init[key] !== undefined)
  if (given.length > 1) throw wrongValue('the transport', 'only one of udp, tcp and icmp', given)
  if (init.udp !== undefined) return udpSegment(init.udp, payload)
  if (init.tcp !== undefined) return tcpSegment(init.tcp, payload)
  return icmpSegment(init.icmp!, payload, family === 4 ? PROTOCOL.icmp : PROTOCOL.icmp6)
}

function fragmentOffsetOf({ fragmentOffset = 0 }: PacketInit): number {
  if (checkInteger(fragmentOffset, 'fragmentOffset', 0xfff8) % 8) {
    throw outOfRange('fragmentOffset', 'a multiple of 8', fragmentOffset)
  }
  return fragmentOffset
}

/** Writes the IPv4 header, except for its addresses, length and checksum. */
function header4(out: Writer, init: PacketInit, protocol: number): void {
  if (init.flowLabel) throw wrongValue('flowLabel', 'left out for IPv4', init.flowLabel)
  if (init.extensions?.length) throw wrongValue('extensions', 'left out for IPv4', init.extensions)
  writeOptions(out, init.options ?? [], 4)
  const { data } = out
  const flags =
    (checkFlag(init.dontFragment, 'dontFragment') ? 0x4000 : 0) |
    (checkFlag(init.moreFragments, 'moreFragments') ? 0x2000 : 0)
  data[0] = 0x40 | (out.at >> 2)
  data[1] = checkInteger(init.tos ?? 0, 'tos', 255)
  set16(data, 4, checkInteger(init.id ?? 0, 'id', 0xffff))
  set16(data, 6, flags | (fragmentOffsetOf(init) >> 3))
  data[8] = checkInteger(init.ttl ?? 64, 'ttl', 255)
  data[9] = protocol
}

/** Writes an extension header but for its first byte, and returns its type. */
function extension(out: Writer, init: ExtensionHeaderInit): number {
  const type = out.integer(init.type, 'type', 255)
  const start = out.at
  out.at += 2
  const size = out.bytes(init.data, 'data')
  const units = type === PROTOCOL.fragment ? 0 : (size - 6) / (type === PROTOCOL.ah ? 4 : 8)
  const length = extensionLength(Uint8Array.of(0, units), 0, type)
  if (!length) throw out.wrong('type', '43, 44, 51 or 60', type)
  if (length !== size + 2) {
    const wanted =
      type === PROTOCOL.fragment ? '6' : '2 less than a length that the header can have'
    throw outOfRange(out.path('data.length'), wanted, size)
  }
  out.data[start + 1] = units
  return type
}

/** Writes the extension headers. `link` is the next-header field that awaits the following type. */
function extensionChain(out: Writer, init: PacketInit, protocol: number): void {
  const { data } = out
  let link = 6
  let fragmentAt = 0
  const append = (type: number, at: number): void => {
    data[link] = type
    link = at
    if (type === PROTOCOL.fragment) fragmentAt = at
  }
  out.at = 42
  writeOptions(out, init.options ?? [], 6)
  if (out.at > 42) {
    data[41] = (out.at - 48) / 8
    append(PROTOCOL.hopByHop, 40)
  } else {
    out.at = 40
  }
  out.each(init.extensions ?? [], 'extensions', (_, header) => {
    const { at } = out
    append(extension(out, header), at)
  })
  const position = fragmentOffsetOf(init) | (checkFlag(init.moreFragments, 'moreFragments') ? 1 : 0)
  const id = checkInteger(init.id ?? 0, 'id', 0xffffffff)
  if (!fragmentAt && position) {
    append(PROTOCOL.fragment, out.at)
    out.zeros(8)
  }
  data[link] = protocol
  if (!fragmentAt) return
  if (init.fragmentOffset !== undefined || init.moreFragments !== undefined) {
    set16(data, fragmentAt + 2, position)
  }
  if (init.id !== undefined) set32(data, fragmentAt + 4, id)
}

/** Writes the IPv6 headers, except for the addresses and the length. */
function header6(out: Writer, init: PacketInit, protocol: number): void {
  const tos = checkInteger(init.tos ?? 0, 'tos', 255)
  const flowLabel = checkInteger(init.flowLabel ?? 0, 'flowLabel', 0xfffff)
  set32(out.data, 0, (6 << 28) | (tos << 20) | flowLabel)
  out.data[7] = checkInteger(init.ttl ?? 64, 'ttl', 255)
  extensionChain(out, init, protocol)
}

/** The last address of a source route that has hops left. Transport checksums cover that one. */
function routeEnd(init: PacketInit, header: Uint8Array, family: Family): Uint8Array | undefined {
  if (family === 4) {
    for (const option of decodeOptions(header)) {
      if (option.name !== 'lsrr' && option.name !== 'ssrr') continue
      const last = option.route.at(-1)
      return last && option.pointer <= 4 * option.route.length ? parseAddress(last) : undefined
    }
    return undefined
  }
  const data = init.extensions?.find(({ type }) => type === PROTOCOL.routing)?.data
  if (!data || data.length < 22 || data[1] === 0) return undefined
  // A segment routing header (type 4) lists its hops backwards.
  if (data[0] === 4) return data.subarray(6, 22)
  return data[0] === 0 || data[0] === 2 ? data.subarray(-16) : undefined
}

/** Writes both addresses, and leaves `out` at the end of the fixed header. */
function writeAddresses(out: Writer, init: PacketInit): Family {
  out.at = 8
  const family = out.address(init.source, 'source')
  // The source was written where IPv6 has it. IPv4 has it four bytes later.
  if (family === 4) for (let at = 8; at < 12; at++) out.put8(out.data[at])
  out.address(init.destination, 'destination', family)
  return family
}

const NO_PAYLOAD = new Uint8Array()

function packetOf(out: Writer, init: PacketInit): Buffer {
  const family = writeAddresses(out, init)
  const payload = checkBytes(init.payload ?? NO_PAYLOAD, 'payload')
  const segment = segmentOf(init, payload, family)
  const protocol = checkInteger(init.protocol ?? segment?.protocol, 'protocol', 255)
  if (segment && protocol !== segment.protocol) {
    throw wrongValue('protocol', `${segment.protocol} or left out with this transport`, protocol)
  }

  if (family === 4) header4(out, init, protocol)
  else header6(out, init, protocol)
  const { data: header, at: end } = out
  const body = segment?.bytes ?? payload
  const length = end + body.length
  const most = family === 4 ? 0xffff : 0xffff + 40
  if (length > most) throw outOfRange('the packet', `at most ${most} bytes`, length)
  if (family === 4) {
    set16(header, 2, length)
    out.checksum(0, 10)
  } else {
    set16(header, 4, length - 40)
  }
  if (segment) {
    const [from, to, stop] = family === 4 ? [12, 16, 20] : [8, 24, 40]
    const destination = routeEnd(init, header, family) ?? header.subarray(to, stop)
    setChecksum(segment, sum16(header, from, to, sum16(destination, 0, destination.length)))
  }
  out.bytes(body, 'payload')
  // From Node's pool: memory of its own would nearly double the cost of a small packet.
  return out.finish(Buffer.allocUnsafe(length))
}

/** Builds an IPv4 or IPv6 packet, with its padding, lengths and checksums. */
export function buildPacket(init: PacketInit): Buffer {
  return build(packetOf, checkObject(init, 'packet'))
}
