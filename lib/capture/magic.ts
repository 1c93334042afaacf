// Tells files by their first bytes.
import { CaptureError } from './frame.js'
import { BLOCK, BYTE_ORDER_MAGIC } from './pcapng-format.js'
import type { Window } from './window.js'

export interface Variant {
  /** Nanoseconds in one unit of a record's fraction. */
  unit: number
  recordHeader: number
}

export const PCAP_VARIANTS = new Map<number, Variant>([
  [0xa1b2c3d4, { unit: 1000, recordHeader: 16 }],
  [0xa1b23c4d, { unit: 1, recordHeader: 16 }],
  // The "modified" format, which some routers' firmware still writes.
  [0xa1b2cd34, { unit: 1000, recordHeader: 24 }],
])

// A magic number is also a valid timestamp, so in the middle of a file these two functions check
// the fields behind it as well. They need 12 bytes.

export function startsPcap({ bytes, at }: Window): boolean {
  return (
    (PCAP_VARIANTS.has(bytes.readUInt32LE(at)) && bytes.readUInt16LE(at + 4) === 2) ||
    (PCAP_VARIANTS.has(bytes.readUInt32BE(at)) && bytes.readUInt16BE(at + 4) === 2)
  )
}

export function startsPcapng(window: Window): boolean {
  if (window.u32(0) !== BLOCK.section) return false
  const { bytes, at } = window
  return [bytes.readUInt32LE(at + 8), bytes.readUInt32BE(at + 8)].includes(BYTE_ORDER_MAGIC)
}

const unpack = (name: string, tool: string): string =>
  `it is compressed with ${name}; pipe it through ${tool} and use -r -`
const convert = (name: string): string => `it is a ${name} file; convert it with editcap`

/** What people mistake for a capture that can be read, by its first bytes. */
const LOOKALIKES = [
  ['28b52ffd', unpack('zstd', 'zstdcat')],
  ['fd377a58', unpack('xz', 'xzcat')],
  ['425a68', unpack('bzip2', 'bzcat')],
  ['04224d18', unpack('lz4', 'lz4cat')],
  ['1f8b', unpack('gzip twice', 'zcat')],
  ['504b0304', 'it is a zip archive; unpack it first'],
  ['736e6f6f', convert('snoop')],
  ['474d4255', convert('Network Monitor')],
]

export function notACapture({ bytes, at }: Window): CaptureError {
  const start = bytes.toString('hex', at, at + 4)
  const hint = LOOKALIKES.find(([magic]) => start.startsWith(magic))?.[1]
  return new CaptureError(`not a pcap or pcapng capture file${hint ? `: ${hint}` : ''}`)
}
