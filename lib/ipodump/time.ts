// Prints times. Packets come many to a second, so the text up to the second is cached.
import { phrase, type Printer } from './printer.js'

/** The years 0 to 9999. False for NaN. */
function isPrintable(seconds: number): boolean {
  return seconds >= -62_167_219_200 && seconds < 253_402_300_800
}

function keepingLast<T>(format: (date: Date) => T): (seconds: number) => T {
  let last = NaN
  let kept: T
  return (seconds) => {
    if (seconds === last) return kept
    last = seconds
    return (kept = format(new Date(seconds * 1000)))
  }
}

const two = (value: number): string => `${value}`.padStart(2, '0')
const localSecond = keepingLast((date) =>
  phrase(`${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}.`),
)
const isoSecond = keepingLast((date) => date.toISOString().slice(0, 20))

/** The local time of day, to the microsecond. */
export function printClockTime(out: Printer, seconds: number, nanoseconds: number): void {
  if (!isPrintable(seconds)) return out.text('--:--:--.------')
  out.put(localSecond(seconds))
  out.triple((nanoseconds / 1e6) | 0)
  out.triple(((nanoseconds / 1e3) | 0) % 1000)
}

/** ISO 8601 in UTC, to the nanosecond. */
export function isoTime(seconds: number, nanoseconds: number): string | undefined {
  if (!isPrintable(seconds)) return undefined
  return `${isoSecond(seconds)}${`${nanoseconds | 0}`.padStart(9, '0')}Z`
}
