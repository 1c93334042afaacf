// Builds and checks packets. It shares no code with lib/, so that each can show up the other.

export const ICMP = 1
export const IGMP = 2
export const TCP = 6
export const UDP = 17
export const RSVP = 46
export const ICMP6 = 58

/** The addresses of network.mjs, by host and family. */
export const A = { 4: '192.0.2.2', 6: '2001:db8:a::2' }
export const B = { 4: '198.51.100.2', 6: '2001:db8:b::2' }
export const C = { 4: '203.0.113.2', 6: '2001:db8:c::2' }
export const ROUTER_A = { 4: '192.0.2.1', 6: '2001:db8:a::1' }
export const ROUTER_B = { 4: '198.51.100.1', 6: '2001:db8:b::1' }
export const ROUTER_C = { 4: '203.0.113.1', 6: '2001:db8:c::1' }
/** A second station on b's link, with a link address of its own. */
export const NEXT_HOP = { 4: '198.51.100.9', 6: '2001:db8:b::9' }
export const GROUP = { 4: '233.252.0.1', 6: 'ff0e::db8:0:1' }

/** Joins single bytes, lists of them, and text. */
export function bytes(...parts) {
  const lists = parts.map((part) => (typeof part === 'string' ? Buffer.from(part) : part))
  const all = Buffer.allocUnsafe(lists.reduce((length, list) => length + (list.length ?? 1), 0))
  let at = 0
  for (const list of lists) {
    if (typeof list === 'number') all[at] = list
    else all.set(list, at)
    at += list.length ?? 1
  }
  return all
}

export const be16 = (value) => [(value >> 8) & 255, value & 255]
export const be32 = (value) => [...be16(value >>> 16), ...be16(value)]
export const hex = (packets) => packets.map((packet) => packet.toString('hex'))
export const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
export const upTo = (count) => times(count, (i) => i + 1)

const PERIOD = Buffer.from(upTo(251))

/** Bytes that repeat with a prime period, so that a misplaced piece shows. */
export const pattern = (length) => Buffer.alloc(length, PERIOD)

function parseAddress(text) {
  if (!text.includes(':')) return text.split('.').map(Number)
  const [head, tail = []] = text.split('::').map((half) => half.split(':').filter(Boolean))
  const groups = [...head, ...times(8 - head.length - tail.length, () => '0'), ...tail]
  return groups.flatMap((group) => be16(parseInt(group, 16)))
}

const parsedAddresses = Object.create(null)

export const address = (text) => Buffer.from((parsedAddresses[text] ??= parseAddress(text)))

/** The Internet checksum. It is 0 over data that holds a right one. */
export function checksum(data) {
  let sum = 0
  for (let i = 0; i < data.length; i += 2) sum += (data[i] << 8) | (data[i + 1] ?? 0)
  while (sum > 0xffff) sum = (sum % 0x10000) + Math.floor(sum / 0x10000)
  return sum ^ 0xffff
}

const route = (type, hops, pointer) =>
  bytes(type, 3 + 4 * hops.length, pointer, ...hops.map(address))

export const option = {
  ra: (value = 0) => bytes(148, 4, be16(value)),
  rr: (slots = 3) => bytes(7, 3 + 4 * slots, 4, Buffer.alloc(4 * slots)),
  ts: (flag = 0, data = Buffer.alloc(16)) => bytes(68, 4 + data.length, 5, flag, data),
  lsrr: (hops, pointer = 4) => route(131, hops, pointer),
  ssrr: (hops, pointer = 4) => route(137, hops, pointer),
  sec: () => bytes(130, 4, 0xab, 0x80),
  other: (type, data = [1, 2]) => bytes(type, 2 + data.length, data),
  ra6: (value = 0) => bytes(5, 2, be16(value)),
  other6: (type, data = [1, 2]) => bytes(type, data.length, data),
}

export const routerAlert = (family, value) => (family === 4 ? option.ra : option.ra6)(value)

/** Upper layers: `body`, its protocol, and where a checksum over the pseudo-header goes. */
export const udp = (data = pattern(16), { from = 4000, to = 5000 } = {}) => ({
  protocol: UDP,
  body: bytes(be16(from), be16(to), be16(8 + data.length), be16(0), data),
  checksumAt: 6,
})

export const tcp = (
  data = [],
  { from = 4000, to = 5000, flags = 0x02, seq = 1, ack = 0 } = {},
) => ({
  protocol: TCP,
  body: bytes(be16(from), be16(to), be32(seq), be32(ack), 0x50, flags, be16(8192), be32(0), data),
  checksumAt: 16,
})

