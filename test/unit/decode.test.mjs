import {
  decodeOptions,
  decodePacket,
  decodeRsvp,
  decodeRtcp,
  formatAddress,
  internetChecksum,
  PacketError,
  parseAddress,
} from '../../dist/index.js'
import { resolveTypes } from '../../dist/packet/index.js'
import { rtcpPackets } from '../../dist/packet/rtcp.js'
import {
  alert,
  bytes,
  checksum,
  fragment,
  ip,
  option,
  pattern,
  rsvp,
  udp,
} from '../support/packets.mjs'
import { compound, tePath } from './messages.mjs'
import { fromHex, test } from './support.mjs'

const optionsOf = (family, hex) => decodeOptions(ip(family, { options: [fromHex(hex)] }))

// prettier-ignore
const WELL_FORMED = [
  [4, '07 0b 08 c0000201 00000000', { name: 'rr', pointer: 8, route: ['192.0.2.1', '0.0.0.0'] }],
  [4, '07 03 04', { name: 'rr', pointer: 4, route: [] }],
  [4, '83 07 04 cb007101', { name: 'lsrr', pointer: 4, route: ['203.0.113.1'] }],
  [4, '89 07 08 cb007101', { name: 'ssrr', pointer: 8, route: ['203.0.113.1'] }],
  [4, '44 0c 09 20 000003e8 80000001',
    { name: 'ts', pointer: 9, overflow: 2, flag: 0, entries: [{ time: 1000 }, { time: 2 ** 31 + 1 }] }],
  [4, '44 0c 0d 01 c0000201 00000007',
    { name: 'ts', pointer: 13, overflow: 0, flag: 1, entries: [{ address: '192.0.2.1', time: 7 }] }],
  [4, '44 0c 05 f3 c0000201 00000000',
    { name: 'ts', pointer: 5, overflow: 15, flag: 3, entries: [{ address: '192.0.2.1', time: 0 }] }],
  [4, '94 04 0102', { name: 'ra', value: 258 }],
  [4, '82 05 5a 8140', { name: 'sec', classification: 0x5a, authorities: [0x81, 0x40] }],
  [4, '82 0b d788 0001 0002 000003',
    { name: 'sec791', security: 0xd788, compartments: 1, handling: 2, tcc: 3 }],
  [4, '85 05 09 abcd', { name: 'esec', format: 9, data: fromHex('abcd') }],
  [4, '86 13 00000003 01 06 00 02 8001 00 05 06 00 04 0009',
    { name: 'cipso', doi: 3, tags: [
      { type: 1, level: 2, categories: [0, 15] },
      { type: 5, level: 4, ranges: [{ high: 9, low: 0 }] },
    ] }],
  [4, '88 04 1234', { name: 'sid', id: 0x1234 }],
  [4, '0b 04 05dc', { name: 'mtup', mtu: 1500 }],
  [4, '52 0c 0001 0002 ffff c0000201',
    { name: 'tr', id: 1, outboundHops: 2, returnHops: 65535, originator: '192.0.2.1' }],
  [4, '19 08 85 07 00000014', { name: 'qs', function: 8, rate: 5, ttl: 7, nonce: 5 }],
  [4, '1e 04 beef', { name: 'unknown', data: fromHex('beef') }],
  [6, '05 02 0001', { name: 'ra', value: 1 }],
  [6, 'c2 04 00010000', { name: 'jumbo', payloadLength: 65536 }],
  [6, '07 0c 00000001 01 05 abcd 40000001',
    { name: 'calipso', doi: 1, level: 5, checksum: 0xabcd, compartments: [1, 31] }],
  [6, '94 02 0000', { name: 'unknown', data: fromHex('0000') }],
]

test('each kind of option is decoded', (t) => {
  for (const [family, hex, fields] of WELL_FORMED) {
    t.strictSame(optionsOf(family, hex)[0], { type: fromHex(hex)[0], ...fields }, hex)
  }
})

test('padding is reported up to the first end of list', (t) => {
  const names = (family, hex) => optionsOf(family, hex).map(({ name }) => name)
  t.strictSame(names(4, '01 01 00 01 94040000'), ['nop', 'nop', 'eol'])
  t.strictSame(names(6, '00 00 0100 05020000'), ['pad1', 'pad1', 'padn', 'ra', 'padn'])
  t.strictSame(decodeOptions(ip(4)), [])
  t.strictSame(decodeOptions(ip(6, { extensions: [[60, [0, 5, 2, 0, 0, 1, 0]]] })), [])
})

