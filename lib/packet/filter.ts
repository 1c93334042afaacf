// Which packets a list of types selects. kernel/common does the same for live packets.
import type { Family } from './address.js'
import { checkArray, checkInteger, wrongType, wrongValue } from './errors.js'
import { familyOf, hasOptions, PROTOCOL, transportOf, walkOptions } from './header.js'
import type { Transport } from './header.js'
import { isMld } from './membership.js'
import { TYPES4, TYPES6 } from './option-types.js'

export type OptionTypeName =
  'rr' | 'ts' | 'sec' | 'lsrr' | 'ssrr' | 'ra' | 'rsvp' | 'rtcp' | 'igmp' | 'mld'

export interface ResolvedTypes {
  /** Nothing was named: every packet that has options. */
  any: boolean
  rsvp: boolean
  rtcp: boolean
  /** IGMP, or MLD in IPv6, with or without options. */
  membership: boolean
  /** Option types, ascending, each once. */
  numbers: number[]
}

const NUMBERS: Record<Family, Map<string, number[]>> = {
  4: new Map([
    ['rr', [TYPES4.rr]],
    ['ts', [TYPES4.ts]],
    ['sec', [TYPES4.sec, TYPES4.esec, TYPES4.cipso]],
    ['lsrr', [TYPES4.lsrr]],
    ['ssrr', [TYPES4.ssrr]],
    ['ra', [TYPES4.ra]],
    ['rsvp', []],
    ['rtcp', []],
    ['igmp', []],
  ]),
  6: new Map([
    ['ra', [TYPES6.ra]],
    ['rsvp', []],
    ['rtcp', []],
    ['mld', []],
  ]),
}

export function typeNames(family: Family): OptionTypeName[] {
  return [...NUMBERS[family].keys()] as OptionTypeName[]
}

/** Checks a socket's `types` and turns the names into numbers. */
export function resolveTypes(
  types: readonly (OptionTypeName | number)[] | undefined,
  family: Family,
): ResolvedTypes {
  const list = types === undefined ? [] : checkArray(types, 'types')
  const numbers = new Set<number>()
  for (const [i, type] of list.entries()) {
    if (typeof type === 'number') {
      numbers.add(checkInteger(type, `types[${i}]`, 255, 2))
      continue
    }
    const named = NUMBERS[family].get(type)
    if (!named) {
      const names = `one of ${typeNames(family).join(', ')} or a number from 2 to 255`
      const wrong = typeof type === 'string' ? wrongValue : wrongType
      throw wrong(`types[${i}]`, family === 6 ? `${names} with family 6` : names, type)
    }
    for (const number of named) numbers.add(number)
  }
  return {
    any: list.length === 0,
    rsvp: list.includes('rsvp'),
    rtcp: list.includes('rtcp'),
    membership: list.includes('igmp') || list.includes('mld'),
    numbers: [...numbers].sort((a, b) => a - b),
  }
}

/** Whether this is UDP that starts as RTCP does: RTP version 2, packet type 192 to 223. */
export function carriesRtcp(
  data: Uint8Array,
  { protocol, at, fragmentOffset }: Transport,
): boolean {
  if (protocol !== PROTOCOL.udp || fragmentOffset || at + 10 > data.length) return false
  return data[at + 8] >> 6 === 2 && data[at + 9] >= 192 && data[at + 9] <= 223
}

/** Whether this is IGMP, or an ICMPv6 query, report or done message of MLD. */
function carriesMembership(data: Uint8Array, family: Family): boolean {
  if (family === 4) return data[9] === PROTOCOL.igmp
  const { protocol, at, fragmentOffset } = transportOf(data, 6)
  return protocol === PROTOCOL.icmp6 && !fragmentOffset && isMld(data[at])
}

/** Whether a socket of the packet's family with these types would take it. */
export function matchesTypes(data: Uint8Array, types: ResolvedTypes): boolean {
  const family = familyOf(data)
  if (!family) return false
  if (types.membership && carriesMembership(data, family)) return true
  if (!hasOptions(data, family)) return false
  if (types.any) return true
  const present: number[] = []
  walkOptions(data, family, (_, at) => present.push(data[at]), undefined)
  if (present.some((type) => types.numbers.includes(type))) return true
  if (!present.includes(family === 4 ? TYPES4.ra : TYPES6.ra)) return false
  const transport = transportOf(data, family)
  if (transport.protocol === PROTOCOL.rsvp) return types.rsvp
  return types.rtcp && carriesRtcp(data, transport)
}
