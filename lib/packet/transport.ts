// UDP, TCP and ICMP headers for buildPacket.
import { sum16 } from './bytes.js'
import { checkBytes, checkInteger, checkObject, outOfRange } from './errors.js'
import { PROTOCOL } from './header.js'

export interface UdpInit {
  sourcePort: number
  destinationPort: number
}

export interface TcpInit {
  sourcePort: number
  destinationPort: number
  sequence?: number
  acknowledgment?: number
  /** As on the wire: FIN 1, SYN 2, RST 4, PSH 8, ACK 16. The default is SYN. */
  flags?: number
  window?: number
  /** TCP options, which are padded with zeros. */
  options?: Uint8Array
}

/** ICMP, or ICMPv6 in an IPv6 packet. */
export interface IcmpInit {
  type: number
  code?: number
  /** The two halves of the header's second word, named as in an echo message. */
  id?: number
  sequence?: number
}

export interface Segment {
  protocol: number
  /** Header and payload, with the checksum still zero. */
  bytes: Buffer
  checksumAt: number
}

function withPorts(size: number, init: UdpInit, name: string, payload: Uint8Array): Buffer {
  const bytes = Buffer.alloc(size + payload.length)
  bytes.writeUInt16BE(checkInteger(init.sourcePort, `${name}.sourcePort`, 0xffff), 0)
  bytes.writeUInt16BE(checkInteger(init.destinationPort, `${name}.destinationPort`, 0xffff), 2)
  bytes.set(payload, size)
  return bytes
}

export function udpSegment(init: UdpInit, payload: Uint8Array): Segment {
  const bytes = withPorts(8, checkObject(init, 'udp'), 'udp', payload)
  bytes.writeUInt16BE(checkInteger(payload.length, 'payload.length', 0xffff - 8) + 8, 4)
  return { protocol: PROTOCOL.udp, bytes, checksumAt: 6 }
}

export function tcpSegment(init: TcpInit, payload: Uint8Array): Segment {
  const options = checkBytes(checkObject(init, 'tcp').options ?? new Uint8Array(), 'tcp.options')
  if (options.length > 40) throw outOfRange('tcp.options', 'at most 40 bytes', options.length)
  const words = 5 + Math.ceil(options.length / 4)
  const bytes = withPorts(words * 4, init, 'tcp', payload)
  bytes.writeUInt32BE(checkInteger(init.sequence ?? 0, 'tcp.sequence', 0xffffffff), 4)
  bytes.writeUInt32BE(checkInteger(init.acknowledgment ?? 0, 'tcp.acknowledgment', 0xffffffff), 8)
  bytes.writeUInt16BE((words << 12) | checkInteger(init.flags ?? 2, 'tcp.flags', 0xfff), 12)
  bytes.writeUInt16BE(checkInteger(init.window ?? 0xffff, 'tcp.window', 0xffff), 14)
  bytes.set(options, 20)
  return { protocol: PROTOCOL.tcp, bytes, checksumAt: 16 }
}

export function icmpSegment(init: IcmpInit, payload: Uint8Array, protocol: number): Segment {
  const bytes = Buffer.alloc(8 + payload.length)
  bytes[0] = checkInteger(checkObject(init, 'icmp').type, 'icmp.type', 255)
  bytes[1] = checkInteger(init.code ?? 0, 'icmp.code', 255)
  bytes.writeUInt16BE(checkInteger(init.id ?? 0, 'icmp.id', 0xffff), 4)
  bytes.writeUInt16BE(checkInteger(init.sequence ?? 0, 'icmp.sequence', 0xffff), 6)
  bytes.set(payload, 8)
  return { protocol, bytes, checksumAt: 2 }
}

/** `addresses` is the sum of the source and the final destination, of either family. */
export function setChecksum({ protocol, bytes, checksumAt }: Segment, addresses: number): void {
  const pseudo = protocol === PROTOCOL.icmp ? 0 : addresses + protocol + bytes.length
  const checksum = sum16(bytes, 0, bytes.length, pseudo) ^ 0xffff
  // In UDP, zero would mean that there is no checksum.
  bytes.writeUInt16BE(protocol === PROTOCOL.udp ? checksum || 0xffff : checksum, checksumAt)
}
