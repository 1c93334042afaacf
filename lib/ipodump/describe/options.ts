// Options as text.
import type { Family } from '../../packet/address.js'
import { TYPES4, TYPES6 } from '../../packet/option-types.js'
import type { CipsoTag, IpOption, RouteOption, SecurityOption } from '../../packet/option-types.js'
import type { TimestampOption } from '../../packet/option-types.js'
import { phrase, type Phrase, type Printer } from '../printer.js'
import { hexNumber, hexOf, type Palette } from '../text.js'
import { hopByHopSummary, ioamDetails } from './hop-by-hop.js'

const ROUTE_LABELS = { rr: 'RR', lsrr: 'LSRR', ssrr: 'SSRR' }
const TIMESTAMP_FLAGS = { 0: 'tsonly', 1: 'tsandaddr', 3: 'tsprespec' }
const ALERTS6 = ['MLD', 'RSVP', 'active networks']

const CLASSIFICATIONS = new Map([
  [0x3d, 'top secret'],
  [0x5a, 'secret'],
  [0x96, 'confidential'],
  [0xab, 'unclassified'],
])
const AUTHORITIES = ['GENSER', 'SIOP-ESI', 'SCI', 'NSA', 'DOE']

const RFC791_LEVELS = new Map([
  [0x0000, 'unclassified'],
  [0xf135, 'confidential'],
  [0x789a, 'EFTO'],
  [0xbc4d, 'MMMM'],
  [0x5e26, 'PROG'],
  [0xaf13, 'restricted'],
  [0xd788, 'secret'],
  [0x6bc5, 'top secret'],
])

/** How many slots of `size` bytes lie before the pointer. */
function slotsUsed(pointer: number, first: number, size: number, slots: number): number {
  return Math.min(slots, Math.max(0, Math.ceil((pointer - first) / size)))
}

function withError(text: string, error: string | undefined, paint: Palette): string {
  return error ? `${text}; ${paint.fault(error)}` : text
}

/** Recorded addresses and the room that is left; in a source route, a star marks the next hop. */
function route({ name, route, pointer }: RouteOption): string {
  const used = slotsUsed(pointer, 4, 4, route.length)
  const shown = name === 'rr' ? used : route.length
  let text = ''
  for (let i = 0; i < shown; i++) {
    if (i) text += ' '
    text += i === used ? `*${route[i]}` : route[i]
  }
  if (used < shown) return text
  const rest = name !== 'rr' ? 'done' : used < route.length ? `${route.length - used} free` : 'full'
  return text ? `${text}; ${rest}` : rest
}

function timestamp({ flag, entries, pointer, overflow }: TimestampOption): string {
  const used = slotsUsed(pointer, 5, flag ? 8 : 4, entries.length)
  let text = TIMESTAMP_FLAGS[flag]
  for (let i = 0; i < used; i++) {
    const { address, time } = entries[i]
    // The top bit marks a time that is not milliseconds since midnight UTC.
    const shown = time >>> 31 ? hexNumber(time, 8) : time
    text += address ? ` ${address}@${shown}` : ` ${shown}`
  }
  if (used === entries.length) text += '; full'
  else if (flag !== 3) text += `; ${entries.length - used} free`
  else
    for (let i = used; i < entries.length; i++) text += (i > used ? ' ' : ' *') + entries[i].address
  return overflow ? `${text}; overflow ${overflow}` : text
}

function security({ classification, authorities }: SecurityOption): string {
  const level = CLASSIFICATIONS.get(classification) ?? hexNumber(classification, 2)
  const names = AUTHORITIES.filter((_, bit) => authorities[0] & (0x80 >> bit))
  // The lowest bit of each byte only says that another follows.
  if (authorities.some((flags, i) => flags & (i ? 0xfe : 0x06))) {
    names.push(`0x${hexOf(Uint8Array.from(authorities))}`)
  }
  return names.length ? `${level}; ${names.join(' ')}` : level
}

function labelOf(type: number, family: Family): string {
  const known = Object.entries(family === 4 ? TYPES4 : TYPES6).find(([, number]) => number === type)
  return known ? known[0].toUpperCase() : `option ${type}`
}

