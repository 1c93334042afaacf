// Moves records, verdicts and sends between JavaScript and a back end, in batches.
//
// There is one rule. Verdicts, replacements and sends join the outbox in the order of their calls,
// and the next exchange delivers them. That comes at the latest when the running JavaScript is done.
import { ExchangeEvent, OutboxWord, RecordByte, RecordFlag, Verdict } from './abi.js'
import type { Config, SocketStats } from './abi.js'
import type { Handle, Refusal } from './addon.js'
import { Backend } from './backend.js'
import { BatchClock } from './clock.js'
import { closedError, explain } from './errors.js'
import type { BackendName } from './options.js'
import { Outbox, type Egress } from './outbox.js'
import { checkPacket, RecordPacket, type Packet } from './packet.js'
import { SendQueue } from './send-queue.js'
import { Slab } from './slab.js'

/** Records in one read. The rest wait in the kernel, where `queueBytes` bounds them. */
const BATCH = 64

/** A packet that is kept pins its slab, so slabs are no larger than speed needs. */
const SLAB_BYTES = 64 * 1024

/** With less room than this, a read would mostly come back short. */
const SLAB_RESERVE = 12 * 1024

const RESOLVED = Promise.resolve()

export interface ChannelOwner {
  readable(): void
  expired(): void
  /** A replacement passed its check and then failed, as it does when the kernel has no memory. */
  notReplaced(error: Error): void
  /** The back end has stopped working. */
  failed(error: unknown): void
  interfaceName(ifindex: number): string | undefined
  /** A name for the next hop that a packet with this destination and egress goes to. */
  nextHopOf(destination: Uint8Array, egress: Egress): string
}

/**
 * The channel that has replacements or sends in its outbox, if any has. Other channels flush it
 * before they act, so that the packets of a program's sockets leave in the order of its calls.
 */
let sendingChannel: Channel | undefined

export class Channel {
  readonly backend: Backend
  readonly family: 4 | 6
  readonly owner: ChannelOwner
  readonly clock = new BatchClock()
  /** Set by a caller that will end with `flush`, so that none needs to be scheduled. */
  willFlush = false
  /** Whether the back end has been shut down from outside. */
  shutDown = false

  private readonly handle: Handle
  private readonly outbox = new Outbox()
  private readonly sendQueue: SendQueue
  private open = true
  private flushScheduled = false
  private polling = false

  private slab = new Slab(this, 0)
  /** The slab's records from `next` to `end` are read and not yet taken. */
  private next = 0
  private end = 0
  private nextAtSend = 0
  /** If a garbage collection finds no packet alive, V8 discards all code compiled for packets. */
  readonly keepsPacketShapeAlive = new RecordPacket(this.slab.bytes, 0, this.slab, 0)

  constructor(backend: 'auto' | BackendName, config: Config, owner: ChannelOwner) {
    this.family = config.family
    this.owner = owner
    this.outbox.words[OutboxWord.MaxRecords] = BATCH
    this.backend = new Backend(backend, config, this.outbox, owner.readable)
    this.handle = this.backend.handle
    this.sendQueue = new SendQueue(this.outbox, () => this.flush(), owner.nextHopOf)
  }

  configure(config: Config): void {
    this.flush()
    this.backend.configure(config)
  }

  get hasPackets(): boolean {
    return this.next < this.end
  }

  /** Empties the outbox and reads the next batch, in one call. Returns whether there is one. */
  fill(): boolean {
    if (this.slab.bytes.length - this.end < SLAB_RESERVE) this.renew(SLAB_BYTES)
    this.exchange(this.slab.bytes)
    if (this.outbox.words[OutboxWord.Events] & ExchangeEvent.TooSmall && this.open) {
      this.renew(RecordByte.Max)
      this.exchange(this.slab.bytes)
    }
    if (this.hasPackets) this.clock.start(this.slab.after(this.next) === this.end)
    return this.hasPackets
  }

  private renew(size: number): void {
    this.slab = new Slab(this, size)
    this.next = this.end = 0
  }

  /** Delivers the outbox, hears the back end's news and, given `room`, reads records into it. */
  exchange(room?: Uint8Array): void {
    this.flushOtherChannel()
    if (!this.open) return
    sendingChannel = undefined
    const { words, sends } = this.outbox
    words[OutboxWord.Offset] = this.end
    this.outbox.clear()
    let refusals: Refusal[] | undefined
    try {
      refusals = room ? this.handle.exchange(room) : this.handle.exchange()
    } catch (thrown) {
      const error = explain('receive', thrown)
      this.sendQueue.fail(error)
      return this.owner.failed(error)
    }
    this.end += words[OutboxWord.Filled]
    if (sends) this.sendQueue.settle(refusals)
    if (words[OutboxWord.Events] & ExchangeEvent.Shutdown) this.shutDown = true
    if (words[OutboxWord.Events] & ExchangeEvent.Expired) this.noteExpiry()
    const refusal = refusals?.find(({ isSend }) => !isSend)
    if (refusal) this.owner.notReplaced(explain('reinject', refusal) as Error)
  }

