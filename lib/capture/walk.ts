// Walks through the headers of a frame to its IP packets, and counts what it cannot enter.
import type { Frame } from './frame.js'
import { Cursor, hex, NOT_IP, type Layer, type Next } from './layers/cursor.js'
import { ethernet, llc, TAGS } from './layers/ethernet.js'
import { ETHERTYPE, ETHERTYPE_MIN, IP, WITHOUT_IP } from './layers/ethertypes.js'
import { unknownLink } from './layers/link-names.js'
import { LINKS } from './layers/links.js'
import { mpls } from './layers/mpls.js'
import { frameRelay, ppp, pppoe } from './layers/serial.js'
import { tunnelIn } from './layers/tunnels.js'

/** Each nested tunnel can print a packet, so their depth is limited. Tags and labels print none. */
const TUNNELS_MAX = 8
/** Random bytes would otherwise give a cause for each Ethernet type. */
const CAUSES_MAX = 24

const CUT_SHORT = 'cut short before the end of the IP header'

const LAYERS = new Map<number, Layer>([
  [ETHERTYPE.ethernet, ethernet],
  [ETHERTYPE.frameRelay, frameRelay],
  [ETHERTYPE.llc, llc],
  [ETHERTYPE.mpls, mpls],
  [ETHERTYPE.mplsMulticast, mpls],
  [ETHERTYPE.ppp, ppp],
  [ETHERTYPE.pppoe, pppoe],
  ...TAGS,
])

function checkIp({ bytes, at, end }: Cursor): Next {
  if (at + 20 > end) return CUT_SHORT
  if (bytes[at] >> 4 === 4 && (bytes[at] & 15) >= 5) return IP
  if (bytes[at] >> 4 !== 6) return 'a damaged IP header'
  // A hop-by-hop header is of no use without its length.
  return at + (bytes[at + 6] ? 40 : 42) > end ? CUT_SHORT : IP
}

/** Gives IP, with the cursor at a whole fixed header, or else why not. */
function follow(cursor: Cursor, first: Next): Next {
  // A loop and not a recursion, because the depth of the stack is the sender's choice.
  for (let next = first; !cursor.overrun;) {
    if (typeof next !== 'number') return next
    if (next === ETHERTYPE.ipv4 || next === ETHERTYPE.ipv6) return checkIp(cursor)
    const layer: Layer | undefined = next < ETHERTYPE_MIN ? llc : LAYERS.get(next)
    if (!layer) return WITHOUT_IP.has(next) ? NOT_IP : `unknown tag or Ethernet type ${hex(next)}`
    next = layer(cursor)
  }
  return CUT_SHORT
}

export class Walk {
  /** After `first` or `next` gave true, it stands at an IP header. */
  readonly cursor = new Cursor()
  /** How many frames may hold IP and were not entered, by cause. */
  readonly skipped = new Map<string, number>()
  readonly #entersTunnels: boolean

  constructor(entersTunnels: boolean) {
    this.#entersTunnels = entersTunnels
  }

  /** Goes to the frame's first IP packet, if it has one. */
  first(frame: Frame): boolean {
    const link = LINKS.get(frame.linkType)
    this.cursor.reset(frame)
    return this.#findIp(link ? follow(this.cursor, link(this.cursor)) : unknownLink(frame.linkType))
  }

  /** Goes to the packet inside this one, or else to the frame's next, if there is one. */
  next(): boolean {
    const { cursor } = this
    const tunnel = tunnelIn(cursor)
    if (!tunnel) return cursor.rest !== undefined && this.#findIp(NOT_IP)
    cursor.depth++
    // Look inside even without --tunnels: a tunnel that holds no IP, only ARP say, is not counted.
    const inside = follow(cursor, tunnel.enter(cursor))
    if (inside !== IP) return this.#findIp(inside)
    if (!this.#entersTunnels) return this.#findIp(`in a tunnel (${tunnel.name}); use --tunnels`)
    return this.#findIp(cursor.depth > TUNNELS_MAX ? `in more than ${TUNNELS_MAX} tunnels` : IP)
  }

  /** Counts a frame that was not entered, and tries those behind it in an aggregate. */
  #findIp(first: Next): boolean {
    const { cursor } = this
    for (let found = first; found !== IP;) {
      if (typeof found === 'string') this.#count(found)
      const layer = cursor.resume()
      if (!layer) return false
      found = follow(cursor, layer(cursor))
    }
    return true
  }

  #count(cause: string): void {
    const isFull = this.skipped.size >= CAUSES_MAX && !this.skipped.has(cause)
    const key = isFull ? 'other causes' : cause
    this.skipped.set(key, (this.skipped.get(key) ?? 0) + 1)
  }
}
