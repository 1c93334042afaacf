// Gives each next hop a lane of its own, so that one that is slow or silent delays no other.
//
// The back end bounds what waits in the kernel by lane: see struct ipoption_batch_send. Finding a
// packet's next hop is costly, so all sends share lane 0 until one of them finds no room.
import { LANES } from './abi.js'
import type { Egress } from './outbox.js'
import type { Send } from './send-queue.js'

export type NextHopFinder = (destination: Uint8Array, egress: Egress) => string

/** The most routes, and the most next hops, that are remembered. */
const REMEMBERED = 65_536

/** The lane of one next hop, or of several when there are more next hops than lanes. */
export interface Lane {
  readonly number: number
  /** Oldest first, and the memory that they take. */
  readonly waiting: Send[]
  waitingBytes: number
  /** Until then, a packet that the link's queue drops is not sent again. */
  noResendsUntil: number
}

export class Lanes {
  private readonly findNextHop: NextHopFinder
  /** All but lane 0, as far as they have been needed. The one given out longest ago is first. */
  private readonly lanes: Lane[] = []
  private readonly byNextHop = new Map<string | undefined, Lane>()
  /** The next hop of each destination and egress. */
  private readonly routes = new Map<string, string>()

  constructor(findNextHop: NextHopFinder) {
    this.findNextHop = findNextHop
  }

  nextHopOf(packet: Uint8Array, egress: Egress): string {
    const [start, size] = packet[0] >> 4 === 4 ? [16, 4] : [24, 16]
    const toward = egress.nextHop
      ? new Uint8Array(egress.nextHop.buffer, 0, size)
      : packet.subarray(start, start + size)
    const key = `${toward.join()} ${egress.ifindex} ${egress.mark}`
    const nextHop = this.routes.get(key) ?? this.findNextHop(toward, egress)
    if (this.routes.size === REMEMBERED) this.routes.clear()
    this.routes.set(key, nextHop)
    return nextHop
  }

  /** A next hop keeps its lane also while nothing waits: the kernel may still hold its packets. */
  laneOf(nextHop: string): Lane {
    const lane = this.byNextHop.get(nextHop) ?? this.giveOut()
    this.byNextHop.set(nextHop, lane)
    return lane
  }

  private giveOut(): Lane {
    const { lanes } = this
    const idle = lanes.findIndex(({ waiting }) => !waiting.length)
    const lane =
      lanes.length < LANES - 1
        ? { number: lanes.length + 1, waiting: [], waitingBytes: 0, noResendsUntil: 0 }
        : lanes.splice(Math.max(idle, 0), 1)[0]
    lanes.push(lane)
    return lane
  }

  forgetRoutes(): void {
    this.routes.clear()
  }

  /** If there are too many next hops, forgets those for which no send waits. */
  prune(): void {
    if (this.byNextHop.size <= REMEMBERED) return
    this.byNextHop.clear()
    for (const lane of this.lanes) {
      for (const { nextHop } of lane.waiting) this.byNextHop.set(nextHop, lane)
    }
  }
}