/** The label of a less common option, and what stands in its brackets. */
function rare(option: IpOption): [string, string] {
  switch (option.name) {
    case 'sec':
      return ['SEC', security(option)]
    case 'sec791':
      return [
        'SEC',
        `${RFC791_LEVELS.get(option.security) ?? hexNumber(option.security, 4)}; ` +
          `compartments ${option.compartments}; handling ${hexNumber(option.handling, 4)}; ` +
          `tcc ${hexNumber(option.tcc, 6)}`,
      ]
    case 'esec':
      return [
        'ESEC',
        `format ${option.format}${option.data.length ? '; ' : ''}${hexOf(option.data)}`,
      ]
    case 'cipso': {
      const level = option.tags.find((tag) => tag.level !== undefined)?.level
      return ['CIPSO', `doi ${option.doi}${level === undefined ? '' : `; level ${level}`}`]
    }
    case 'calipso':
      return ['CALIPSO', `doi ${option.doi}; level ${option.level}`]
    case 'sid':
      return ['SID', `${option.id}`]
    case 'mtup':
    case 'mtur':
      return [option.name.toUpperCase(), `${option.mtu}`]
    case 'tr':
      return [
        'TR',
        `id ${option.id}; out ${option.outboundHops}; back ${option.returnHops}; ` +
          `from ${option.originator}`,
      ]
    case 'qs': {
      const kind = { 0: 'request', 8: 'report' }[option.function] ?? `function ${option.function}`
      const rate = option.rate && 40 * 2 ** option.rate
      return ['QS', `${kind}; ${rate} kbit/s; ttl ${option.ttl}; nonce ${option.nonce}`]
    }
    case 'jumbo':
      return ['Jumbo', `${option.payloadLength}`]
    default:
      if (option.name !== 'unknown') return [`option ${option.type}`, '']
      return option.decoded
        ? hopByHopSummary(option.decoded)
        : [`option ${option.type}`, hexOf(option.data)]
  }
}

function describe(option: IpOption, family: Family, paint: Palette): string {
  switch (option.name) {
    case 'eol':
      return paint.faint('EOL')
    case 'nop':
      return paint.faint('NOP')
    case 'pad1':
      return paint.faint('Pad1')
    case 'padn':
      return paint.faint(`PadN(${option.length})`)
    case 'ra': {
      const use = family === 6 && ALERTS6[option.value]
      return `${paint.option('RA')}(${use ? `${option.value} ${use}` : option.value})`
    }
    case 'rr':
    case 'lsrr':
    case 'ssrr': {
      const label = paint.option(ROUTE_LABELS[option.name])
      return `${label}(${withError(route(option), option.error, paint)})`
    }
    case 'ts':
      return `${paint.option('TS')}(${withError(timestamp(option), option.error, paint)})`
    case 'malformed':
      return paint.fault(`${labelOf(option.type, family)}(malformed: ${option.error})`)
    default: {
      const [label, fields] = rare(option)
      return `${paint.option(label)}(${fields})`
    }
  }
}

/** Prints options in one palette. Most packets carry router alert or PadN, so their texts are cached. */
export function optionPrinter(
  family: Family,
  paint: Palette,
): (out: Printer, option: IpOption) => void {
  const alerts: Phrase[] = []
  const paddings: Phrase[] = []
  const once = (made: Phrase[], index: number, option: IpOption): Phrase =>
    (made[index] ??= phrase(describe(option, family, paint)))
  return (out, option) => {
    if (option.name === 'ra' && option.value < ALERTS6.length) {
      out.put(once(alerts, option.value, option))
    } else if (option.name === 'padn') {
      out.put(once(paddings, option.length, option))
    } else {
      out.text(describe(option, family, paint))
    }
  }
}

function cipsoTag({ type, level, categories, ranges, data }: CipsoTag): string {
  if (data) return `CIPSO tag ${type}: ${hexOf(data) || 'empty'}`
  const kind = type === 1 ? 'bitmap' : ranges ? 'ranges' : 'enumerated'
  const list = ranges?.map(({ high, low }) => `${low}-${high}`) ?? categories
  return `CIPSO tag ${type} (${kind}): level ${level}, categories ${list?.join(',') || 'none'}`
}

/** The lines that -v adds for an option. */
export function optionDetails(option: IpOption): string[] {
  if (option.name === 'cipso') return option.tags.map(cipsoTag)
  if (option.name === 'calipso') {
    const compartments = option.compartments.join(',') || 'none'
    return [`CALIPSO compartments ${compartments}, checksum ${hexNumber(option.checksum, 4)}`]
  }
  if (option.name === 'unknown' && option.decoded) {
    if (option.decoded.name === 'ioam') return ioamDetails(option.decoded)
    if (option.decoded.name === 'malformed') return [`malformed option: ${hexOf(option.data)}`]
  }
  return option.name === 'malformed' ? [`malformed option: ${hexOf(option.bytes)}`] : []
}
