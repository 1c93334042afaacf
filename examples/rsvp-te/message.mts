// RSVP messages as this router sees them: the objects that it keeps, and those that it refuses.
import { buildRsvp, decodeRsvp, decodeRsvpObject, PacketError } from 'pf-ipoption'
import type { RsvpMessage, RsvpMessageInit, RsvpObjectInit } from 'pf-ipoption'
import type { RsvpObjectName, RsvpObjectOf, TypedRsvpObject } from 'pf-ipoption'

/** The code and value of an ERROR_SPEC (RFC 2205 and 3209). */
export type Fault = readonly [code: number, value: number]

export const FAULTS = {
  noPath: [3, 0],
  noSender: [4, 0],
  unknownStyle: [6, 0],
  badFlowspec: [21, 3],
  tooMuchState: [23, 0],
  badExplicitRoute: [24, 1],
  badStrictNode: [24, 2],
  badLooseNode: [24, 3],
  badInitialSubobject: [24, 4],
  noRoute: [24, 5],
  unacceptableLabel: [24, 6],
  routingLoop: [24, 7],
  nonRsvpRouter: [24, 8],
  noLabelLeft: [24, 9],
  recordRouteTooLarge: [25, 1],
} as const satisfies Record<string, Fault>

const UNKNOWN_CLASS = 13
const UNKNOWN_C_TYPE = 14

/** The library decodes more classes than these, but a router must refuse what it does not obey. */
const OBEYED = new Set([1, 3, 5, 6, 8, 9, 10, 11, 12, 13, 14, 15, 16, 19, 20, 21, 23, 24, 25])
const EXPLICIT_ROUTE = 20
const SESSION_ATTRIBUTE = 207

/** The top two bits of an unknown class say what becomes of it (RFC 2205, section 3.10). */
const IGNORE = 0b10
const PASS_ON = 0b11

/** A message in its smallest form, a string of its bytes. Unlike a Buffer, it pins no others. */
export type Packed = string

export const pack = (message: RsvpMessageInit): Packed => buildRsvp(message).toString('latin1')

export const unpack = (packed: Packed): Message =>
  new Message(decodeRsvp(Buffer.from(packed, 'latin1')))

export const SENDER_DESCRIPTOR = ['senderTemplate', 'senderTspec', 'adspec'] as const

export const present = (...objects: (RsvpObjectInit | undefined)[]): RsvpObjectInit[] =>
  objects.filter((object) => object !== undefined)

export const distinct = (objects: RsvpObjectInit[]): RsvpObjectInit[] => [
  ...new Map(objects.map((object) => [pack({ type: 0, objects: [object] }), object])).values(),
]

/** What a Resv asks for one sender. */
export interface FlowDescriptor {
  flowspec?: RsvpObjectOf<'flowspec'>
  filterSpec: RsvpObjectOf<'filterSpec'>
  label?: RsvpObjectOf<'label'>
  recordRoute?: RsvpObjectOf<'recordRoute'>
}

/** Whether it belongs to something else than a point-to-point LSP of MPLS. */
function isForeign(object: TypedRsvpObject, cType: number): boolean {
  if (object.name === 'session') return object.tunnelId === undefined || !object.destination
  return (object.name === 'label' || object.name === 'labelRequest') && cType !== 1
}

export class Message {
  readonly type: number
  readonly objects: TypedRsvpObject[] = []
  /** The objects of RFC 2961, which concern only the neighbor that sent them. */
  readonly identifiers: TypedRsvpObject[] = []
  readonly id: RsvpObjectOf<'messageId'> | undefined
  /** Why the message must be refused, if it must. */
  readonly fault: Fault | undefined

  /** Throws a PacketError for a message that is to be dropped without an answer. */
  constructor({ type, objects, checksumValid }: RsvpMessage) {
    if (!checksumValid) throw new PacketError('the RSVP checksum is wrong')
    this.type = type
    for (const raw of objects) {
      const { classNum, cType } = raw
      if (classNum === 0 || classNum >> 6 === IGNORE) continue
      if (classNum >> 6 === PASS_ON) {
        const understood = classNum === SESSION_ATTRIBUTE
        this.objects.push(understood ? decodeRsvpObject(raw) : { name: 'unknown', ...raw })
        continue
      }
      const object = decodeRsvpObject(raw)
      if (!OBEYED.has(classNum)) {
        this.fault ??= [UNKNOWN_CLASS, (classNum << 8) | cType]
      } else if (object.name === 'unknown' || isForeign(object, cType)) {
        this.fault ??= [UNKNOWN_C_TYPE, (classNum << 8) | cType]
        this.objects.push(object)
      } else if (object.name === 'malformed') {
        if (classNum !== EXPLICIT_ROUTE) throw new PacketError(`class ${classNum}: ${object.error}`)
        this.fault ??= FAULTS.badExplicitRoute
      } else if (object.name === 'messageId') {
        this.id = object
      } else if (object.name.startsWith('messageId')) {
        this.identifiers.push(object)
      } else {
        this.objects.push(object)
      }
    }
  }

  find<Name extends RsvpObjectName>(name: Name): RsvpObjectOf<Name> | undefined {
    return this.objects.find((object): object is RsvpObjectOf<Name> => object.name === name)
  }

  need<Name extends RsvpObjectName>(name: Name): RsvpObjectOf<Name> {
    const object = this.find(name)
    if (!object) throw new PacketError(`the message has no ${name}`)
    return object
  }

  /** The objects of these names, in the message's order. */
  pick(...names: RsvpObjectName[]): TypedRsvpObject[] {
    return this.objects.filter((object) => names.includes(object.name))
  }

  /** Also if it is of an unknown C-Type, which an error must still quote. */
  session(): TypedRsvpObject {
    const unknown = this.objects.find((object) => 'classNum' in object && object.classNum === 1)
    return unknown ?? this.need('session')
  }

  /** Each filter spec comes after its flowspec, and before its label and recorded route. */
  flowDescriptors(): FlowDescriptor[] {
    const descriptors: FlowDescriptor[] = []
    let flowspec
    for (const object of this.objects) {
      const last = descriptors.at(-1)
      if (object.name === 'flowspec') flowspec = object
      else if (object.name === 'filterSpec') descriptors.push({ flowspec, filterSpec: object })
      else if (object.name === 'label' && last) last.label = object
      else if (object.name === 'recordRoute' && last) last.recordRoute = object
    }
    return descriptors
  }
}
