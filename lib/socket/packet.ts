// One packet from a socket.
import { inspect } from 'node:util'

import { checkBytes, wrongValue } from '../packet/errors.js'
import {
  decodeOptions,
  destinationOf,
  protocolOf,
  sourceOf,
  ttlOf,
  type IpOption,
} from '../packet/index.js'
import { RecordByte, RecordFlag, Verdict } from './abi.js'
import type { Slab } from './slab.js'

export type Direction = 'transit' | 'in' | 'out'

export interface Packet {
  /** From the IP header on. The reader's to keep: it never changes behind its back. */
  readonly data: Buffer
  /** The ingress interface; for `'out'`, the egress. */
  readonly ifindex: number
  /** The name of `ifindex`, unless that link has gone. */
  readonly interface: string | undefined
  readonly direction: Direction
  readonly family: 4 | 6
  /** Whether the kernel held the packet for a verdict. False for a copy. */
  readonly held: boolean
  /** When the kernel took the packet: milliseconds since 1970, with a fraction. */
  readonly timestamp: number
  /** The same in nanoseconds. */
  readonly timestampNs: bigint
  readonly source: string
  readonly destination: string
  /** For IPv6, the protocol behind the extension headers. */
  readonly protocol: number
  /** For IPv6, the hop limit. */
  readonly ttl: number
  readonly options: IpOption[]
  /**
   * Lets the packet go on, or `bytes` in its place, with the length and header checksum set.
   * Throws if the back end would refuse `bytes`. Only a packet's first verdict counts.
   */
  reinject(bytes?: Uint8Array): void
  /** Consumes the packet. */
  drop(): void
  /**
   * `drop()`, at once. Returns whether the packet was still held, so that the caller may send
   * another in its place.
   */
  consume(): boolean
}

const DIRECTIONS = ['transit', 'in', 'out'] as const

function faultOf(bytes: Uint8Array, family: 4 | 6): string | undefined {
  const fixed = family === 4 ? 20 : 40
  const longest = family === 4 ? 65_535 : 65_575
  if (bytes.length < fixed || bytes.length > longest) return `of ${fixed} to ${longest} bytes`
  if (bytes[0] >> 4 !== family) return `whose version field is ${family}`
  const header =
    family === 4 ? (bytes[0] & 15) * 4 : bytes[6] === 0 ? 48 + 8 * (bytes[41] ?? 0) : fixed
  return header < fixed || header > bytes.length ? 'whose header length fits it' : undefined
}

export function checkPacket(value: unknown, name: string, family: 4 | 6): Uint8Array {
  const bytes = checkBytes(value, name)
  const fault = faultOf(bytes, family)
  if (fault) throw wrongValue(name, `an IPv${family} packet ${fault}`, bytes.subarray(0, 8))
  return bytes
}

/** All but `data` and `ifindex` stays in the record until it is asked for. */
export class RecordPacket implements Packet {
  readonly data: Buffer
  readonly ifindex: number
  readonly #slab: Slab
  readonly #at: number
  #options: IpOption[] | undefined

  constructor(data: Buffer, ifindex: number, slab: Slab, at: number) {
    this.data = data
    this.ifindex = ifindex
    this.#slab = slab
    this.#at = at
  }

  get interface(): string | undefined {
    return this.#slab.channel.owner.interfaceName(this.ifindex)
  }

  get direction(): Direction {
    return DIRECTIONS[this.#slab.bytes[this.#at + RecordByte.Direction]]
  }

  get family(): 4 | 6 {
    return this.#slab.channel.family
  }

  get held(): boolean {
    return (this.#slab.flags(this.#at) & RecordFlag.Held) !== 0
  }

  get timestamp(): number {
    return Number(this.timestampNs / 1000n) / 1000
  }

  get timestampNs(): bigint {
    return this.#slab.time(this.#at)
  }

  get source(): string {
    return sourceOf(this.data)
  }

  get destination(): string {
    return destinationOf(this.data)
  }

  get protocol(): number {
    return protocolOf(this.data)
  }

  get ttl(): number {
    return ttlOf(this.data)
  }

  get options(): IpOption[] {
    return (this.#options ??= decodeOptions(this.data))
  }

  reinject(bytes?: Uint8Array): void {
    const slab = this.#slab
    if (bytes === undefined) slab.channel.decide(slab, this.#at, Verdict.Reinject)
    else slab.channel.replace(slab, this.#at, bytes)
  }

  drop(): void {
    this.#slab.channel.decide(this.#slab, this.#at, Verdict.Drop)
  }

  consume(): boolean {
    return this.#slab.channel.consume(this.#slab, this.#at)
  }

  [inspect.custom](): object {
    const { direction, ifindex, timestamp, source, destination, protocol, ttl, options } = this
    const { data } = this
    return { direction, ifindex, timestamp, source, destination, protocol, ttl, options, data }
  }
}
