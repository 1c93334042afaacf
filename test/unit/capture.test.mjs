import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { Readable } from 'node:stream'
import { pathToFileURL } from 'node:url'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { unpacked } from '../../dist/capture/gunzip.js'
import { CaptureWriter } from '../../dist/capture/writer.js'
import { CaptureError, readCapture } from '../../dist/index.js'
import { alert, alerts, bytes, hex, ids, ip, pattern, times, udp } from '../support/packets.mjs'
import { buffer, damaged, record } from './arbitraries.mjs'
import { cooked, cooked2, ethernet, LINKS, pcap, pcapng, SECONDS } from './captures.mjs'
import { fromHex, property, read, scratch, test } from './support.mjs'

const PACKETS = [alert(4), alert(6)]
const [ONE] = PACKETS
const ng = pcapng()

const dataOf = ({ packets, error }) => error ?? hex(packets.map(({ data }) => data))
const fieldsOf = (file, ...keys) =>
  read(file).packets.map((packet) => keys.map((key) => packet[key]))

test('pcap: byte orders and time resolutions', (t) => {
  for (const big of [false, true]) {
    const time = (options) => fieldsOf(pcap([ONE], { big, ...options }), 'seconds', 'nanoseconds')
    t.strictSame(time({}), [[SECONDS, 123456000]])
    t.strictSame(time({ magic: 0xa1b23c4d }), [[SECONDS, 123456]])
    t.strictSame(time({ magic: 0xa1b2cd34, extra: Buffer.alloc(8) }), [[SECONDS, 123456000]])
    t.strictSame(time({ fraction: 2_000_001 }), [[SECONDS + 2, 1000]], 'a fraction past a second')
  }
})

const SECTIONS = Buffer.concat(
  [pcapng(false), pcapng(true)].flatMap((ng, i) => [
    ng.section(),
    ng.link(1, [ng.name(`eth${i}\0`)]),
    ng.block(4, pattern(12)),
    ng.link(101, [ng.resolution(9), ng.name('tun')]),
    ng.packet(1, ONE, 1_700_000_000_123_456_789n, [[1, Buffer.from('note')], ng.flags(2)]),
    ng.block(0x40000bad, pattern(40)),
    ng.packet(0, ethernet(ONE), 5_000_001n, [ng.flags(5)]),
    ng.obsolete(1, ONE, 7n),
    ng.simple(ethernet(ONE)),
  ]),
)

test('pcapng: sections, interfaces and every kind of packet block', (t) => {
  t.strictSame(dataOf(read(SECTIONS)), hex(times(8, () => ONE)))
  t.strictSame(
    fieldsOf(SECTIONS, 'interfaceName', 'direction', 'seconds', 'nanoseconds'),
    ['eth0', 'eth1'].flatMap((name) => [
      ['tun', 'out', SECONDS, 123456789],
      [name, 'in', 5, 1000],
      ['tun', undefined, 0, 7],
      [name, undefined, NaN, 0],
    ]),
  )
  const snapped = bytes(ng.section(), ng.link(101, [], 30), ng.simple(ONE.subarray(0, 30), 48))
  t.strictSame(dataOf(read(snapped)), hex([ONE.subarray(0, 30)]), 'padding is not data')
})

const resolution = fc.oneof(fc.nat(18), fc.integer({ min: 0x80, max: 0x80 + 60 }))
const offset = fc.bigInt(-(10n ** 9n), 10n ** 9n)
property(
  'pcapng: times are exact',
  2000,
  [resolution, fc.bigInt(0n, 2n ** 64n - 1n), offset],
  (code, count, offset) => {
    const unit = code & 0x80 ? 2n ** BigInt(code & 0x7f) : 10n ** BigInt(code)
    const ticks = count % (unit << 40n)
    const link = ng.link(101, [ng.resolution(code), ng.offset(offset)])
    const wanted = [ticks / unit + offset, ((ticks % unit) * 10n ** 9n) / unit].map(Number)
    const file = bytes(ng.section(), link, ng.packet(0, ONE, ticks))
    assert.deepEqual(fieldsOf(file, 'seconds', 'nanoseconds'), [wanted])
  },
)

test('Linux cooked headers give the direction and the interface', (t) => {
  const place = (link, frame) =>
    fieldsOf(
      pcap(
        [0, 2, 3, 4].map((kind) => frame(ONE, kind)),
        { link },
      ),
      'direction',
      'ifindex',
    )
  const directions = ['in', 'in', undefined, 'out']
  t.strictSame(
    place(113, cooked),
    directions.map((direction) => [direction, undefined]),
  )
  t.strictSame(
    place(276, cooked2),
    directions.map((direction) => [direction, 5]),
  )
})

