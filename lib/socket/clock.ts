// Keeps a slow reader's verdicts from coming too late. Nothing else in the reading of packets
// depends on time.
import { performance } from 'node:perf_hooks'

/** How long a reader may work on a batch before what it has decided leaves without the rest. */
const FLUSH_MS = 2

/**
 * Reading the clock costs a third of what the library spends on a packet. So a reader that takes
 * less than FAST_PACKET_MS for each gets up to MOST_UNTIMED packets between two readings.
 */
const FAST_PACKET_MS = 0.01
const MOST_UNTIMED = 32

/** Times the reader's work on one batch. */
export class BatchClock {
  /** Whether the reader has needed more than FLUSH_MS for this batch so far. */
  slowReader = false
  private packetsPerCheck = 1
  private packetsUntilCheck = 0
  private checkedAt = 0
  private flushedAt = 0

  /** A batch of one packet needs no timing. */
  start(onePacket: boolean): void {
    this.slowReader = false
    this.packetsPerCheck = 1
    this.packetsUntilCheck = 2
    if (!onePacket) this.checkedAt = this.flushedAt = performance.now()
  }

  /** For a reader that has been away, so that any time may have passed. */
  checkOnNextPacket(): void {
    this.packetsUntilCheck = 0
  }

  /** To be asked before each packet: whether the verdicts so far must leave now. */
  flushIsDue(): boolean {
    return --this.packetsUntilCheck <= 0 && this.check()
  }

  private check(): boolean {
    const now = performance.now()
    const fastReader = now - this.checkedAt < this.packetsPerCheck * FAST_PACKET_MS
    this.packetsPerCheck = fastReader ? Math.min(4 * this.packetsPerCheck, MOST_UNTIMED) : 1
    this.packetsUntilCheck = this.packetsPerCheck
    this.checkedAt = now
    if (now - this.flushedAt <= FLUSH_MS) return false
    this.flushedAt = now
    this.slowReader = true
    return true
  }
}
