// Who gets each packet, and when the back end is asked for more.
import type { Channel } from './channel.js'
import type { Packet } from './packet.js'

/** A pending `recvmsg`, or a pending step of an iterator. */
export interface Waiter {
  /** Returns false to wait for another packet. */
  give(packet: Packet): boolean
  end(error: Error | undefined): void
  /** The iterator or the signal by which `cancel` finds it. */
  key?: object
}

export interface DispatcherOwner {
  /** Nobody wants packets, so they stay in the kernel, where they may expire. */
  idle(): void
  shutDown(): void
}

/** Batches in one turn of the event loop; then timers and other sockets get theirs. */
const BATCHES_PER_TURN = 4

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined })

/** Each packet goes to one reader: to the oldest waiter, or else to the listener. */
export class Dispatcher {
  private readonly channel: Channel
  private readonly owner: DispatcherOwner
  /** The listener's `this`. */
  private readonly socket: object
  private waiters: Waiter[] = []
  private listener: ((packet: Packet) => void) | undefined
  private batchesLeft = 0
  private paused = false
  private ended = false
  private failure: Error | undefined
  private wakeScheduled = false

  constructor(channel: Channel, socket: object, owner: DispatcherOwner) {
    this.channel = channel
    this.socket = socket
    this.owner = owner
    channel.setPolling(true)
  }

  get hasWaiters(): boolean {
    return this.waiters.length > 0
  }

  private wantsPackets(): boolean {
    if (this.paused || this.ended) return false
    return this.waiters.length > 0 || this.listener !== undefined
  }

  /** The back end has something to say, or a reader has come for packets that are waiting. */
  run(): void {
    if (this.wantsPackets()) this.serve()
    else this.stopReading()
    if (this.channel.shutDown) this.owner.shutDown()
  }

  private stopReading(): void {
    this.channel.setPolling(false)
    this.channel.exchange()
    if (!this.ended) this.owner.idle()
  }

  private serve(): void {
    const { channel } = this
    channel.willFlush = true
    channel.clock.checkOnNextPacket()
    try {
      this.batchesLeft = BATCHES_PER_TURN - 1
      let more = channel.hasPackets || channel.fill()
      while (more) more = this.deliver() && this.refill()
    } finally {
      channel.willFlush = false
      channel.flush()
      // If a listener threw, packets are left over, and the descriptor does not signal those.
      if (channel.hasPackets && this.wantsPackets()) this.wake()
    }
  }

  /** Reads another batch, if this turn of the event loop still has room for one. */
  private refill(): boolean {
    if (this.batchesLeft === 0 || this.channel.clock.slowReader) return false
    this.batchesLeft--
    return this.channel.fill()
  }

  /** Hands out the batch. Returns whether the readers would take another. */
  private deliver(): boolean {
    const { channel } = this
    while (!this.paused) {
      const { listener, waiters } = this
      if (listener === undefined && waiters.length === 0) break
      const packet = channel.take()
      if (packet === undefined) break
      if (waiters.length === 0) listener?.call(this.socket, packet)
      else if (waiters[0].give(packet)) waiters.shift()
    }
    return this.wantsPackets()
  }

  /** A reader may want packets again. */
  private wake(): void {
    this.channel.setPolling(true)
    if (!this.channel.hasPackets || this.wakeScheduled) return
    this.wakeScheduled = true
    setImmediate(() => {
      this.wakeScheduled = false
      if (this.wantsPackets()) this.run()
    })
  }

  setListener(listener: ((packet: Packet) => void) | undefined): void {
    this.listener = listener
    if (listener) this.wake()
  }

  setPaused(paused: boolean): void {
    this.paused = paused
    if (!paused) this.wake()
  }

  /** Whether a new reader may take a packet at once: no earlier one waits. */
  private get mayTake(): boolean {
    return !this.paused && this.waiters.length === 0
  }

  /** For `recvmsg`, which needs no clock: it makes an exchange for each packet that it consumes. */
  takeToConsume(): Packet | undefined {
    return this.mayTake ? this.channel.takeUntimed() : undefined
  }

  private takeReady(): Packet | undefined {
    const { channel } = this
    if (!this.mayTake) return undefined
    channel.clock.checkOnNextPacket()
    return channel.take() ?? (this.refill() ? channel.take() : undefined)
  }

  wait(waiter: Waiter): void {
    if (this.ended) return waiter.end(this.failure)
    this.waiters.push(waiter)
    this.wake()
  }

  cancel(key: object, error?: Error): void {
    const own = this.waiters.filter((waiter) => waiter.key === key)
    this.waiters = this.waiters.filter((waiter) => waiter.key !== key)
    for (const waiter of own) waiter.end(error)
  }

  iterator(): AsyncIterableIterator<Packet> {
    const iterator: AsyncIterableIterator<Packet> = {
      next: () => {
        const value = this.takeReady()
        return value ? Promise.resolve({ done: false, value }) : this.nextLater(iterator)
      },
      return: () => {
        this.cancel(iterator)
        return Promise.resolve(DONE)
      },
      [Symbol.asyncIterator]: () => iterator,
    }
    return iterator
  }

  private nextLater(iterator: object): Promise<IteratorResult<Packet>> {
    return new Promise((resolve, reject) => {
      this.wait({
        key: iterator,
        give(value) {
          resolve({ done: false, value })
          return true
        },
        end: (error) => (error ? reject(error) : resolve(DONE)),
      })
    })
  }

  /** Ends the readers that wait, and all that come later. */
  end(failure: Error | undefined): void {
    this.ended = true
    this.failure = failure
    this.batchesLeft = 0
    for (const waiter of this.waiters.splice(0)) waiter.end(failure)
  }
}