/** An upper layer whose checksum, at byte 2, covers only itself. */
export function summed(protocol, body) {
  body.writeUInt16BE(checksum(body), 2)
  return { protocol, body }
}

export const icmp6 = (type, data) => ({
  protocol: ICMP6,
  body: bytes(type, 0, be16(0), data),
  checksumAt: 2,
})

export const echo = (family = 4, data = pattern(16)) =>
  family === 4
    ? summed(ICMP, bytes(8, 0, be16(0), be32(0x10001), data))
    : icmp6(128, bytes(be32(0x10001), data))

export const igmp = (type, group) => summed(IGMP, bytes(type, 0, be16(0), address(group)))

/** A PATH message whose objects are `data`. */
export const rsvp = (data = pattern(16)) =>
  summed(RSVP, bytes(0x10, 1, be16(0), 64, 0, be16(8 + data.length), data))

export const rtcp = ({ type = 201, version = 2, data = be32(7), ...ports } = {}) =>
  udp(bytes(version << 6, type, be16(data.length >> 2), data), ports)

/** ESP with the null cipher and no authentication: SPI, sequence number, data and trailer. */
export function esp({ protocol, body }, sequence) {
  const padding = pattern(-(body.length + 2) & 3)
  const trailer = bytes(padding, padding.length, protocol)
  return { protocol: 50, body: bytes(be32(256), be32(sequence), body, trailer) }
}

/** A call from a, which sends it from `port` and wants its media on port 6000. */
export function sipInvite(family, port) {
  const [caller, callee] = [A, B].map((host) => (family === 4 ? host[4] : `[${host[6]}]`))
  const at = `IN IP${family} ${A[family]}`
  const session = `v=0\r\no=a 1 1 ${at}\r\nc=${at}\r\nm=audio 6000 RTP/AVP 0\r\n`
  const headers = [
    `INVITE sip:b@${callee} SIP/2.0`,
    `Via: SIP/2.0/UDP ${caller}:${port}`,
    'CSeq: 1 INVITE',
    `Content-Length: ${session.length}`,
  ]
  return Buffer.from(`${headers.join('\r\n')}\r\n\r\n${session}`)
}

const pseudoHeader = (source, destination, protocol, length) =>
  bytes(source, destination, be32(length), be32(protocol))

function withChecksum({ protocol, body, checksumAt }, source, destination) {
  if (checksumAt === undefined) return body
  const copy = Buffer.from(body)
  const pseudo = pseudoHeader(address(source), address(destination), protocol, body.length)
  copy.writeUInt16BE(checksum(bytes(pseudo, body)) || 0xffff, checksumAt)
  return copy
}

/** Sets the length field and, for IPv4, the header checksum. */
export function finish(packet) {
  if (familyOf(packet) === 6) {
    packet.writeUInt16BE(packet.length - 40, 4)
    return packet
  }
  packet.writeUInt16BE(packet.length, 2)
  packet.writeUInt16BE(0, 10)
  packet.writeUInt16BE(checksum(packet.subarray(0, (packet[0] & 15) * 4)), 10)
  return packet
}

/** `id` tells test packets apart: it is the identification, or in IPv6 the flow label. */
export function ipv4({ source = A[4], destination = B[4], payload = udp(), ...fields } = {}) {
  const { options = [], ttl = 64, id = 1, df = false, tos = 0 } = fields
  const list = bytes(...options)
  const padded = bytes(list, Buffer.alloc(-list.length & 3))
  const start = [0x45 + padded.length / 4, tos, 0, 0, ...be16(id), df ? 0x40 : 0, 0]
  const header = bytes(start, ttl, payload.protocol, be16(0), address(source), address(destination))
  return finish(bytes(header, padded, withChecksum(payload, source, destination)))
}

/** `extensions` are `[protocol, the bytes after the next-header field]`, behind the options. */
export function ipv6({ source = A[6], destination = B[6], payload = udp(), ...fields } = {}) {
  const { options = [], extensions = [], ttl = 64, id = 1 } = fields
  const headers = [...extensions]
  if (options.length > 0) {
    const list = bytes(...options)
    const gap = -(list.length + 2) & 7
    const padding = gap < 2 ? Buffer.alloc(gap) : bytes(1, gap - 2, Buffer.alloc(gap - 2))
    headers.unshift([0, bytes((list.length + gap - 6) / 8, list, padding)])
  }
  const protocols = [...headers.map(([protocol]) => protocol), payload.protocol]
  const chain = headers.map(([, rest], i) => bytes(protocols[i + 1], rest))
  const start = bytes(be32(0x60000000 | id), be16(0), protocols[0], ttl)
  const body = withChecksum(payload, source, destination)
  return finish(bytes(start, address(source), address(destination), ...chain, body))
}

