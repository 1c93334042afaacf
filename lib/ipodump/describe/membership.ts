// IGMP and MLD as text.
import { addressSize, type Family } from '../../packet/address.js'
import { OTHER_IGMP, outlineMembership } from '../../packet/membership.js'
import type { GroupRecord, MembershipReading } from '../../packet/membership.js'
import { phrase, type Phrase, type Printer } from '../printer.js'
import { bytesText, counted, hexNumber } from '../text.js'

const RECORD_TYPES = {
  isInclude: 'is include',
  isExclude: 'is exclude',
  toInclude: 'to include',
  toExclude: 'to exclude',
  allow: 'allow',
  block: 'block',
}

/** Cached titles such as `IGMPv2 report `, by type and version. */
const titles: Phrase[] = []

/** Prints a few words on the message at `at`, whose whole length is `length`. */
export function printMembership(
  out: Printer,
  data: Uint8Array,
  at: number,
  family: Family,
  length: number,
): void {
  const protocol = family === 4 ? 'IGMP' : 'MLD'
  const outline = outlineMembership(data, at, family, length)
  if (typeof outline === 'string') return out.text(`${protocol}, truncated`)
  const { name, version, groupAt, records, error } = outline
  const type = data[at]
  if (name === 'unknown') {
    return out.text(`IGMP ${OTHER_IGMP.get(type) ?? `type ${hexNumber(type, 2)}`}`)
  }
  // A general query has zeros for its group.
  if (name === 'query' && !data.subarray(groupAt, groupAt + addressSize(family)).some(Boolean)) {
    out.text(`${protocol}v${version} query`)
  } else if (records !== undefined && (error || records !== 1)) {
    out.text(`${protocol}v${version} report, ${error ? 'truncated' : counted(records, 'group')}`)
  } else {
    out.put((titles[4 * type + version] ??= phrase(`${protocol}v${version} ${name} `)))
    out.address(data, groupAt, family)
  }
}

const sourceList = (sources: string[]): string =>
  sources.length ? `sources ${sources.join(' ')}` : 'no sources'

function record({ type, group, sources, auxData }: GroupRecord): string {
  const kind = typeof type === 'number' ? `record type ${type}` : RECORD_TYPES[type]
  const auxiliary = auxData ? `, auxiliary data ${bytesText(auxData)}` : ''
  return `group ${group}: ${kind}, ${sourceList(sources)}${auxiliary}`
}

function messageDetails(message: NonNullable<MembershipReading['message']>): string[] {
  if (message.name === 'unknown') return [`code ${message.code}, ${bytesText(message.data)}`]
  if (message.records) return message.records.map(record)
  let text = `group ${message.group}`
  if (message.maxResponseTime !== undefined)
    text += `, max response ${message.maxResponseTime / 1000} s`
  if (message.sources) {
    text += `, robustness ${message.robustness}, interval ${message.queryInterval / 1000} s, `
    text += `${message.suppress ? 'suppress, ' : ''}${sourceList(message.sources)}`
  }
  return [text]
}

export function membershipDetails({ message, error }: MembershipReading): string[] {
  const lines = message ? messageDetails(message) : []
  if (error) lines.push(error)
  return lines
}
