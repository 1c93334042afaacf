/** The bytes of a stream that have arrived and are not yet consumed. */
export class Window {
  /** The same as `bytes.buffer`, which is a getter that is slow to call for each packet. */
  memory = new ArrayBuffer(0)
  bytes = Buffer.from(this.memory)
  /** The first byte that is not consumed. */
  at = 0
  littleEndian = true
  #end = 0
  #dropped = 0
  #view = new DataView(this.memory)

  get available(): number {
    return this.#end - this.at
  }

  /** The offset of `at` in the whole stream. */
  get position(): number {
    return this.#dropped + this.at
  }

  /** The buffer grows with the bytes that arrive, never with what a length field claims. */
  append(chunk: Uint8Array): void {
    if (this.#end + chunk.length > this.bytes.length) {
      const kept = this.bytes.subarray(this.at, this.#end)
      if (kept.length + chunk.length > this.bytes.length) {
        this.memory = new ArrayBuffer(2 * (kept.length + chunk.length))
        this.bytes = Buffer.from(this.memory)
        this.#view = new DataView(this.memory)
      }
      kept.copy(this.bytes)
      this.#dropped += this.at
      this.at = 0
      this.#end = kept.length
    }
    this.bytes.set(chunk, this.#end)
    this.#end += chunk.length
  }

  // Offsets count from `at`.

  u8(offset: number): number {
    return this.bytes[this.at + offset]
  }

  u16(offset: number): number {
    return this.#view.getUint16(this.at + offset, this.littleEndian)
  }

  u32(offset: number): number {
    return this.#view.getUint32(this.at + offset, this.littleEndian)
  }

  i64(offset: number): bigint {
    return this.#view.getBigInt64(this.at + offset, this.littleEndian)
  }

  text(offset: number, length: number): string {
    return this.bytes.toString('utf8', this.at + offset, this.at + offset + length)
  }
}
