// readCapture, the public interface to the capture reader.
import { createReadStream } from 'node:fs'
import { checkBytes, wrongType } from '../packet/errors.js'
import type { CapturedPacket, Direction } from './frame.js'
import { unpacked } from './gunzip.js'
import { CaptureReader } from './reader.js'

/** An IP packet of a capture file. What the file does not say is undefined. */
export interface CaptureRecord {
  /** From the IP header on, without the link's trailer. It may be cut short, and is yours to keep. */
  data: Buffer
  /** Milliseconds since 1970, with a fraction. */
  timestamp: number | undefined
  timestampNs: bigint | undefined
  interface: string | undefined
  ifindex: number | undefined
  direction: Direction | undefined
}

function recordOf(packet: CapturedPacket): CaptureRecord {
  const { seconds, nanoseconds } = packet
  const timed = !Number.isNaN(seconds)
  return {
    data: Buffer.from(packet.data),
    timestamp: timed ? seconds * 1e3 + nanoseconds / 1e6 : undefined,
    timestampNs: timed ? BigInt(seconds) * 1_000_000_000n + BigInt(nanoseconds) : undefined,
    interface: packet.interfaceName,
    ifindex: packet.ifindex,
    direction: packet.direction,
  }
}

async function* chunksOf(
  source: string | URL | AsyncIterable<unknown>,
): AsyncGenerator<Uint8Array> {
  const isPath = typeof source === 'string' || source instanceof URL
  for await (const chunk of isPath ? createReadStream(source) : source) {
    yield checkBytes(chunk, 'each chunk of the stream')
  }
}

async function* records(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<CaptureRecord, void> {
  const reader = new CaptureReader()
  for await (const chunk of unpacked(chunks)) {
    reader.push(chunk)
    for (let packet; (packet = reader.next());) yield recordOf(packet)
  }
  reader.finish()
}

/**
 * Every IP packet of a pcap or pcapng file, gzipped or not, with options or without. A file that
 * is damaged or cut short gives the packets before the fault, and then throws a CaptureError.
 */
export function readCapture(
  pathOrStream: string | URL | AsyncIterable<Uint8Array>,
): AsyncGenerator<CaptureRecord, void> {
  const isPath = typeof pathOrStream === 'string' || pathOrStream instanceof URL
  if (!isPath && typeof pathOrStream?.[Symbol.asyncIterator] !== 'function') {
    throw wrongType('pathOrStream', 'a path, a file URL or a stream of bytes', pathOrStream)
  }
  return records(chunksOf(pathOrStream))
}
