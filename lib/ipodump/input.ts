// The file, pipe or standard input that -r reads.
import { fstatSync, openSync, read, type Stats } from 'node:fs'
import { Socket } from 'node:net'
import { isatty } from 'node:tty'
import { promisify } from 'node:util'
import { failure } from './failure.js'

export interface Input {
  name: string
  stats: Stats
  /** Each chunk is valid until the next. */
  chunks: AsyncIterable<Uint8Array>
}

const CHUNK = 256 << 10

const readAsync = promisify(read)

/** The next read runs while the caller works on the last. */
async function* fileChunks(fd: number): AsyncGenerator<Uint8Array> {
  const buffers = [Buffer.allocUnsafeSlow(CHUNK), Buffer.allocUnsafeSlow(CHUNK)]
  const start = (turn: number): Promise<{ bytesRead: number; buffer: Buffer }> => {
    const reading = readAsync(fd, buffers[turn & 1], 0, CHUNK, null)
    // An error is thrown where this is awaited. If reading stops sooner, it must not be unhandled.
    reading.catch(() => {})
    return reading
  }
  for (let turn = 1, next = start(0); ; turn++) {
    const { bytesRead, buffer } = await next
    if (bytesRead === 0) return
    next = start(turn)
    yield buffer.subarray(0, bytesRead)
  }
}

export function openInput(path: string): Input {
  const name = path === '-' ? 'standard input' : path
  let fd
  try {
    fd = path === '-' ? 0 : openSync(path, 'r')
  } catch (error) {
    throw failure(name, error)
  }
  const stats = fstatSync(fd)
  if (isatty(fd)) throw new Error(`${name}: it is a terminal, not a capture file`)
  if (stats.isDirectory()) throw new Error(`${name}: it is a directory, not a capture file`)
  // A pipe is polled: a pool thread that waited on it would keep the process from exiting.
  if (!stats.isFIFO() && !stats.isSocket()) return { name, stats, chunks: fileChunks(fd) }
  return { name, stats, chunks: fd === 0 ? process.stdin : new Socket({ fd, writable: false }) }
}