test('an unusable length ends the walk, and the options before it count', (t) => {
  for (const [family, hex, error] of [
    [4, '94040000 07 00 9404', 'length 0, should be at least 2'],
    [4, '94040000 07 01 9404', 'length 1, should be at least 2'],
    [4, '94040000 07 05 0400', 'length 5 runs past the header'],
    [4, '94040000 01 01 01 07', 'no room for its length'],
    [6, '05020000 07 01', 'length 3 runs past the header'],
  ]) {
    const options = optionsOf(family, hex)
    t.match([options[0], options.at(-1)], [{ name: 'ra' }, { type: 7, name: 'malformed', error }])
  }
  const cut = ip(4, { options: [option.rr()] }).subarray(0, 24)
  t.strictSame(decodeOptions(cut), [
    { type: 7, name: 'malformed', error: 'truncated', bytes: fromHex('070f0400') },
  ])
})

test('an option with wrong contents is reported, and the walk goes on', (t) => {
  for (const [hex, name, error] of [
    ['94 03 00', 'malformed', 'length 3, should be 4'],
    ['07 02', 'malformed', 'length 2, should be at least 3'],
    ['44 08 05 02 00000000', 'malformed', 'flag 2, should be 0, 1 or 3'],
    ['86 08 00000001 01 09', 'malformed', 'tag 1 has a bad length'],
    ['07 07 03 00000000', 'rr', 'pointer 3 is before the first slot'],
    ['83 07 05 00000000', 'lsrr', 'pointer 5 is inside a slot'],
    ['44 08 05 01 00000000', 'ts', 'length 8 ends inside a slot'],
  ]) {
    t.match(optionsOf(4, `${hex} 94040007`), [{ name, error }, { value: 7 }], error)
  }
})

