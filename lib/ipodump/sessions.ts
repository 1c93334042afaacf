// ipodump --sessions: what the messages seen so far say of each RSVP session.
import type { CapturedPacket } from '../capture/frame.js'
import { PROTOCOL, transportOf } from '../packet/header.js'
import { readRsvp, type RsvpReading } from '../packet/rsvp/framing.js'
import { RsvpMessageType } from '../packet/rsvp/names.js'
import { rsvpObjectAt } from '../packet/rsvp/object.js'
import type * as Rsvp from '../packet/rsvp/types.js'
import { labelText } from './describe/rsvp-objects.js'

export type State = 'up' | 'no Resv' | 'error' | 'torn down'

/** One sender of a session, which in RSVP-TE is one LSP. While it is rerouted, a tunnel has two. */
export interface Sender {
  /** Unknown after a wildcard reservation alone. */
  template: Rsvp.RsvpSender<string> | undefined
  state: State
  /** In bytes a second: what was reserved, or else what is asked for. */
  bandwidth: number | undefined
  /** By the hop that gave them. */
  labels: Map<string, string>
  /** When the reservation times out, in seconds since 1970, and how long a refresh lasts. */
  expires: number
  lifetime: number
  /** The MESSAGE_ID of its Resv, by which a summary refresh names it. */
  messageId: string | undefined
}

export interface Session {
  session: Rsvp.RsvpSession
  name: string | undefined
  /** Of a P2MP tunnel. */
  leaves: Set<string> | undefined
  /** Ordered by their latest messages. */
  senders: Map<string, Sender>
  error: Rsvp.RsvpErrorSpec | undefined
}

/** A head end takes a new LSP ID for each failed attempt. These bound the work for each message. */
const SENDERS_MAX = 64
const LABELS_MAX = 64
/** In refresh periods: (K + 0.5) * 1.5 with K = 3 (RFC 2205, 3.7). */
const LIFETIME = 5.25
const NOTIFY = 25
const IN_PLACE = 1
const PATH_STATE_REMOVED = 4
const SESSION_CLASS = 1

const DAMAGED = 'left out of the sessions: a bad checksum or header'
const UNKNOWN = 'left out of the sessions: a SESSION that cannot be decoded'
const PARTIAL = 'only partly in the sessions: cut short, fragmented or damaged'

type Objects = Rsvp.TypedRsvpObject[]

function find<Name extends Rsvp.RsvpObjectName>(
  objects: Objects,
  name: Name,
): Rsvp.RsvpObjectOf<Name> | undefined {
  return objects.find((object): object is Rsvp.RsvpObjectOf<Name> => object.name === name)
}

/** The sub-groups of a P2MP LSP count as one sender. */
function senderOf({ senders }: Session, template: Sender['template']): Sender {
  const key = template
    ? `${template.address} ${template.lspId ?? template.port ?? template.flowLabel}`
    : ''
  const sender = senders.get(key) ?? {
    template,
    state: 'no Resv',
    bandwidth: undefined,
    labels: new Map<string, string>(),
    expires: NaN,
    lifetime: NaN,
    messageId: undefined,
  }
  senders.delete(key)
  if (senders.size === SENDERS_MAX) {
    const keys = [...senders.keys()]
    senders.delete(keys.find((old) => senders.get(old)!.state !== 'up') ?? keys[0])
  }
  senders.set(key, sender)
  return sender
}

/** Those that a message names, or all if it names none. */
function sendersOf(session: Session, objects: Objects): Sender[] {
  const named = objects.filter(
    (each) => each.name === 'senderTemplate' || each.name === 'filterSpec',
  )
  if (named.length) return named.map((template) => senderOf(session, template))
  return session.senders.size ? [...session.senders.values()] : [senderOf(session, undefined)]
}

export class Sessions {
  /** In the order of their first messages. */
  readonly all = new Map<string, Session>()
  /** The time of the latest message. */
  now = -Infinity
  /** How many messages the sessions do not reflect, or not in full, by cause. */
  readonly omitted = new Map<string, number>()
  readonly #byMessageId = new Map<string, Set<Sender>>()

  add({ data, seconds }: CapturedPacket): void {
    const { protocol, at, fragmentOffset } = transportOf(data, data[0] >> 4 === 4 ? 4 : 6)
    if (protocol !== PROTOCOL.rsvp || fragmentOffset) return
    const message = readRsvp(data.subarray(at), rsvpObjectAt)
    if (seconds > this.now) this.now = seconds
    if (typeof message === 'string') this.#omit(DAMAGED)
    else this.#message(message, seconds)
  }

