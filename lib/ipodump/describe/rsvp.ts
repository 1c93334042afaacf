// RSVP messages as text.
import type { RsvpReading } from '../../packet/rsvp/framing.js'
import { messageName, objectName } from '../../packet/rsvp/names.js'
import { phrase, phrases, type Phrase } from '../printer.js'
import { flags, objectFields } from './rsvp-objects.js'

const titleOf = (type: number): string => `RSVP ${messageName(type) ?? `type ${type}`}`

const BARE = phrase('RSVP')
const title = phrases(titleOf)
const otherVersion = phrases((version) => `RSVP version ${version}`)

export function rsvpSummary(data: Uint8Array, at: number): Phrase {
  if (at + 2 > data.length) return BARE
  return data[at] >> 4 === 1 ? title(data[at + 1]) : otherVersion(data[at] >> 4)
}

export function rsvpDetails(message: RsvpReading): string[] {
  const { type, sendTtl, length, checksumValid, error } = message
  const lines = [
    `${titleOf(type)}: send TTL ${sendTtl}, length ${length}${flags('message', message.flags)}` +
      (checksumValid === false ? ', bad checksum' : ''),
  ]
  for (const object of message.objects) lines.push(`${objectName(object)}: ${objectFields(object)}`)
  for (const part of message.messages ?? []) {
    for (const line of rsvpDetails(part)) lines.push(`  ${line}`)
  }
  if (error) lines.push(error)
  return lines
}