test('decodePacket', (t) => {
  const payload = udp(pattern(24))
  const four = alert(4, { payload, ttl: 9, id: 77, df: true, tos: 0xb8 })
  const fields = { family: 4, protocol: 17, ttl: 9, id: 77, dontFragment: true, tos: 0xb8 }
  t.hasStrict(decodePacket(four), { ...fields, source: '192.0.2.2', length: 56, truncated: false })
  t.strictSame(decodePacket(bytes(four, 1, 2, 3)), decodePacket(four), 'a trailer is left out')
  t.strictSame(decodePacket(new Uint8Array(four)), decodePacket(four), 'any Uint8Array')
  t.hasStrict(decodePacket(four.subarray(0, 30)), { length: 56, truncated: true })
  t.equal(decodePacket(Buffer.from(four).fill(0, 2, 4)).length, 56, 'offload leaves length 0')

  const [, second] = fragment(alert(6, { payload, id: 5 }), 8)
  t.hasStrict(decodePacket(second), { protocol: 17, id: 5, fragmentOffset: 8, moreFragments: true })
  t.strictSame(decodePacket(second).payload, pattern(8))

  for (const [data, message] of [
    [bytes(), /0 bytes are too few/],
    [four.subarray(0, 19), /19 bytes are too few/],
    [Buffer.alloc(40, 0x55), /version is 5/],
    [Buffer.from(four).fill(0x44, 0, 1), /header length 16/],
    [Buffer.from(four).fill(23, 3, 4), /length 23 is less than the header's 24/],
  ]) {
    t.throws(() => decodePacket(data), {
      name: 'PacketError',
      code: 'IPOPTION_BAD_PACKET',
      message,
    })
  }
  t.throws(() => decodePacket('45'), { code: 'ERR_INVALID_ARG_TYPE', message: /^data must be/ })
})

test('addresses', (t) => {
  for (const [text, canonical = text] of [
    ['192.0.2.1'],
    ['::'],
    ['::1'],
    ['2001:db8::'],
    ['2001:db8:0:1:1:1:1:1'],
    ['2001:0DB8:0:0:1:0:0:1', '2001:db8::1:0:0:1'],
    ['2001:db8:0:0:1:0:0:0', '2001:db8:0:0:1::'],
    ['::ffff:c000:201', '::ffff:192.0.2.1'],
    ['::c000:201', '::192.0.2.1'],
    ['64:ff9b::192.0.2.1', '64:ff9b::c000:201'],
  ]) {
    t.equal(formatAddress(parseAddress(text)), canonical)
  }
  for (const text of ['', '192.0.2', '192.0.2.256', '192.0.02.1', '1::2::3', 'fe80::1%eth0', 7]) {
    t.throws(() => parseAddress(text), { message: /^address must be an IPv4 or IPv6/ }, `'${text}'`)
  }
  t.throws(() => formatAddress(Buffer.alloc(5)), RangeError)
})

test('the Internet checksum', (t) => {
  t.equal(internetChecksum(fromHex('0001 f203 f4f5 f6f7')), 0xddf2 ^ 0xffff, "RFC 1071's example")
  t.equal(internetChecksum(fromHex('01')), 0xfeff, 'an odd length')
  t.equal(internetChecksum(Buffer.alloc(200_000, 0xff)), 0, 'a sum past 32 bits')
})

test('resolveTypes', (t) => {
  const none = { any: false, rsvp: false, rtcp: false, membership: false, numbers: [] }
  t.strictSame(resolveTypes(undefined, 4), { ...none, any: true })
  t.strictSame(resolveTypes(['sec', 130, 'rr'], 4), { ...none, numbers: [7, 130, 133, 134] })
  t.strictSame(resolveTypes(['ra', 'rtcp'], 6), { ...none, rtcp: true, numbers: [5] })
  t.throws(() => resolveTypes(['ra', 'rr'], 6), { message: /^types\[1\] .* with family 6/ })
  for (const bad of [1, 256, 7.5, 'toString', null]) {
    t.throws(() => resolveTypes([bad], 4), { message: /^types\[0\] must be/ })
  }
})

test('decodeRsvp', (t) => {
  const { payload } = decodePacket(tePath())
  const message = decodeRsvp(payload)
  t.hasStrict(message, { type: 1, flags: 0, sendTtl: 64, checksumValid: true })
  t.strictSame(message.objects[2], { classNum: 5, cType: 1, data: fromHex('00007530') })
  t.equal(decodeRsvp(Buffer.from(payload).fill(1, 2, 4)).checksumValid, false)
  t.equal(decodeRsvp(Buffer.from(payload).fill(0, 2, 4)).checksumValid, true, 'none was made')
  t.throws(() => decodeRsvp(payload.subarray(0, -4)), PacketError)
  t.throws(() => decodeRsvp(rsvp(fromHex('0000 0101')).body), {
    message: /bad object length at byte 8$/,
  })
})

test('decodeRtcp', (t) => {
  const [sr, rr, sdes, app, bye] = decodeRtcp(compound())
  t.hasStrict(sr, { name: 'sr', ssrc: 10, ntpSeconds: 3908988800, packets: 50, octets: 8000 })
  t.hasStrict(sr.reports, [{ ssrc: 11, fractionLost: 64, packetsLost: -2, jitter: 12 }])
  t.strictSame(rr, { type: 201, name: 'rr', ssrc: 10, reports: [] })
  t.strictSame(sdes.chunks[1], { ssrc: 12, items: [{ type: 2, data: Buffer.from('Zoë') }] })
  t.hasStrict(app, { type: 204, name: 'other', count: 3 })
  t.strictSame(bye, { type: 203, name: 'bye', sources: [10], reason: Buffer.from('done') })
  t.equal(
    decodeRtcp(fromHex('a0cc0002 00000001 00000004'))[0].data.length,
    4,
    'padding is left out',
  )
  t.throws(() => decodeRtcp(compound().subarray(0, -1)), PacketError)
  t.throws(() => decodeRtcp(fromHex('81c90001 00000001')), { message: /report is too short/ })
})

test('SRTCP gives no field', (t) => {
  const report = bytes(fromHex('81c90007 00000001'), pattern(24))
  const trailers = {
    'an index and a tag of 10 bytes': `80000001 ${'5a'.repeat(10)}`,
    'a tag and then the index, as with GCM': `${'5a'.repeat(16)} 80000001`,
    'an index that reads as the length of the tag': `80000004 ${'5a'.repeat(16)}`,
  }
  for (const [what, hex] of Object.entries(trailers)) {
    const data = bytes(report, fromHex(hex))
    t.throws(() => decodeRtcp(data), { name: 'PacketError', message: /SRTCP/ }, what)
    for (const cut of [32, 36, data.length]) {
      t.throws(() => rtcpPackets(data.subarray(0, cut), data.length).next(), PacketError)
    }
  }
  const cut = rtcpPackets(compound().subarray(0, 58), compound().length)
  t.equal(cut.next().value.name, 'sr', 'a capture that cut plain RTCP gives the whole packets')
  t.throws(() => cut.next(), { message: /byte 52 is truncated/ })
})

test('internetChecksum agrees with a plain sum at any length and offset', (t) => {
  const memories = [pattern(70003), Buffer.alloc(70003, 255), Buffer.alloc(70003)]
  const lengths = [...Array(70).keys(), 1499, 65535, 65575, 65576, 65577, 70000]
  for (const memory of memories) {
    const parts = lengths.map((length) => memory.subarray(length % 3, (length % 3) + length))
    t.strictSame(
      parts.map(internetChecksum),
      parts.map((part) => checksum(part)),
    )
  }
})