test('a file that is cut short gives its whole packets, and then says so', (t) => {
  const packets = alerts(4, 3)
  const blocks = packets.map((packet) => ng.packet(0, packet))
  for (const [file, size] of [
    [pcap(packets), 16 + ONE.length],
    [bytes(ng.section(), ng.link(101), ...blocks), blocks[0].length],
  ]) {
    for (const missing of [1, 5, size - 13, size - 1]) {
      const { packets, error } = read(file.subarray(0, -missing))
      t.strictSame(ids(packets), [1, 2])
      t.equal(
        error.message,
        `cut short: the file is truncated in the record at byte ${file.length - size}`,
      )
    }
    t.match(read(file.subarray(0, 10)).error.message, /truncated in its header/)
  }
})

test('what cannot be read is named', (t) => {
  const changed = (file, at, value) => Buffer.from(file).fill(fromHex(value), at, at + 4)
  const start = bytes(ng.section(), ng.link(101))
  const good = bytes(start, ng.packet(0, ONE))
  for (const [file, message] of [
    [bytes(), /^not a pcap or pcapng capture file: it is empty$/],
    [bytes(1, 2), /too short/],
    [Buffer.from('12:00:00 IP 192.0.2.1'), /^not a pcap or pcapng capture file$/],
    [fromHex('28b52ffd00'), /zstd/],
    [pcap([], { link: 6 }), /^unknown link type 6 \(Token Ring\)$/],
    [pcap([ONE], { link: 149 }), /^unknown link type 149$/],
    [bytes(pcap([]), pcap([], { link: 227 })), /^unknown link type 227 \(CAN\)$/],
    [pcap([], { link: 147 }), /^unknown link type 147$/],
    [changed(pcap([]), 4, '03000000'), /pcap version 3.0/],
    [changed(pcap([ONE]), 32, 'f0ffffff'), /byte 24 claims an absurd length, 4294967280 bytes/],
    [ng.section(2), /pcapng version 2.0/],
    [changed(good, 8, '00000000'), /no byte-order mark/],
    [changed(good, start.length + 4, 'f0ffff7f'), /absurd length, 2147483632/],
    [changed(good, start.length + 4, '00000000'), /absurd length, 0/],
    [changed(good, start.length + 20, '00010000'), /absurd length, 256/],
    [changed(good, good.length - 4, '00000000'), /two lengths that differ/],
    [bytes(good, ng.section(), ng.packet(0, ONE)), /interface 0, which is not described/],
  ]) {
    t.match(read(file).error, { name: 'CaptureError', message }, String(message))
  }
})

test('files that cat has joined', (t) => {
  const files = [
    pcap([ONE]),
    pcap([ethernet(ONE)], { link: 1, big: true, magic: 0xa1b23c4d }),
    pcap([ONE], { magic: 0xa1b2cd34, extra: Buffer.alloc(8) }),
    bytes(ng.section(), ng.link(101, [ng.name('eth0')]), ng.packet(0, ONE, 5n, [ng.flags(1)])),
    pcap([]),
  ]
  for (const first of files) {
    for (const second of files) {
      const wanted = [first, second].flatMap((file) => read(file).packets)
      const { packets, error } = read(bytes(first, second), 7)
      t.strictSame([packets, error], [wanted, undefined])
    }
  }
  const atMagicTime = pcap([ONE], { fraction: 0x40002 }).fill(fromHex('a1b23c4d'), 24, 28)
  t.strictSame(dataOf(read(atMagicTime)), hex([ONE]), 'a time is no magic number')
})

test('readCapture', async (t) => {
  const all = async (source) => {
    const packets = []
    for await (const packet of readCapture(source)) packets.push(packet)
    return packets
  }
  const file = bytes(
    ng.section(),
    ng.link(276, [ng.name('eth1'), ng.resolution(9)]),
    ng.packet(0, cooked2(ip(6), 4), 1_700_000_000_123_456_789n),
    ng.simple(bytes(cooked2(ONE), 0, 0)),
  )
  const place = { interface: 'eth1', ifindex: 5 }
  const wanted = [
    {
      data: ip(6),
      timestamp: 1_700_000_000_123.4568,
      timestampNs: 1_700_000_000_123_456_789n,
      ...place,
      direction: 'out',
    },
    { data: ONE, timestamp: undefined, timestampNs: undefined, ...place, direction: 'in' },
  ]
  const path = scratch(t)('file', file)
  t.strictSame(await all(path), wanted, 'packets without options too')
  t.strictSame(await all(pathToFileURL(path)), wanted)
  t.strictSame(await all(Readable.from([...gzipSync(file)].map((byte) => bytes(byte)))), wanted)

  const many = alerts(4, 3000)
  t.strictSame(ids(await all(scratch(t)('many', pcap(many)))), ids(many), 'data stays valid')
  const stream = createReadStream(path)
  const iterator = readCapture(stream)
  await iterator.next()
  await iterator.return()
  t.ok(stream.destroyed, 'leaving the loop ends the stream')

  await t.rejects(all(`${path}.none`), { code: 'ENOENT' })
  await t.rejects(all(Readable.from([file.subarray(0, -1)])), { code: 'IPOPTION_BAD_CAPTURE' })
  await t.rejects(all(Readable.from(['text'])), /each chunk of the stream must be a Buffer/)
  t.throws(() => readCapture(file), /pathOrStream must be a path/)
})