  #omit(cause: string): void {
    this.omitted.set(cause, (this.omitted.get(cause) ?? 0) + 1)
  }

  #message({ type, objects, messages, checksumValid, error }: RsvpReading, seconds: number): void {
    if (checksumValid === false) return this.#omit(DAMAGED)
    if (error) this.#omit(PARTIAL)
    for (const message of messages ?? []) this.#message(message, seconds)
    if (type === RsvpMessageType.srefresh) return this.#refresh(objects, seconds)
    const key = find(objects, 'session')
    if (!key) {
      const hasOne = objects.some((each) => 'classNum' in each && each.classNum === SESSION_CLASS)
      return hasOne ? this.#omit(UNKNOWN) : undefined
    }
    const session = this.#session(key)
    session.name = find(objects, 'sessionAttribute')?.sessionName ?? session.name
    for (const each of objects) {
      if (each.name === 's2lSubLsp' && type !== RsvpMessageType.pathTear) {
        ;(session.leaves ??= new Set()).add(each.destination)
      }
    }
    switch (type) {
      case RsvpMessageType.path:
        return this.#path(session, objects)
      case RsvpMessageType.resv:
        return this.#resv(session, objects, seconds, !error)
      case RsvpMessageType.pathTear:
      case RsvpMessageType.resvTear:
        return this.#tear(session, objects, type === RsvpMessageType.pathTear)
      case RsvpMessageType.pathErr:
      case RsvpMessageType.resvErr:
      case RsvpMessageType.notify:
        return this.#error(session, objects)
    }
  }

  #session(session: Rsvp.RsvpSession): Session {
    const { destination, p2mpId, protocol, port, tunnelId, extendedTunnelId } = session
    const key = [destination, p2mpId, protocol, port, tunnelId, extendedTunnelId].join(' ')
    let found = this.all.get(key)
    if (!found) {
      found = { session, name: undefined, leaves: undefined, senders: new Map(), error: undefined }
      this.all.set(key, found)
    }
    return found
  }

  #path(session: Session, objects: Objects): void {
    const template = find(objects, 'senderTemplate')
    if (!template) return
    const sender = senderOf(session, template)
    if (sender.state === 'torn down') sender.state = 'no Resv'
    if (sender.state !== 'up')
      sender.bandwidth = find(objects, 'senderTspec')?.rate ?? sender.bandwidth
  }

  /** A flowspec holds for the filters after it, and a label for the filter before it. */
  #resv(session: Session, objects: Objects, seconds: number, isWhole: boolean): void {
    const hop = find(objects, 'hop')?.address ?? ''
    const lifetime = (LIFETIME * (find(objects, 'timeValues')?.refreshPeriod || NaN)) / 1000
    const id = find(objects, 'messageId')
    let rate: number | undefined
    const reserve = (sender: Sender): Sender => {
      if (sender.state === 'torn down') sender.labels.clear()
      Object.assign(sender, { state: 'up', lifetime, expires: seconds + lifetime })
      sender.bandwidth = rate ?? sender.bandwidth
      this.#rename(sender, id && `${id.epoch} ${id.id}`)
      return sender
    }
    let last: Sender | undefined
    for (const object of objects) {
      if (object.name === 'flowspec') rate = object.reservedRate ?? object.rate
      else if (object.name === 'filterSpec') last = reserve(senderOf(session, object))
      else if (
        object.name === 'label' &&
        last &&
        (last.labels.size < LABELS_MAX || last.labels.has(hop))
      ) {
        last.labels.set(hop, labelText(object))
      }
    }
    // Only a wildcard reservation names no sender, but what was lost may have named one.
    if (last || !isWhole) return
    for (const sender of sendersOf(session, [])) {
      if (sender.state !== 'torn down' || !sender.template) reserve(sender)
    }
  }

  /** A P2MP tunnel that loses some of its leaves stays up for the others. */
  #tear(session: Session, objects: Objects, isPath: boolean): void {
    const leaves = objects.flatMap((each) => (each.name === 's2lSubLsp' ? each.destination : []))
    const remain =
      (session.leaves?.size ?? 0) - leaves.filter((leaf) => session.leaves?.has(leaf)).length
    if (leaves.length && remain > 0) {
      if (isPath) for (const leaf of leaves) session.leaves?.delete(leaf)
      return
    }
    for (const sender of sendersOf(session, objects)) sender.state = 'torn down'
  }

  #error(session: Session, objects: Objects): void {
    const error = find(objects, 'errorSpec')
    if (!error) return
    // Its TLVs may point into the reader's memory.
    session.error = { ...error, tlvs: undefined }
    const isHarmless = error.code === NOTIFY || error.flags & IN_PLACE
    if (isHarmless && !(error.flags & PATH_STATE_REMOVED)) return
    for (const sender of sendersOf(session, objects)) {
      if (sender.state !== 'torn down') sender.state = 'error'
    }
  }

  #rename(sender: Sender, messageId: string | undefined): void {
    if (sender.messageId === messageId) return
    const old = this.#byMessageId.get(sender.messageId ?? '')
    if (old?.delete(sender) && !old.size) this.#byMessageId.delete(sender.messageId!)
    sender.messageId = messageId
    if (!messageId) return
    const senders = this.#byMessageId.get(messageId) ?? new Set()
    if (senders.size < SENDERS_MAX) this.#byMessageId.set(messageId, senders.add(sender))
  }

  #refresh(objects: Objects, seconds: number): void {
    for (const object of objects) {
      if (object.name !== 'messageIdList') continue
      for (const id of object.ids) {
        for (const sender of this.#byMessageId.get(`${object.epoch} ${id}`) ?? []) {
          sender.expires = seconds + sender.lifetime
          if (sender.state === 'error') sender.state = 'up'
        }
      }
    }
  }
}
