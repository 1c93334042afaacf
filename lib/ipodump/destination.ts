// Where a sink's bytes go: a file, a pipe or a terminal, perhaps through gzip.
import { close, constants, fstatSync, ftruncate, openSync, write } from 'node:fs'
import { Socket } from 'node:net'
import { finished } from 'node:stream/promises'
import { setTimeout as delay } from 'node:timers/promises'
import { isatty } from 'node:tty'
import { promisify } from 'node:util'
import { constants as zlib, createGzip, type Gzip } from 'node:zlib'

export interface Destination {
  kind: 'file' | 'pipe' | 'terminal' | 'device'
  /** Writes all of the bytes. One call at a time. */
  write(bytes: Buffer): Promise<void>
  close(): Promise<void>
}

const writeSome = promisify(write)

/** Unlike fs.WriteStream, it waits for as long as a non-blocking descriptor is full. */
async function writeAll(fd: number, bytes: Buffer): Promise<void> {
  for (let at = 0, waitMs = 1; at < bytes.length;) {
    try {
      at += (await writeSome(fd, bytes, at)).bytesWritten
      waitMs = 1
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error
      await delay(waitMs)
      waitMs = Math.min(2 * waitMs, 100)
    }
  }
}

/**
 * Node writes to a terminal synchronously, and cannot exit while a pool thread is blocked on one.
 * So this opens it again as non-blocking. On `fd` itself, that flag would also affect the shell.
 */
function reopenTerminal(fd: number): number {
  const { O_WRONLY, O_NONBLOCK, O_NOCTTY } = constants
  try {
    return openSync(`/proc/self/fd/${fd}`, O_WRONLY | O_NONBLOCK | O_NOCTTY)
  } catch {
    return fd
  }
}

/** With `replace`, a file's old contents go when the first bytes are written, and not before. */
export function descriptor(fd: number, { replace = false } = {}): Destination {
  const stats = fstatSync(fd)
  if (stats.isFIFO() || stats.isSocket()) {
    const standard = fd === 1 ? process.stdout : fd === 2 ? process.stderr : undefined
    // Each write's callback gets the error too.
    const pipe = (standard ?? new Socket({ fd, readable: false })).on('error', () => {})
    return { kind: 'pipe', write: promisify<Buffer>(pipe.write.bind(pipe)), close: async () => {} }
  }
  const kind = stats.isFile() ? 'file' : isatty(fd) ? 'terminal' : 'device'
  const own = kind === 'terminal' ? reopenTerminal(fd) : fd
  let mustEmpty = replace && kind === 'file'
  return {
    kind,
    async write(bytes) {
      if (mustEmpty) await promisify(ftruncate)(fd, 0)
      mustEmpty = false
      await writeAll(own, bytes)
    },
    // A network file system may report a failed write only now.
    close: () => promisify(close)(fd),
  }
}

/** Each write is flushed, so that a file can be read up to its last packet while it grows. */
export function compressing(inner: Destination): Destination {
  const output: Buffer[] = []
  let stream: Gzip | undefined
  // Made at the first write: of a series of files, many may wait for their turn.
  const gzip = (): Gzip =>
    (stream ??= createGzip({ flush: zlib.Z_SYNC_FLUSH }).on('data', (chunk: Buffer) =>
      output.push(chunk),
    ))
  return {
    kind: inner.kind,
    async write(bytes) {
      await new Promise((resolve) => gzip().write(bytes, resolve))
      await inner.write(Buffer.concat(output.splice(0)))
    },
    async close() {
      await finished(gzip().end())
      await inner.write(Buffer.concat(output))
      await inner.close()
    },
  }
}
