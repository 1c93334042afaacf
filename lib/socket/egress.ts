// The options of sendmsg, which say where a packet leaves.
import { constants } from 'node:os'

import { checkInteger, wrongType, wrongValue } from '../packet/errors.js'
import { checkAddress } from '../packet/index.js'
import { systemError } from './errors.js'
import type { Network } from './network.js'
import { checkNames } from './options.js'
import type { Egress } from './outbox.js'
import { platform } from './platform.js'

export interface SendOptions {
  /** Route toward this address instead of the packet's destination. */
  nextHop?: string
  /** The egress interface: a name or an index. */
  interface?: string | number
  /** The same, as an index, where 0 leaves it to the routing table. */
  ifindex?: number
  /** The firewall mark (Linux). */
  mark?: number
}

const NAMES = ['nextHop', 'interface', 'ifindex', 'mark'] satisfies (keyof SendOptions)[]

const IFINDEX_MAX = 0x7fffffff

/** A node has few neighbours, and parsing an address costs more than all else of a send. */
const NEXT_HOPS_KEPT = 1024

export class EgressReader {
  private readonly family: 4 | 6
  private readonly network: Network
  private readonly nextHops = new Map<string, Int32Array>()

  constructor(family: 4 | 6, network: Network) {
    this.family = family
    this.network = network
  }

  read(options: SendOptions): Egress {
    checkNames(options, 'options', NAMES)
    const { nextHop, interface: link, ifindex, mark } = options
    if (ifindex !== undefined) checkInteger(ifindex, 'ifindex', IFINDEX_MAX)
    if (mark !== undefined && checkInteger(mark, 'mark', 0xffffffff) && !platform().marks) {
      throw systemError(
        'send',
        -constants.errno.ENOTSUP,
        'ioctl',
        'this system has no firewall mark',
      )
    }
    if (link !== undefined && ifindex !== undefined) {
      throw wrongValue('ifindex', 'left out where interface is given', ifindex)
    }
    return {
      nextHop:
        nextHop === undefined ? undefined : (this.nextHops.get(nextHop) ?? this.parse(nextHop)),
      ifindex: link === undefined ? (ifindex ?? 0) : this.indexOf(link),
      mark: mark ?? 0,
    }
  }

  private parse(nextHop: string): Int32Array {
    const words = new Int32Array(4)
    new Uint8Array(words.buffer).set(checkAddress(nextHop, 'nextHop', this.family))
    if (this.nextHops.size === NEXT_HOPS_KEPT) this.nextHops.clear()
    this.nextHops.set(nextHop, words)
    return words
  }

  private indexOf(link: unknown): number {
    if (typeof link === 'number') return checkInteger(link, 'interface', IFINDEX_MAX, 1)
    if (typeof link !== 'string') throw wrongType('interface', 'a name or an index', link)
    const ifindex = this.network.indexOf(link)
    if (ifindex) return ifindex
    const detail = `there is no interface ${JSON.stringify(link)}`
    throw systemError('send', -constants.errno.ENODEV, 'ioctl', detail)
  }
}
