// What an IP packet may carry that holds IP again.
import { get16 } from '../../packet/bytes.js'
import { claimedLength, extensionLength, PROTOCOL, transportOf } from '../../packet/header.js'
import { hex, NOT_IP, type Cursor, type Layer, type Next } from './cursor.js'
import { ethernet, nextProtocol } from './ethernet.js'
import { ETHERTYPE, ETHERTYPE_MIN, IP } from './ethertypes.js'
import { Evidence, evidenceOfEthernet } from './evidence.js'
import { avs, prism, radiotap, wlan } from './wireless.js'

export interface Tunnel {
  name: string
  enter: Layer
}

const GRE = { checksum: 0x8000, routing: 0x4000, key: 0x2000, sequence: 0x1000, ack: 0x0080 }
const ERSPAN = 0x88be
const ERSPAN_3 = 0x22eb
const WCCP = 0x883e
const CISCO_METADATA = 0x8909
const MIKROTIK = 0x6400
const VXLAN_HAS_ID = 0x08
const VXLAN_HAS_PROTOCOL = 0x04

/** Aruba's access points send 802.11 frames under these types, one for each network. */
const isAruba = (type: number): boolean => type >= 0x8200 && type <= 0x8370 && type % 16 === 0

function erspan(cursor: Cursor): Next {
  const version = cursor.u8(0) >> 4
  if (version === 1) return cursor.skip(8, ETHERTYPE.ethernet)
  if (version !== 2) return `unknown ERSPAN version ${version}`
  const holdsIp = ((cursor.u8(10) >> 2) & 31) === 2
  return cursor.skip(cursor.u8(11) & 1 ? 20 : 12, holdsIp ? IP : ETHERTYPE.ethernet)
}

function gre(cursor: Cursor): Next {
  const flags = cursor.u16(0)
  const type = cursor.skip(4, cursor.u16(2))
  if (flags & (GRE.checksum | GRE.routing)) cursor.at += 4
  if (flags & GRE.key) cursor.at += 4
  if (flags & GRE.sequence) cursor.at += 4
  if (flags & GRE.ack) cursor.at += 4
  // The source route of RFC 1701 ends with an empty entry.
  for (let length = flags & GRE.routing; length; cursor.at += 4 + length) length = cursor.u8(3)
  switch (type) {
    case ERSPAN:
      // Type I has neither a sequence number nor a header.
      return flags & GRE.sequence ? erspan(cursor) : ETHERTYPE.ethernet
    case ERSPAN_3:
      return erspan(cursor)
    case WCCP:
      return cursor.skip(cursor.u8(0) >> 4 === 4 ? 0 : 4, IP)
    case CISCO_METADATA:
      return cursor.skip(8, cursor.u16(0))
    case MIKROTIK:
      return ETHERTYPE.ethernet
    case ETHERTYPE.ppp:
      // PPTP's bare acknowledgments.
      return cursor.at === cursor.wireEnd ? NOT_IP : type
    default:
      if (isAruba(type)) return wlan(cursor)
      return type < ETHERTYPE_MIN ? NOT_IP : type
  }
}

// Any program may use these tunnels' UDP ports, so each reader first checks that the header fits.

function vxlan(cursor: Cursor): Next {
  const flags = cursor.u8(0)
  // Not every sender sets the flag that says so, and receivers may take the frame all the same.
  if (!(flags & VXLAN_HAS_ID) && evidenceOfEthernet(cursor, 8) < Evidence.TypeAndHeader) {
    cursor.overrun = false
    return NOT_IP
  }
  const protocol = flags & VXLAN_HAS_PROTOCOL && cursor.u8(3)
  return cursor.skip(8, protocol ? nextProtocol(protocol, 'VXLAN') : ETHERTYPE.ethernet)
}

function geneve(cursor: Cursor): Next {
  const first = cursor.u8(0)
  const type = cursor.u16(2)
  return first >> 6 || type < ETHERTYPE_MIN ? NOT_IP : cursor.skip(8 + 4 * first, type)
}

const TZSP_LINKS = new Map<number, Layer>([
  [1, ethernet],
  [4, () => ETHERTYPE.ppp],
  [7, () => IP],
  [18, wlan],
  [119, prism],
  [126, radiotap],
  [127, avs],
])
const TZSP_PADDING = 0
const TZSP_END = 1

function tzsp(cursor: Cursor): Next {
  // Version 1, and a packet that was received or is to be sent.
  if (cursor.u8(0) !== 1 || cursor.u8(1) > 1) return NOT_IP
  const link = cursor.skip(4, cursor.u16(2))
  for (let tag; (tag = cursor.u8(0)) !== TZSP_END && !cursor.overrun;) {
    cursor.at += tag === TZSP_PADDING ? 1 : 2 + cursor.u8(1)
  }
  const layer = TZSP_LINKS.get(link)
  return layer ? cursor.enter(1, layer) : `unknown TZSP link ${hex(link)}`
}

