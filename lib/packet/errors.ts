import { inspect, types } from 'node:util'

/** Bytes that are not the packet or message that a decoder was asked to read. */
export class PacketError extends Error {
  override readonly name = 'PacketError'
  readonly code = 'IPOPTION_BAD_PACKET'
}

function complaint(name: string, wanted: string, value: unknown): string {
  const shown = inspect(value, { depth: 0, maxStringLength: 64, breakLength: Infinity })
  return `${name} must be ${wanted}; got ${shown}`
}

export function wrongType(name: string, wanted: string, value: unknown): TypeError {
  return Object.assign(new TypeError(complaint(name, wanted, value)), {
    code: 'ERR_INVALID_ARG_TYPE',
  })
}

export function wrongValue(name: string, wanted: string, value: unknown): TypeError {
  return Object.assign(new TypeError(complaint(name, wanted, value)), {
    code: 'ERR_INVALID_ARG_VALUE',
  })
}

export function outOfRange(name: string, wanted: string, value: unknown): RangeError {
  return Object.assign(new RangeError(complaint(name, wanted, value)), { code: 'ERR_OUT_OF_RANGE' })
}

export function checkInteger(value: unknown, name: string, max: number, min = 0): number {
  if (typeof value !== 'number') throw wrongType(name, 'a number', value)
  if (!Number.isInteger(value) || value < min || value > max) {
    throw outOfRange(name, `an integer from ${min} to ${max}`, value)
  }
  return value
}

export function checkFlag(value: unknown, name: string): boolean {
  if (value !== undefined && typeof value !== 'boolean') throw wrongType(name, 'a boolean', value)
  return value === true
}

export function checkBytes(value: unknown, name: string): Uint8Array {
  // instanceof is the quicker test, but is false for an array from another realm.
  if (value instanceof Uint8Array || types.isUint8Array(value)) return value
  throw wrongType(name, 'a Buffer or Uint8Array', value)
}

export function checkArray<T>(value: readonly T[], name: string): readonly T[] {
  if (!Array.isArray(value)) throw wrongType(name, 'an array', value)
  return value
}

export function checkObject<T>(value: T, name: string): T {
  if (typeof value !== 'object' || value === null) throw wrongType(name, 'an object', value)
  return value
}
