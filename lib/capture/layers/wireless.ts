// IEEE 802.11, and the headers that radios put before it.
import { NOT_IP, type Cursor, type Next } from './cursor.js'
import { LLC_SNAP } from './ethernet.js'
import { ETHERTYPE } from './ethertypes.js'

// The frame control field.
const VERSION_AND_TYPE = 0x0f00
const DATA = 0x0800
const NO_PAYLOAD = 0x4000
const QOS = 0x8000
const FOUR_ADDRESSES = 0x03
const PROTECTED = 0x40
const HT_CONTROL = 0x80
// The first byte of QoS control.
const AGGREGATE = 0x80

const startsSnap = (cursor: Cursor, offset: number): boolean =>
  cursor.u32(offset) >>> 8 === LLC_SNAP

/** No flag announces a mesh header, or the padding that some drivers add, so this looks for them. */
function body(cursor: Cursor): Next {
  if (startsSnap(cursor, 0)) return ETHERTYPE.llc
  const mesh = cursor.u8(0) < 3 ? 6 + 6 * cursor.u8(0) : 0
  const skipped = [mesh, 2].find((length) => startsSnap(cursor, length))
  return cursor.skip(skipped ?? 0, ETHERTYPE.llc)
}

const SUBFRAME_HEADER = 14

/** One of the frames in an A-MSDU. */
function subframe(cursor: Cursor): Next {
  const length = SUBFRAME_HEADER + cursor.u16(12)
  const next = (length + 3) & ~3
  if (cursor.at + next + SUBFRAME_HEADER < cursor.end) cursor.postpone(next, subframe)
  cursor.limit(length)
  return cursor.enter(SUBFRAME_HEADER, body)
}

export function wlan(cursor: Cursor, padded = false): Next {
  const control = cursor.u16(0)
  if ((control & VERSION_AND_TYPE) !== DATA || control & NO_PAYLOAD) return NOT_IP
  if (control & PROTECTED) return 'encrypted by 802.11'
  // A later fragment has no header of a packet.
  if (cursor.u8(22) & 15) return NOT_IP
  let length = (control & FOUR_ADDRESSES) === FOUR_ADDRESSES ? 30 : 24
  const isAggregate = control & QOS && cursor.u8(length) & AGGREGATE
  if (control & QOS) length += control & HT_CONTROL ? 6 : 2
  return cursor.enter(padded ? (length + 3) & ~3 : length, isAggregate ? subframe : body)
}

const HAS_TIMER = 1
const HAS_FLAGS = 2
const PADDED = 0x20

export function radiotap(cursor: Cursor): Next {
  const present = cursor.u8(4)
  // The top bit of each word of the bitmap says that another follows.
  let flagsAt = 8
  while (cursor.u8(flagsAt - 1) & 0x80) flagsAt += 4
  if (present & HAS_TIMER) flagsAt = ((flagsAt + 7) & ~7) + 8
  const padded = (present & HAS_FLAGS) !== 0 && (cursor.u8(flagsAt) & PADDED) !== 0
  cursor.at += cursor.u16le(2)
  return wlan(cursor, padded)
}

const AVS_MAGIC = 0x8021100

export function avs(cursor: Cursor): Next {
  return cursor.enter(cursor.u32(4), wlan)
}

/** Files of this link type may hold AVS headers instead. */
export function prism(cursor: Cursor): Next {
  if (cursor.u32(0) >>> 4 === AVS_MAGIC) return avs(cursor)
  return cursor.enter(Math.min(cursor.u32(4), cursor.u32le(4)), wlan)
}
