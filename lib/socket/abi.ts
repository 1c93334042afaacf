// The layouts of kernel/include/ipoption.h and of struct Outbox in native/handle.h.
// Typed arrays have the host's byte order, as the ABI does.
import type { ResolvedTypes } from '../packet/index.js'

export const HOLD_MS_MAX = 3_600_000
export const QUEUE_BYTES_MIN = 4096
export const QUEUE_BYTES_MAX = 2 ** 30
export const RATE_MAX = 1_000_000_000
export const ALERTS_MAX = 64
export const GROUP_BYTES_MAX = 31
export const LANES = 256

/** Offsets in struct ipoption_record. */
export const enum RecordByte {
  Id = 0,
  Time = 8,
  Size = 16,
  Length = 20,
  Ifindex = 24,
  Direction = 29,
  Flags = 30,
  Packet = 32,
  /** The size of the longest record. */
  Max = 32 + 65_576,
}

export const enum RecordFlag {
  Held = 1,
  /** IPOPTION_R_USER. The library sets it for a packet that has its verdict or has expired. */
  Decided = 0x8000,
}

export const enum Verdict {
  Reinject = 1,
  Drop = 2,
  Send = 3,
}

/** Offsets in an entry of the outbox. */
export const enum EntryByte {
  // struct ipoption_verdict, and the packet that may follow it
  Id = 0,
  Verdict = 8,
  Length = 12,
  Replacement = 16,
  // the rest of struct ipoption_batch_send, and its packet
  // eslint-disable-next-line @typescript-eslint/no-duplicate-enum-values
  Error = 16,
  Flags = 20,
  Ifindex = 24,
  Mark = 28,
  NextHop = 32,
  Send = 48,
}

export const enum SendFlag {
  NextHop = 1,
  LaneShift = 8,
}

/** Indexes of the 32-bit words of struct Outbox. */
export const enum OutboxWord {
  Size,
  Offset,
  MaxRecords,
  Filled,
  Late,
  Events,
  Entries,
}

/** The room for its entries. */
export const OUTBOX_BYTES = 72 * 1024

export const enum ExchangeEvent {
  Expired = 1,
  TooSmall = 2,
  Shutdown = 4,
}

/** native/convert.cc makes a struct ipoption_config of it. */
export interface Config {
  family: 4 | 6
  types: ResolvedTypes
  recvLocal: boolean
  listen: boolean
  copy: boolean
  dropUndecided: boolean
  holdMs: number
  queueBytes: number
  /** 0 for all. */
  ifindex: number
  /** Unless it is empty, it stands in place of `ifindex`. */
  ifname: string
  protocols: readonly number[] | undefined
  alertValues: readonly number[]
  /** 0 for no limit. */
  rate: number
  burst: number
  group: string
}

/** `seen` is the sum of the counters from `reinjected` to `pending`. */
export interface SocketStats {
  /** Packets that matched, copies included. */
  seen: number
  reinjected: number
  /** Dropped by a verdict, or consumed by `recvmsg`. */
  dropped: number
  /** Copies that were read. */
  copied: number
  /** Took the fallback: did not fit in `queueBytes`. */
  queueFull: number
  /** Took the fallback: were over `rateLimit`. */
  rateLimited: number
  /** Took the fallback: had no verdict after `holdMs`. */
  expired: number
  /** Took the fallback: were undecided when the socket closed. */
  closed: number
  /** Took the fallback: were undecided when their link or namespace went away. */
  evicted: number
  /** Took the fallback: the kernel had no memory to hold them. */
  failed: number
  /** Went to another member of the group when the socket closed. */
  handedOver: number
  /** Now queued or held. */
  pending: number
  /** The kernel memory that the pending packets take. */
  pendingBytes: number
  /** Verdicts that came after the fallback, and were ignored. */
  lateVerdicts: number
  /** Packets sent with `sendmsg`. */
  sent: number
  /** Those of `evicted` that the kernel dropped, whatever the fallback. */
  lost: number
}
