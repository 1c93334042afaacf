// A packet as the text or the JSON that ipodump prints, with the final newline.
import type { CapturedPacket } from '../capture/frame.js'
import { get16, get32, sum16 } from '../packet/bytes.js'
import { optionsOf } from '../packet/decode-options.js'
import {
  claimedLength,
  destinationOf,
  hasOptions,
  optionsEnd,
  sourceOf,
  transportOf,
  ttlOf,
} from '../packet/header.js'
import type { IpOption } from '../packet/option-types.js'
import { optionDetails, optionPrinter } from './describe/options.js'
import { payloadDetails, printSummary, type Dissection } from './describe/payload.js'
import { phrase, Printer } from './printer.js'
import {
  COLOURS,
  hexDump,
  hexOf,
  jsonText,
  palette,
  printable,
  RESET,
  type Palette,
} from './text.js'
import { isoTime, printClockTime } from './time.js'

export interface Style {
  json: boolean
  verbose: boolean
  showInterface: boolean
  hex: boolean
  /** The most bytes that `hex` shows. */
  snaplen: number
  colour: boolean
}

export type Formatter = (packet: CapturedPacket, out: Printer) => void

function dissect(data: Uint8Array): Dissection {
  const family = data[0] >> 4 === 4 ? 4 : 6
  const options = optionsOf(data, family)
  let length = claimedLength(data, family)
  if (!length) {
    const jumbo = options.find((option) => option.name === 'jumbo')
    length = jumbo ? 40 + jumbo.payloadLength : data.length
  }
  return { data, family, length, options, transport: transportOf(data, family) }
}

/** The lines of -v: the header's, and then the payload's. */
function details({ data, family, options }: Dissection, payload: string[]): string[] {
  const end = family === 4 ? optionsEnd(data, family) : Infinity
  // A checksum of zero is one that was left to the hardware.
  const bad = end <= data.length && get16(data, 10) !== 0 && sum16(data, 0, end) !== 0xffff
  const lines = bad ? ['bad IP header checksum'] : []
  for (const option of options) lines.push(...optionDetails(option))
  return lines.length ? lines.concat(payload) : payload
}

function place({ ifindex, interfaceName }: CapturedPacket): string {
  if (interfaceName === undefined) return ifindex ? `ifindex ${ifindex}` : 'ifindex ?'
  const name = printable(interfaceName)
  return ifindex ? `ifindex ${ifindex} (${name})` : `(${name})`
}

function fragmentNote({ data, family, transport }: Dissection): string {
  const id = family === 4 ? get16(data, 4) : get32(data, transport.fragmentAt + 4)
  const more = transport.moreFragments ? '+' : ''
  return `, fragment ${id} at ${transport.fragmentOffset}${more}`
}

function lengthNote({ data, family, length }: Dissection, paint: Palette): string {
  if (data.length < length) return ` (${data.length} captured)`
  if (data.length > length || (hasOptions(data, family) && optionsEnd(data, family) > length)) {
    return ` ${paint.fault('(less than the header)')}`
  }
  return ''
}

const [TTL, LENGTH, OPTIONS, COMMA, LAST_OPTION, END] = [
  ', ttl ',
  ', length ',
  ', options [',
  ', ',
  ']\n',
  '\n',
].map(phrase)

function textFormatter(style: Style): Formatter {
  const paint = palette(style.colour)
  const print4 = optionPrinter(4, paint)
  const print6 = optionPrinter(6, paint)
  const { colour } = style
  const [address, message, reset] = colour
    ? [COLOURS.address, COLOURS.message, RESET]
    : ['', '', '']
  const [ip4, ip6, arrow, colon] = [
    ` IP ${address}`,
    ` IP6 ${address}`,
    `${reset} > ${address}`,
    `${reset}: ${message}`,
  ].map(phrase)
  return (captured, out) => {
    const packet = dissect(captured.data)
    const { data, family, options, transport } = packet
    const printOption = family === 4 ? print4 : print6
    if (colour) out.text(COLOURS.faint)
    printClockTime(out, captured.seconds, captured.nanoseconds)
    if (colour) out.text(RESET)
    if (style.showInterface) out.text(` ${place(captured)}`)
    const { direction = 'transit' } = captured
    if (direction !== 'transit') out.text(` ${direction}`)
    out.put(family === 4 ? ip4 : ip6)
    out.address(data, family === 4 ? 12 : 8, family)
    out.put(arrow)
    out.address(data, family === 4 ? 16 : 24, family)
    out.put(colon)
    printSummary(out, packet)
    if (colour) out.text(RESET)
    if (transport.fragmentOffset || transport.moreFragments) out.text(fragmentNote(packet))
    out.put(TTL)
    out.decimal(data[family === 4 ? 8 : 7])
    out.put(LENGTH)
    out.decimal(packet.length)
    const note = lengthNote(packet, paint)
    if (note) out.text(note)
    for (let i = 0; i < options.length; i++) {
      out.put(i ? COMMA : OPTIONS)
      printOption(out, options[i])
    }
    out.put(options.length ? LAST_OPTION : END)
    if (style.verbose) {
      let text = ''
      for (const line of details(packet, payloadDetails(packet, false).lines))
        text += `    ${line}\n`
      out.text(text)
    }
    if (style.hex) out.text(hexDump(data, Math.min(data.length, style.snaplen)))
  }
}

/**
 * Only these options hold bytes. The others can skip jsonText's copying and escaping, since their
 * strings come from the decoder and never from the packet.
 */
const WITH_BYTES = new Set<IpOption['name']>(['unknown', 'esec', 'malformed', 'cipso'])

function jsonOptions(options: IpOption[]): string {
  return options.some(({ name }) => WITH_BYTES.has(name))
    ? jsonText(options)
    : JSON.stringify(options)
}

const scratch = new Printer()

function summaryOf(packet: Dissection): string {
  scratch.length = 0
  printSummary(scratch, packet)
  return scratch.toString()
}

function asJson(captured: CapturedPacket, style: Style): string {
  const packet = dissect(captured.data)
  const { data, family, length } = packet
  const time = isoTime(captured.seconds, captured.nanoseconds)
  let text =
    `{"time":${time ? `"${time}"` : null},"family":${family},` +
    `"direction":${captured.direction ? `"${captured.direction}"` : null},` +
    `"ifindex":${captured.ifindex ?? null},` +
    `"source":"${sourceOf(data)}","destination":"${destinationOf(data)}",` +
    `"protocol":${packet.transport.protocol},"ttl":${ttlOf(data)},"length":${length},` +
    `"options":${jsonOptions(packet.options)}`
  if (data.length < length) text += `,"captured":${data.length}`
  if (style.showInterface) text += `,"interface":${jsonText(captured.interfaceName ?? null)}`
  if (style.verbose) {
    const { lines, typed } = payloadDetails(packet, true)
    text += `,"details":${jsonText([summaryOf(packet)].concat(details(packet, lines)))}`
    if (typed) text += `,"${typed[0]}":${jsonText(typed[1])}`
  }
  if (style.hex) text += `,"data":"${hexOf(data.subarray(0, style.snaplen))}"`
  return `${text}}\n`
}

/** The packets must have a whole fixed header. */
export function formatter(style: Style): Formatter {
  return style.json ? (packet, out) => out.text(asJson(packet, style)) : textFormatter(style)
}