  private flushOtherChannel(): void {
    if (sendingChannel !== undefined && sendingChannel !== this) sendingChannel.flush()
  }

  /** The reader is not to be handed the packets of this batch that have taken the fallback. */
  private noteExpiry(): void {
    const { slab } = this
    const expiredId = this.hasPackets ? this.handle.expiredId() : 0n
    for (let at = this.next; at < this.end && slab.id(at) <= expiredId; at = slab.after(at)) {
      if (slab.undecided(at)) slab.markDecided(at)
    }
    this.owner.expired()
  }

  /** The next packet of the batch, if there is one. */
  take(): Packet | undefined {
    if (this.hasPackets && this.clock.flushIsDue()) this.exchange()
    return this.takeUntimed()
  }

  takeUntimed(): Packet | undefined {
    const { slab, end } = this
    let at = this.next
    while (at < end && slab.flags(at) & RecordFlag.Decided) at = slab.after(at)
    if (at === end) return void (this.next = end)
    this.next = slab.after(at)
    return new RecordPacket(slab.data(at), slab.ifindex(at), slab, at)
  }

  /** Gives the verdict on the record at `at`, unless it has one or is a copy. */
  decide(slab: Slab, at: number, verdict: Verdict): void {
    if (!slab.undecided(at) || !this.open) return
    slab.markDecided(at)
    this.outbox.addVerdict(slab.idBits(at), verdict)
    this.flushSoon()
  }

  /** Checks `bytes` also if the packet has its verdict, but not if it is a copy. */
  replace(slab: Slab, at: number, bytes: Uint8Array): void {
    if (!(slab.flags(at) & RecordFlag.Held)) return
    const { length } = checkPacket(bytes, 'bytes', this.family)
    this.makeRoom(length)
    if (!slab.undecided(at) || !this.open) return
    this.outbox.draftReplacement(slab.idBits(at), bytes)
    try {
      this.handle.checkReplacement()
    } catch (thrown) {
      throw explain('reinject', thrown)
    }
    slab.markDecided(at)
    this.outbox.addDraft(length)
    this.noteSending()
    this.flushSoon()
  }

  send(bytes: Uint8Array, egress: Egress): Promise<number> {
    this.makeRoom(bytes.length)
    if (!this.open) throw closedError()
    const sent = this.sendQueue.add(bytes, egress)
    this.noteSending()
    if (this.outbox.sends === 1 && !this.willFlush && !this.outbox.full) this.flushIfAwaited()
    else this.flushSoon()
    return sent
  }

  /**
   * A caller that awaits its send adds nothing more to the batch, and a promise job reaches it
   * much sooner than the next tick. One that has taken another packet by then is not waiting.
   */
  private flushIfAwaited(): void {
    this.nextAtSend = this.next
    void RESOLVED.then(this.afterSend)
  }

  private readonly afterSend = (): void => {
    if (this.next === this.nextAtSend) this.flush()
    else this.flushSoon()
  }

  /** Drops a held packet now. Returns false if it had taken the fallback already. */
  consume(slab: Slab, at: number): boolean {
    // The back end says only how many verdicts were late, so this must be the only one.
    if (this.outbox.count > this.outbox.sends) this.flush()
    if (!slab.undecided(at) || !this.open) return false
    slab.markDecided(at)
    this.outbox.addVerdict(slab.idBits(at), Verdict.Drop)
    this.exchange()
    return this.open && this.outbox.words[OutboxWord.Late] === 0
  }

  private makeRoom(length: number): void {
    this.flushOtherChannel()
    if (!this.outbox.fits(length)) this.flush()
  }

  private noteSending(): void {
    // eslint-disable-next-line @typescript-eslint/no-this-alias
    sendingChannel = this
  }

  /** The next tick comes when the running code and the promises that it settled are done. */
  private flushSoon(): void {
    if (this.outbox.full) return this.flush()
    if (this.willFlush || this.flushScheduled) return
    this.flushScheduled = true
    process.nextTick(this.scheduledFlush)
  }

  private readonly scheduledFlush = (): void => {
    this.flushScheduled = false
    this.flush()
  }

  flush(): void {
    if (this.outbox.size) this.exchange()
  }

  stats(): SocketStats {
    this.flush()
    return this.handle.stats()
  }

  setPolling(on: boolean): void {
    if (on === this.polling) return
    this.polling = on
    this.handle.setPolling(on)
  }

  close(): void {
    this.flushOtherChannel()
    this.flush()
    this.sendQueue.drain()
    this.open = false
    this.handle.close()
    this.renew(0)
    if (sendingChannel === this) sendingChannel = undefined
  }
}
