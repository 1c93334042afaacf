// The sends that have no outcome yet: those in the outbox, and those that wait for their next hop.
import { constants } from 'node:os'
import { performance } from 'node:perf_hooks'

import type { Refusal } from './addon.js'
import { explain, systemError } from './errors.js'
import { Lanes, type Lane, type NextHopFinder } from './lanes.js'
import type { Egress, Outbox } from './outbox.js'

const { EAGAIN, ENOBUFS } = constants.errno

/** The most memory in sends that wait, and what each takes beside its bytes. */
const BACKLOG_BYTES = 32 * 2 ** 20
const SEND_OVERHEAD = 768
/** What a lane may have waiting even when other lanes have filled the backlog. */
const LANE_RESERVE_BYTES = 128 * 2 ** 10

/** How many of a lane's sends each exchange of one retry takes. Most retries find little room. */
const RETRY_STEPS = [4, 16, 64, 64, 64, 64, 64, 64]

/** No back end says when there is room again, so it is asked, ever more rarely. */
const LONGEST_DELAY_MS = 32

/**
 * ENOBUFS comes from a full queue, but also from one that never takes the packet. So the packet is
 * sent again for only about 250 ms, and if that was in vain, the lane's next ones not at all.
 */
const RESENDS = 12
const NO_RESENDS_MS = 10_000

/** How long closing waits for links that take nothing. Neighbour discovery gives up sooner. */
const DRAIN_MS = 5000

/** While sends wait, routes are looked up again this often. */
const ROUTES_MS = 1000

export interface Send {
  resolve(length: number): void
  reject(error: unknown): void
  length: number
  egress: Egress
  /** Its offset in the outbox. */
  at: number
  resends: number
  /** Not known for a send in lane 0. */
  nextHop?: string
  /** A copy of the packet, made when it first has to wait. */
  packet?: Uint8Array
}

const noRoom = (errno: number, detail: string): Error =>
  systemError('send', -errno, 'ioctl', detail)

export class SendQueue {
  private readonly outbox: Outbox
  private readonly flush: () => void
  private readonly lanes: Lanes
  private readonly inOutbox: Send[] = []
  /** The lanes in which sends wait, in the order in which they are tried. */
  private readonly blocked = new Set<Lane>()
  private waitingBytes = 0
  private delay = 1
  private retryTimer: NodeJS.Timeout | undefined
  /** Runs while sends go into the lanes of their next hops, and not into lane 0. */
  private congestion: NodeJS.Timeout | undefined

  /** `flush` gives the outbox to the back end, and must end with `settle` or `fail`. */
  constructor(outbox: Outbox, flush: () => void, findNextHop: NextHopFinder) {
    this.outbox = outbox
    this.flush = flush
    this.lanes = new Lanes(findNextHop)
  }

  /** The outbox must have room for the packet. */
  add(packet: Uint8Array, egress: Egress): Promise<number> {
    return new Promise((resolve, reject) => {
      const send = { resolve, reject, length: packet.length, egress, at: 0, resends: 0 }
      if (this.congestion) this.addToLane(send, packet)
      else this.give(send, packet, 0)
    })
  }

  private addToLane(send: Send, packet: Uint8Array): void {
    if (!this.outbox.sends) this.lanes.prune()
    send.nextHop = this.lanes.nextHopOf(packet, send.egress)
    const lane = this.lanes.laneOf(send.nextHop)
    if (!lane.waiting.length) return this.give(send, packet, lane.number)
    if (this.waitingBytes >= BACKLOG_BYTES && lane.waitingBytes >= LANE_RESERVE_BYTES) {
      throw noRoom(ENOBUFS, 'too many packets wait for their link; await each sendmsg')
    }
    send.packet = new Uint8Array(packet)
    lane.waiting.push(send)
    this.charge(lane, send, 1)
  }

  private charge(lane: Lane, { length }: Send, sign: 1 | -1): void {
    lane.waitingBytes += sign * (length + SEND_OVERHEAD)
    this.waitingBytes += sign * (length + SEND_OVERHEAD)
  }

  private give(send: Send, packet: Uint8Array, lane: number): void {
    send.at = this.outbox.size
    this.outbox.addSend(packet, send.egress, lane)
    this.inOutbox.push(send)
  }