const FILES = [
  bytes(pcap([ONE]), SECTIONS, pcap([ONE], { big: true })),
  SECTIONS,
  ...Object.values(LINKS).map(([link, frame]) =>
    pcap(
      PACKETS.map((packet) => frame(packet)),
      { link },
    ),
  ),
]
const anyFile = fc.oneof(
  damaged(fc.constant(SECTIONS)),
  damaged(fc.constantFrom(...FILES)),
  buffer(60),
)

property(
  'any bytes, in any pieces, give the same packets or a CaptureError',
  4000,
  [anyFile, fc.integer({ min: 1, max: 99 })],
  (file, size) => {
    const [whole, pieces] = [read(file), read(file, size)]
    if (whole.error && !(whole.error instanceof CaptureError)) throw whole.error
    assert.deepEqual(pieces.packets, whole.packets)
    assert.equal(pieces.error?.message, whole.error?.message)
  },
)

async function unpack(file, size = Infinity) {
  async function* pieces() {
    for (let at = 0; at < file.length; at += size) yield file.subarray(at, at + size)
  }
  const parts = []
  try {
    for await (const part of unpacked(pieces())) parts.push(Buffer.from(part))
    return { data: Buffer.concat(parts) }
  } catch (error) {
    return { data: Buffer.concat(parts), error }
  }
}

test('gzip', async (t) => {
  t.strictSame(await unpack(SECTIONS, 1), { data: SECTIONS }, 'other bytes pass unchanged')
  t.strictSame(await unpack(gzipSync(SECTIONS), 1), { data: SECTIONS }, 'a byte at a time')
  const twice = bytes(gzipSync(SECTIONS), gzipSync(SECTIONS), Buffer.alloc(40_000))
  t.strictSame(await unpack(twice), { data: bytes(SECTIONS, SECTIONS) }, 'two members, and zeros')

  const long = randomBytes(300_000)
  const { data, error } = await unpack(gzipSync(long).subarray(0, -1008), 70_000)
  t.match(error, { name: 'CaptureError', message: /^cut short/ })
  t.ok(data.equals(long.subarray(0, -1000)), 'all that is there comes before the error')
})

property(
  'damaged gzip data gives only a CaptureError',
  500,
  [damaged(fc.constant(gzipSync(SECTIONS))), fc.integer({ min: 20, max: 400 })],
  async (file, size) => {
    const { error } = await unpack(file, size)
    if (error && !(error instanceof CaptureError)) throw error
  },
)

function written(packets) {
  const blocks = []
  const writer = new CaptureWriter((block) => blocks.push(block), 'test')
  for (const packet of packets) writer.add(packet)
  writer.finish()
  return Buffer.concat(blocks)
}

const captured = record({
  data: fc.constantFrom(
    ...PACKETS,
    ONE.subarray(0, 27),
    alert(4, { payload: udp(pattern(65503)) }),
  ),
  seconds: fc.integer({ min: 0, max: 2 ** 33 }),
  nanoseconds: fc.nat(999_999_999),
  direction: fc.constantFrom('transit', 'in', 'out', undefined),
  ifindex: fc.constantFrom(1, 2, 2 ** 31 - 1, undefined),
  interfaceName: fc.constantFrom('eth0', 'wlan', 'é', undefined),
})
property('reading what was written gives it back', 200, [fc.array(captured)], (packets) => {
  const { packets: found, error } = read(written(packets))
  assert.deepEqual([found, error], [packets, undefined])
})

test('a capture may outlast any number of interfaces', (t) => {
  const names = times(70_000, (i) => `veth${i}`)
  const packets = names.map((interfaceName) => ({
    data: ONE,
    seconds: 0,
    nanoseconds: 0,
    interfaceName,
  }))
  t.equal(fieldsOf(written(packets), 'interfaceName').join(), names.join())
})
