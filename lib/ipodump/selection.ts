// Which packets the command line asks for, apart from their interface.
import type { Family } from '../packet/address.js'
import { matchesTypes, resolveTypes, typeNames, type ResolvedTypes } from '../packet/filter.js'
import { PROTOCOL, protocolOf } from '../packet/header.js'
import type { Settings } from './arguments.js'

/** Those of -T that exist in a family; undefined if -T or -6 leaves the family out. */
export function typesIn({ types, ipv6 }: Settings, family: Family): Settings['types'] | undefined {
  if (ipv6 && family === 4) return undefined
  const own = types.filter((type) => typeof type === 'number' || typeNames(family).includes(type))
  return types.length && !own.length ? undefined : own
}

export function wantsRsvp({ types }: Pick<Settings, 'types'>): boolean {
  return types.length === 0 || types.includes('rsvp')
}

export class Selection {
  /** RSVP messages that only --all would have shown. */
  withheld = 0
  readonly #settings: Settings
  readonly #types: Record<Family, ResolvedTypes | undefined>
  readonly #wantsRsvp: boolean

  constructor(settings: Settings) {
    const resolved = (family: Family): ResolvedTypes | undefined => {
      const types = typesIn(settings, family)
      return types && resolveTypes(types, family)
    }
    this.#settings = settings
    this.#types = { 4: resolved(4), 6: resolved(6) }
    this.#wantsRsvp = wantsRsvp(settings)
  }

  /** A quick first test. It passes every packet that could be shown, and few others. */
  readonly mayWant = (bytes: Uint8Array, at: number): boolean => {
    if (bytes[at] >> 4 === 4) {
      const protocol = bytes[at + 9]
      return (bytes[at] & 15) > 5 || protocol === PROTOCOL.rsvp || protocol === PROTOCOL.igmp
    }
    return bytes[at + 6] !== PROTOCOL.tcp && bytes[at + 6] !== PROTOCOL.udp
  }

  /** Whether it passes -6 and the expression. */
  admits(data: Uint8Array): boolean {
    const { ipv6, expression } = this.#settings
    return (!ipv6 || data[0] >> 4 === 6) && (!expression || expression(data))
  }

  /** Whether -T names it, as a socket would have it. */
  hasType(data: Uint8Array): boolean {
    const types = this.#types[data[0] >> 4 === 4 ? 4 : 6]
    return types !== undefined && matchesTypes(data, types)
  }

  /** Whether a packet that is admitted is also shown. */
  shows(data: Uint8Array): boolean {
    if (this.hasType(data)) return true
    if (!this.#wantsRsvp || protocolOf(data) !== PROTOCOL.rsvp) return false
    if (!this.#settings.all) this.withheld++
    return this.#settings.all
  }
}