/** Tunnels that are counted and never entered. `holdsData` tells their data from their signaling. */
function counted(cause: (name: string) => string) {
  return (name: string, holdsData: (cursor: Cursor) => boolean = () => true): Tunnel => {
    const text = cause(name)
    return { name, enter: (cursor) => (holdsData(cursor) ? text : NOT_IP) }
  }
}

const closed = counted((name) => `in ${name}, which is not read`)
const encrypted = counted((name) => `encrypted by ${name}`)

const IP_IN_IP = { name: 'IP in IP', enter: () => IP }
const MPLS = { name: 'MPLS in IP', enter: () => ETHERTYPE.mpls }
const VXLAN = { name: 'VXLAN', enter: vxlan }

const BY_PROTOCOL = new Map<number, Tunnel>([
  [4, IP_IN_IP],
  [41, IP_IN_IP],
  [47, { name: 'GRE', enter: gre }],
  [50, encrypted('ESP')],
  [55, closed('Mobile IP')],
  [97, { name: 'EtherIP', enter: (cursor) => cursor.skip(2, ETHERTYPE.ethernet) }],
  [103, closed('a PIM register', (cursor) => cursor.u8(0) === 0x21)],
  [108, closed('IPComp')],
  [115, closed('L2TP', (cursor) => cursor.u32(0) !== 0)],
  [137, MPLS],
  [141, encrypted('ESP')],
  [143, { name: 'Ethernet in IP', enter: () => ETHERTYPE.ethernet }],
])

const BY_DESTINATION_PORT = new Map<number, Tunnel>([
  [4341, closed('LISP')],
  [4754, { name: 'GRE', enter: gre }],
  [4789, VXLAN],
  [4790, VXLAN],
  [6081, { name: 'Geneve', enter: geneve }],
  [6343, closed('sFlow', (cursor) => cursor.u32(0) <= 5)],
  [6635, MPLS],
  [7932, closed("HP's remote mirror")],
  [8472, VXLAN],
  [30030, closed("Juniper's packet mirror", (cursor) => [4, 6, 15].includes(cursor.u8(8) >> 4))],
  [37008, { name: 'TZSP', enter: tzsp }],
])

const BY_EITHER_PORT = new Map<number, Tunnel>([
  [1194, encrypted('OpenVPN', (cursor) => [6, 9].includes(cursor.u8(0) >> 3))],
  [1701, closed('L2TP', (cursor) => !(cursor.u8(0) & 0x80))],
  [2152, closed('GTP-U', (cursor) => cursor.u8(1) === 0xff)],
  [2268, closed('AMT', (cursor) => cursor.u8(0) >= 4)],
  [3544, closed('Teredo')],
  [4500, encrypted('ESP', (cursor) => cursor.end - cursor.at > 4 && cursor.u32(0) !== 0)],
  [5072, closed('AYIYA')],
  [5247, closed('CAPWAP')],
  [51820, encrypted('WireGuard', (cursor) => cursor.u32le(0) === 4)],
])

/** If the IP packet at the cursor is a tunnel's, moves to the tunnel's header and says which. */
export function tunnelIn(cursor: Cursor): Tunnel | undefined {
  const { bytes } = cursor
  const family = bytes[cursor.at] >> 4 === 4 ? 4 : 6
  let protocol = bytes[cursor.at + (family === 4 ? 9 : 6)]
  let at = family === 4 ? 4 * (bytes[cursor.at] & 15) : 40
  if (family === 4 && get16(bytes, cursor.at + 6) & 0x1fff) return undefined
  while ((family === 6 || protocol === PROTOCOL.ah) && cursor.at + at + 8 <= cursor.end) {
    const length = extensionLength(bytes, cursor.at + at, protocol)
    if (!length) break
    if (protocol === PROTOCOL.fragment && cursor.u16(at + 2) & 0xfff8) return undefined
    protocol = bytes[cursor.at + at]
    at += length
  }
  let tunnel = BY_PROTOCOL.get(protocol)
  if (protocol === PROTOCOL.udp) {
    const source = cursor.u16(at)
    const port = cursor.u16(at + 2)
    tunnel = BY_DESTINATION_PORT.get(port) ?? BY_EITHER_PORT.get(port) ?? BY_EITHER_PORT.get(source)
    at += 8
  }
  if (!tunnel) return undefined
  const header = bytes.subarray(cursor.at, cursor.end)
  cursor.limit(claimedLength(header, family) || Infinity)
  // In a first fragment, the inner packet may be longer than the outer one.
  if (transportOf(header, family).moreFragments) cursor.wireEnd = Infinity
  cursor.at += at
  return tunnel
}
