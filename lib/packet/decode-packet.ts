import { address4, address6, type Family } from './address.js'
import { get16, get32, view } from './bytes.js'
import { optionsOf } from './decode-options.js'
import { checkBytes, PacketError } from './errors.js'
import { claimedLength, extensionLength, familyOf, PROTOCOL, transportOf } from './header.js'
import type { IpOption } from './option-types.js'

/** An IPv6 extension header other than the leading hop-by-hop one. */
export interface ExtensionHeader {
  type: number
  /** What follows its first two bytes, the next header and the length. */
  data: Buffer
}

export interface DecodedPacket {
  family: Family
  source: string
  /** The header's, also where a source route leads further. */
  destination: string
  /** For IPv6, the one behind the extension headers. */
  protocol: number
  /** Time to live, or hop limit. */
  ttl: number
  /** Type of service, or traffic class. */
  tos: number
  /** Of the whole packet, by its header. */
  length: number
  /** Whether the data ended before `length`. */
  truncated: boolean
  /** For IPv6, from the fragment header; 0 without one. */
  id: number
  dontFragment: boolean
  moreFragments: boolean
  /** In bytes. */
  fragmentOffset: number
  flowLabel: number
  options: IpOption[]
  extensions: ExtensionHeader[]
  /** From the transport header on. It shares memory with the packet. */
  payload: Buffer
}

function extensionsOf(data: Uint8Array, end: number): ExtensionHeader[] {
  const extensions = []
  for (let type = data[6], at = 40; at < end;) {
    const length = extensionLength(data, at, type)
    if (at > 40 || type !== PROTOCOL.hopByHop) {
      extensions.push({ type, data: view(data, at + 2, at + length) })
    }
    type = data[at]
    at += length
  }
  return extensions
}

function checkHeader(data: Uint8Array): Family {
  const family = familyOf(checkBytes(data, 'data'))
  if (!family) {
    const version = data[0] >> 4
    throw new PacketError(
      data.length && version !== 4 && version !== 6
        ? `not an IP packet: its version is ${version}`
        : `not an IP packet: ${data.length} bytes are too few for the header`,
    )
  }
  if (family === 4) {
    const header = (data[0] & 15) * 4
    const length = claimedLength(data, 4)
    if (header < 20) throw new PacketError(`bad IPv4 header length ${header}`)
    if (length && length < header) {
      throw new PacketError(`IPv4 length ${length} is less than the header's ${header}`)
    }
  }
  return family
}

/**
 * Reads an IPv4 or IPv6 packet. Bytes past its length are left out, and a packet cut short gives
 * what it has. Throws a PacketError only if there is no usable IP header.
 */
export function decodePacket(data: Uint8Array): DecodedPacket {
  const family = checkHeader(data)
  const length = claimedLength(data, family) || data.length
  const packet = length < data.length ? view(data, 0, length) : data
  const { protocol, at, fragmentOffset, moreFragments, fragmentAt } = transportOf(packet, family)
  return {
    family,
    source: family === 4 ? address4(packet, 12) : address6(packet, 8),
    destination: family === 4 ? address4(packet, 16) : address6(packet, 24),
    protocol,
    ttl: packet[family === 4 ? 8 : 7],
    tos: family === 4 ? packet[1] : (get16(packet, 0) >> 4) & 255,
    length,
    truncated: data.length < length,
    id: family === 4 ? get16(packet, 4) : fragmentAt && get32(packet, fragmentAt + 4),
    dontFragment: family === 4 && (packet[6] & 0x40) !== 0,
    moreFragments,
    fragmentOffset,
    flowLabel: family === 4 ? 0 : get32(packet, 0) & 0xfffff,
    options: optionsOf(packet, family),
    extensions: family === 4 ? [] : extensionsOf(packet, at),
    payload: view(packet, at),
  }
}
