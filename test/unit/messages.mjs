// One message of each kind that -v decodes, laid out by hand from the RFCs.
import { address, alert, be16, be32, bytes, icmp6, rsvp, summed, udp } from '../support/packets.mjs'
import { fromHex } from './support.mjs'

const object = (classNum, cType, ...parts) =>
  bytes(be16(4 + bytes(...parts).length), classNum, cType, ...parts)
const hop4 = (first, text) => bytes(first, 8, address(text), 32, 0)

export const tePath = (name = 'to-berlin') =>
  alert(4, {
    payload: rsvp(
      bytes(
        object(1, 7, address('198.51.100.2'), be32(17), address('192.0.2.2')),
        object(3, 1, address('192.0.2.2'), be32(4)),
        object(5, 1, be32(30000)),
        object(20, 1, hop4(1, '192.0.2.1'), hop4(0x81, '198.51.100.2'), 32, 4, be16(64496)),
        object(19, 1, be32(0x0800)),
        object(
          207,
          7,
          7,
          6,
          4,
          name.length,
          Buffer.from(name, 'latin1'),
          Buffer.alloc(-name.length & 3),
        ),
        object(11, 7, address('192.0.2.2'), be32(3)),
        object(
          12,
          2,
          fromHex('00000007 01000006 7f000005 47f42400 447a0000 7f800000 00000014 000005dc'),
        ),
        object(21, 1, hop4(1, '192.0.2.2'), 3, 8, 1, 1, be32(299776)),
        object(250, 1, be32(0xc0ffee)),
      ),
    ),
  })

export const path6 = alert(6, {
  value: 1,
  extensions: [[60, [0, 1, 4, 0, 0, 0, 0]]],
  payload: rsvp(
    bytes(
      object(1, 2, address('2001:db8:b::2'), 17, 0, be16(5004)),
      object(3, 2, address('2001:db8:a::2'), be32(9)),
      object(11, 2, address('2001:db8:a::2'), be32(4000)),
    ),
  ),
})

const inner = rsvp(object(5, 1, be32(1000))).body
export const bundle = alert(4, {
  payload: {
    protocol: 46,
    body: bytes(0x11, 12, 0, 0, 1, 0, be16(8 + 2 * inner.length), inner, inner),
  },
})

function rtcpPacket(count, type, ...parts) {
  const body = bytes(...parts)
  const whole = bytes(body, Buffer.alloc(-body.length & 3))
  return bytes(0x80 | count, type, be16(whole.length / 4), whole)
}
const text = (value) => bytes(Buffer.from(value).length, Buffer.from(value))
const block = bytes(
  be32(0xb),
  64,
  [0xff, 0xff, 0xfe],
  be32(70000),
  be32(12),
  be32(0xabcd),
  be32(98304),
)

export const compound = (cname = 'ann@example.org') =>
  bytes(
    rtcpPacket(1, 200, ...[0xa, 3908988800, 2 ** 31, 160, 50, 8000].map(be32), block),
    rtcpPacket(0, 201, be32(0xa)),
    rtcpPacket(
      2,
      202,
      be32(0xa),
      1,
      text(cname),
      Buffer.alloc(4 - ((Buffer.from(cname).length + 2) & 3)),
      be32(0xc),
      2,
      text('Zoë'),
      0,
    ),
    rtcpPacket(3, 204, be32(0xa), Buffer.from('TEST')),
    rtcpPacket(1, 203, be32(0xa), text('done')),
  )

export const rtcpReport = (cname) => alert(4, { payload: udp(compound(cname)) })

const igmp = (...parts) =>
  alert(4, { ttl: 1, destination: '233.252.0.1', payload: summed(2, bytes(...parts)) })
const mld = (type, ...parts) =>
  alert(6, { ttl: 1, destination: 'ff02::16', payload: icmp6(type, bytes(...parts)) })

const [GROUP4, GROUP6] = ['233.252.0.1', 'ff0e::db8:0:1'].map(address)
const [SOURCE4, SOURCE6] = ['192.0.2.7', '2001:db8::7'].map(address)

export const membership = {
  query1: igmp(0x11, 0, 0, 0, be32(0)),
  query2: igmp(0x11, 100, 0, 0, GROUP4),
  query3: igmp(0x11, 0x8a, 0, 0, GROUP4, 0x0a, 125, be16(1), SOURCE4),
  leave: igmp(0x17, 0, 0, 0, GROUP4),
  report3: igmp(
    0x22,
    0,
    0,
    0,
    be32(2),
    5,
    1,
    be16(1),
    GROUP4,
    SOURCE4,
    be32(0),
    4,
    0,
    be16(0),
    GROUP4,
  ),
  mldQuery1: mld(130, be16(10000), 0, 0, Buffer.alloc(16)),
  mldQuery2: mld(130, be16(0x8001), 0, 0, GROUP6, 2, 0x81, be16(1), SOURCE6),
  mldDone: mld(132, be32(0), GROUP6),
  mldReport2: mld(143, be32(1), 1, 0, be16(1), GROUP6, SOURCE6),
}

export const ALL_MESSAGES = [tePath(), path6, bundle, rtcpReport(), ...Object.values(membership)]
