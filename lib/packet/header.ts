// Single fields of an IP packet. None of these throws, whatever the bytes.
import { addressAt, type Family } from './address.js'
import { get16 } from './bytes.js'

export const enum PROTOCOL {
  hopByHop = 0,
  icmp = 1,
  igmp = 2,
  tcp = 6,
  udp = 17,
  routing = 43,
  fragment = 44,
  rsvp = 46,
  ah = 51,
  icmp6 = 58,
  noNext = 59,
  destinationOptions = 60,
}

/** 0 unless `data` holds the whole fixed header of IPv4 or IPv6. */
export function familyOf(data: Uint8Array): Family | 0 {
  const version = data[0] >> 4
  if (version === 4) return data.length >= 20 ? 4 : 0
  return version === 6 && data.length >= 40 ? 6 : 0
}

export function sourceOf(data: Uint8Array): string {
  const family = familyOf(data)
  return family ? addressAt(data, family === 4 ? 12 : 8, family) : ''
}

export function destinationOf(data: Uint8Array): string {
  const family = familyOf(data)
  return family ? addressAt(data, family === 4 ? 16 : 24, family) : ''
}

export function ttlOf(data: Uint8Array): number {
  const family = familyOf(data)
  return family ? data[family === 4 ? 8 : 7] : 0
}

/** For IPv6, the protocol behind the extension headers. */
export function protocolOf(data: Uint8Array): number {
  const family = familyOf(data)
  if (family === 6) return transportOf(data, 6).protocol
  return family ? data[9] : 0
}

/** The length that the header claims, or 0 where offload or a jumbogram left it out. */
export function claimedLength(data: Uint8Array, family: Family): number {
  if (family === 4) return get16(data, 2)
  const payloadLength = get16(data, 4)
  return payloadLength && payloadLength + 40
}

export function hasOptions(data: Uint8Array, family: Family): boolean {
  return family === 4 ? (data[0] & 15) > 5 : data[6] === PROTOCOL.hopByHop && data.length >= 42
}

/** Where the header says that the options end, which may be past the data. */
export function optionsEnd(data: Uint8Array, family: Family): number {
  return family === 4 ? (data[0] & 15) * 4 : 48 + data[41] * 8
}

/** The size of the option at `at` by its length field, or 0 if that field is not before `end`. */
export function optionLength(data: Uint8Array, at: number, end: number, family: Family): number {
  return at + 1 < end ? data[at + 1] + (family === 4 ? 0 : 2) : 0
}

/**
 * Visits each option, padding included, up to the first end-of-list. An option with an unusable
 * length ends the walk unvisited, as it does in kernel/common. Gives where that one is, or 0.
 * `state` is passed on to `visit`, which spares decodePacket the cost of a closure.
 */
export function walkOptions<State>(
  data: Uint8Array,
  family: Family,
  visit: (data: Uint8Array, at: number, length: number, family: Family, state: State) => void,
  state: State,
): number {
  if (!hasOptions(data, family)) return 0
  const end = Math.min(optionsEnd(data, family), data.length)
  for (let at = family === 4 ? 20 : 42; at < end;) {
    // End-of-list, no-operation and Pad1 have no length field.
    const isOneByte = data[at] < (family === 4 ? 2 : 1)
    const length = isOneByte ? 1 : optionLength(data, at, end, family)
    if (!isOneByte && (length < 2 || at + length > end)) return at
    visit(data, at, length, family, state)
    if (family === 4 && data[at] === 0) break
    at += length
  }
  return 0
}

/** The length of the IPv6 extension header at `at`, or 0 if `type` is not one. */
export function extensionLength(data: Uint8Array, at: number, type: number): number {
  switch (type) {
    case PROTOCOL.hopByHop:
    case PROTOCOL.routing:
    case PROTOCOL.destinationOptions:
      return 8 + data[at + 1] * 8
    case PROTOCOL.ah:
      return 8 + data[at + 1] * 4
    case PROTOCOL.fragment:
      return 8
    default:
      return 0
  }
}

export interface Transport {
  protocol: number
  /** Where it starts, which may be past the data. */
  at: number
  /** In bytes. Past 0, there is no transport header here. */
  fragmentOffset: number
  moreFragments: boolean
  /** Where the IPv6 fragment header is; 0 without one. */
  fragmentAt: number
}

/** Finds the transport layer, as kernel/common/classify.h does. */
export function transportOf(data: Uint8Array, family: Family): Transport {
  if (family === 4) {
    return {
      protocol: data[9],
      at: optionsEnd(data, 4),
      fragmentOffset: (get16(data, 6) & 0x1fff) * 8,
      moreFragments: (data[6] & 0x20) !== 0,
      fragmentAt: 0,
    }
  }
  const found = {
    protocol: data[6],
    at: 40,
    fragmentOffset: 0,
    moreFragments: false,
    fragmentAt: 0,
  }
  while (found.at + 8 <= data.length && !found.fragmentOffset) {
    const length = extensionLength(data, found.at, found.protocol)
    if (!length) break
    if (found.protocol === PROTOCOL.fragment) {
      found.fragmentAt = found.at
      found.fragmentOffset = get16(data, found.at + 2) & 0xfff8
      found.moreFragments ||= (data[found.at + 3] & 1) !== 0
    }
    found.protocol = data[found.at]
    found.at += length
  }
  return found
}
