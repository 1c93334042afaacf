// Writes verdicts, replacements and sends into the memory that the addon shares.
import { copyBytes } from '../packet/bytes.js'
import { EntryByte, OUTBOX_BYTES, OutboxWord, SendFlag, Verdict } from './abi.js'

/** Where a new packet is to go, as struct ipoption_batch_send has it. */
export interface Egress {
  ifindex: number
  mark: number
  /** The address, padded to four words. */
  nextHop: Int32Array | undefined
}

/** The most entries in one exchange. */
const ENTRIES = 256

/** Packets leave room for that many plain verdicts, so adding one of those needs no check. */
const PACKET_ROOM = OUTBOX_BYTES - ENTRIES * EntryByte.Replacement

/** Where the first entry starts. */
const FIRST = 4 * OutboxWord.Entries

const NO_NEXT_HOP = new Int32Array(4)

const aligned = (length: number): number => (length + 7) & ~7

export class Outbox {
  readonly words = new Int32Array(OutboxWord.Entries + OUTBOX_BYTES / 4)
  private readonly bytes = new Uint8Array(this.words.buffer)
  private readonly doubles = new Float64Array(this.words.buffer)

  /** The bytes of the entries, their number, and how many are sends. */
  size = 0
  count = 0
  sends = 0

  get full(): boolean {
    return this.count >= ENTRIES
  }

  /** For an exchange. The entries can still be read until the next is added. */
  clear(): void {
    this.size = this.count = this.sends = 0
  }

  /** Whether there is room for a replacement or a send of this length. */
  fits(length: number): boolean {
    return this.size + EntryByte.Send + aligned(length) <= PACKET_ROOM
  }

  /** Writes a struct ipoption_verdict behind the entries. Returns where. */
  private writeHead(idBits: number, verdict: Verdict, length: number): number {
    const at = FIRST + this.size
    this.doubles[(at + EntryByte.Id) >> 3] = idBits
    this.words[(at + EntryByte.Verdict) >> 2] = verdict
    this.words[(at + EntryByte.Length) >> 2] = length
    return at
  }

  /** Makes an entry of the `size` bytes behind the others. */
  private commit(size: number): void {
    this.words[OutboxWord.Size] = this.size += size
    this.count++
  }

  addVerdict(idBits: number, verdict: Verdict): void {
    this.writeHead(idBits, verdict, 0)
    this.commit(EntryByte.Replacement)
  }

  /** Puts a replacement where the addon can check it. It is no entry until `addDraft`. */
  draftReplacement(idBits: number, packet: Uint8Array): void {
    const at = this.writeHead(idBits, Verdict.Reinject, packet.length)
    copyBytes(this.bytes, packet, at + EntryByte.Replacement)
  }

  addDraft(length: number): void {
    this.commit(EntryByte.Replacement + aligned(length))
  }

  addSend(packet: Uint8Array, { ifindex, mark, nextHop }: Egress, lane: number): void {
    const { words } = this
    const at = this.writeHead(0, Verdict.Send, packet.length)
    const flags = (nextHop ? SendFlag.NextHop : 0) | (lane << SendFlag.LaneShift)
    const address = nextHop ?? NO_NEXT_HOP
    words[(at + EntryByte.Error) >> 2] = 0
    words[(at + EntryByte.Flags) >> 2] = flags
    words[(at + EntryByte.Ifindex) >> 2] = ifindex
    words[(at + EntryByte.Mark) >> 2] = mark
    for (let i = 0; i < 4; i++) words[((at + EntryByte.NextHop) >> 2) + i] = address[i]
    copyBytes(this.bytes, packet, at + EntryByte.Send)
    this.commit(EntryByte.Send + aligned(packet.length))
    this.sends++
  }

  /** A copy of the packet of the send at this offset among the entries. */
  copyOfSend(offset: number, length: number): Uint8Array {
    const start = FIRST + offset + EntryByte.Send
    return this.bytes.slice(start, start + length)
  }
}