  /** Tells each send of the last exchange its outcome, or has it wait. */
  settle(refusals: Refusal[] | undefined): void {
    if (refusals) return this.settleRefused(refusals)
    for (const send of this.inOutbox) send.resolve(send.length)
    // Popping keeps the memory of the array, which an awaited send would allocate each time.
    while (this.inOutbox.length) this.inOutbox.pop()
  }

  private settleRefused(refusals: Refusal[]): void {
    const byOffset = new Map(refusals.map((refusal) => [refusal.at, refusal]))
    const again = new Map<Lane, Send[]>()
    for (const send of this.inOutbox.splice(0)) {
      const refusal = byOffset.get(send.at)
      const lane = refusal && this.laneToWaitIn(send, -refusal.errno)
      if (lane && !again.has(lane)) again.set(lane, [])
      if (lane) again.get(lane)?.push(send)
      else if (refusal) send.reject(explain('send', refusal))
      else send.resolve(send.length)
    }
    for (const [lane, refused] of again) {
      // Any send that still waits in the lane is newer than these.
      lane.waiting.unshift(...refused)
      for (const send of refused) this.charge(lane, send, 1)
      if (!this.blocked.has(lane)) this.block(lane)
    }
  }

  /** Nothing if the send has failed for good. */
  private laneToWaitIn(send: Send, errno: number): Lane | undefined {
    if (errno !== EAGAIN && errno !== ENOBUFS) return undefined
    send.packet ??= this.outbox.copyOfSend(send.at, send.length)
    send.nextHop ??= this.lanes.nextHopOf(send.packet, send.egress)
    const lane = this.lanes.laneOf(send.nextHop)
    if (errno === EAGAIN) return lane
    if (performance.now() < lane.noResendsUntil) return undefined
    if (++send.resends <= RESENDS) return lane
    lane.noResendsUntil = performance.now() + NO_RESENDS_MS
    return undefined
  }

  private block(lane: Lane): void {
    this.blocked.add(lane)
    this.congestion ??= setTimeout(() => this.reviewCongestion(), ROUTES_MS).unref()
    if (!this.retryTimer || this.delay > 1) this.retryAfter(1)
  }

  private reviewCongestion(): void {
    this.lanes.forgetRoutes()
    this.congestion = this.blocked.size ? this.congestion?.refresh() : undefined
  }

  /** The timer keeps the process alive, as a write to a stream would. */
  private retryAfter(delay: number): void {
    clearTimeout(this.retryTimer)
    this.delay = delay
    this.retryTimer = this.blocked.size ? setTimeout(() => this.retry(), delay) : undefined
  }

  /** Gives the sends that wait again. Returns whether any of them has had its outcome. */
  private retry(): boolean {
    this.flush()
    let moved = false
    for (const lane of [...this.blocked]) {
      if (!this.retryLane(lane)) continue
      moved = true
      // Lanes that share a link take turns at being the first to try.
      this.blocked.delete(lane)
      if (lane.waiting.length) this.blocked.add(lane)
    }
    this.retryAfter(moved ? 1 : Math.min(2 * this.delay, LONGEST_DELAY_MS))
    return moved
  }

  private retryLane(lane: Lane): boolean {
    const { waiting } = lane
    const before = waiting.length
    for (const step of RETRY_STEPS) {
      for (const send of waiting.slice(0, step)) {
        if (!send.packet || !this.outbox.fits(send.length)) break
        this.give(send, send.packet, lane.number)
        this.charge(lane, send, -1)
      }
      waiting.splice(0, this.outbox.sends)
      const rest = waiting.length
      this.flush()
      if (waiting.length > rest || !rest) break
    }
    return waiting.length < before
  }

  /** Blocks until the sends that wait have left: the process may be about to exit. */
  drain(): void {
    for (let movedAt = performance.now(); this.blocked.size;) {
      if (this.retry()) movedAt = performance.now()
      else if (performance.now() - movedAt >= DRAIN_MS) break
      else Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, this.delay)
    }
    const stalled = this.blocked.size > 0
    this.fail(stalled && noRoom(EAGAIN, 'the socket was closed, and the link took no more packets'))
  }

  /** Rejects every send. The queue is not used again. */
  fail(error: unknown): void {
    const waiting = [...this.blocked].flatMap((lane) => lane.waiting.splice(0))
    for (const send of [...this.inOutbox.splice(0), ...waiting]) send.reject(error)
    this.blocked.clear()
    clearTimeout(this.retryTimer)
    clearTimeout(this.congestion)
  }
}