export const ip = (family, fields) => (family === 4 ? ipv4 : ipv6)(fields)

/** A packet with a router alert: RSVP from a to b, unless `fields` say otherwise. */
export const alert = (family, { value = 0, ...fields } = {}) =>
  ip(family, { options: [routerAlert(family, value)], payload: rsvp(), ...fields })

/** `count` router alerts with the ids 1, 2, ... */
export const alerts = (family, count, fields = {}) =>
  times(count, (i) => alert(family, { id: i + 1, ...fields }))

export const familyOf = (packet) => packet[0] >> 4
export const idOf = (packet) => packet.readUInt16BE(familyOf(packet) === 4 ? 4 : 2)
export const ids = (packets) => packets.map((packet) => idOf(packet.data ?? packet))

/** The fields of a packet. `at` is where `body`, the upper layer or a piece of it, starts. */
export function parse(packet) {
  if (familyOf(packet) === 4) {
    const at = (packet[0] & 15) * 4
    return {
      source: packet.subarray(12, 16),
      destination: packet.subarray(16, 20),
      protocol: packet[9],
      ttl: packet[8],
      offset: (packet.readUInt16BE(6) & 0x1fff) * 8,
      at,
      body: packet.subarray(at),
    }
  }
  let [protocol, at, offset] = [packet[6], 40, 0]
  while ([0, 43, 44, 60].includes(protocol) && offset === 0) {
    if (protocol === 44) offset = packet.readUInt16BE(at + 2) & 0xfff8
    protocol = packet[at]
    at += 8 + packet[at + 1] * 8
  }
  const [source, destination] = [packet.subarray(8, 24), packet.subarray(24, 40)]
  return { source, destination, protocol, ttl: packet[7], offset, at, body: packet.subarray(at) }
}

/** Whether the length and every checksum of an unfragmented packet are right. */
export function isValid(packet) {
  if (!finish(Buffer.from(packet)).equals(packet)) return false
  const { source, destination, protocol, body } = parse(packet)
  const pseudo = [TCP, UDP, ICMP6].includes(protocol)
    ? pseudoHeader(source, destination, protocol, body.length)
    : []
  return checksum(bytes(pseudo, body)) === 0
}

/** Whether this is IGMP, MLD or neighbour discovery, which every node sends unasked. */
export function isChatter(packet) {
  const { protocol, body } = parse(packet)
  if (protocol !== ICMP6) return protocol === IGMP
  return (body[0] >= 130 && body[0] <= 137) || body[0] === 143
}

/** What a router makes of a packet whose options it does not write to. */
export function forwarded(packet) {
  const copy = Buffer.from(packet)
  copy[familyOf(copy) === 4 ? 8 : 7]--
  return finish(copy)
}

/** The packet as offloading hands it over: its checksum covers only the pseudo-header. */
export function unfinished(packet) {
  const copy = Buffer.from(packet)
  const { source, destination, protocol, body } = parse(copy)
  const sum = checksum(pseudoHeader(source, destination, protocol, body.length)) ^ 0xffff
  body.writeUInt16BE(sum, protocol === TCP ? 16 : 6)
  return copy
}

/** Fragments of `size` data bytes, a multiple of 8. Each carries all of the options. */
export function fragment(packet, size) {
  const four = familyOf(packet) === 4
  // In IPv6, the fragment header goes behind the hop-by-hop header, if there is one.
  const [nextAt, six] = packet[6] === 0 ? [40, 48 + packet[41] * 8] : [6, 40]
  const at = four ? (packet[0] & 15) * 4 : six
  return times(Math.ceil((packet.length - at) / size), (i) => {
    const header = Buffer.from(packet.subarray(0, at))
    const piece = packet.subarray(at + i * size, at + (i + 1) * size)
    const more = at + (i + 1) * size < packet.length ? 1 : 0
    if (four) {
      header.writeUInt16BE((more << 13) | ((i * size) >> 3), 6)
      return finish(bytes(header, piece))
    }
    header[nextAt] = 44
    const place = be16((i * size) | more)
    return finish(bytes(header, packet[nextAt], 0, place, be32(idOf(packet)), piece))
  })
}

/** The data of one datagram's fragments, put in order. */
export function joined(fragments) {
  const pieces = fragments.map(parse).sort((one, other) => one.offset - other.offset)
  return bytes(...pieces.map(({ body }) => body))
}
