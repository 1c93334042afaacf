import { finished } from 'node:stream/promises'
import { createGunzip } from 'node:zlib'
import { CaptureError } from './frame.js'

/**
 * How many bytes are unpacked at a time. Deflate expands about a thousandfold at most, so this
 * bounds the output. The step halves when it gives more than `pieces` buffers: so many would live
 * long enough that only a full garbage collection frees them.
 */
const STEP = { least: 256, most: 16 << 10, pieces: 8 }

function explain(error: NodeJS.ErrnoException): CaptureError {
  return new CaptureError(
    error.code === 'Z_BUF_ERROR'
      ? 'cut short: its gzip data is truncated'
      : `damaged gzip data: ${error.message}`,
  )
}

/**
 * The stream is fed by hand. In a pipeline, an error would discard the output that still waits to
 * be read, and a file that is cut short must first give all that it has.
 */
async function* gunzip(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const output: Buffer[] = []
  const stream = createGunzip({ chunkSize: 64 << 10 })
  stream.on('data', (chunk: Buffer) => output.push(chunk))
  let step = STEP.least
  let failure: Error | undefined
  let wake = (): void => {}
  const done = finished(stream).catch((error: Error) => {
    failure = error
    wake()
  })
  try {
    for await (const chunk of chunks) {
      for (let at = 0; at < chunk.length && !failure;) {
        const input = chunk.subarray(at, (at += step))
        await new Promise<void>((resolve) => {
          wake = resolve
          stream.write(input, () => resolve())
        })
        step = output.length > STEP.pieces ? step / 2 : step * 2
        step = Math.min(Math.max(step, STEP.least), STEP.most)
        yield* output.splice(0)
      }
      if (failure) break
    }
    stream.end()
    await done
    yield* output
    if (failure) throw explain(failure)
  } finally {
    stream.destroy()
  }
}

/** The same bytes, unpacked if they start as gzip does. A chunk is valid until the next. */
export async function* unpacked(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const source = chunks[Symbol.asyncIterator]()
  try {
    let head = Buffer.alloc(0)
    while (head.length < 2) {
      const next = await source.next()
      if (next.done) break
      head = Buffer.concat([head, next.value])
    }
    const whole = (async function* () {
      yield head
      yield* { [Symbol.asyncIterator]: () => source }
    })()
    yield* head[0] === 0x1f && head[1] === 0x8b ? gunzip(whole) : whole
  } finally {
    await source.return?.()
  }
}
