import assert from 'node:assert/strict'
import { isIP, SocketAddress } from 'node:net'
import fc from 'fast-check'
import * as library from '../../dist/index.js'
import { isValid } from '../support/packets.mjs'
import { address6, anyBytes, buffer, damaged, PACKET, record } from './arbitraries.mjs'
import { hasHoles, onlyItsOwnError } from './damage.mjs'
import { compound, tePath } from './messages.mjs'
import { property, test } from './support.mjs'

const { buildPacket, buildRsvp, decodeOptions, decodePacket, decodeRsvp, decodeRtcp } = library

/** Without what the builder adds: padding, and CALIPSO's checksum. */
const meant = (options) =>
  options
    .filter(({ name }) => !['eol', 'pad1', 'padn'].includes(name))
    .map(({ checksum, ...option }) => option)

for (const family of [4, 6]) {
  property(
    `IPv${family}: decoding what was built gives it back`,
    2000,
    [PACKET[family]],
    (init) => {
      const data = buildPacket(init)
      const decoded = decodePacket(data)
      const { options, extensions = [], ...fields } = init
      for (const key of Object.keys(fields)) assert.deepEqual(decoded[key], fields[key], key)
      assert.deepEqual(meant(decoded.options), meant(options))
      assert.deepEqual(
        decoded.extensions.filter(({ type }) => type !== 44),
        extensions,
      )
      assert.equal(decoded.length, data.length)
      assert.deepEqual(buildPacket(decoded), data, 'and building that gives the same bytes')
    },
  )

  const ports = { sourcePort: 1, destinationPort: 65535 }
  const transport = fc.constantFrom({ udp: ports }, { tcp: ports }, { icmp: { type: 8 } })
  property(
    `IPv${family}: every checksum is right`,
    500,
    [PACKET[family], transport],
    (init, upper) => {
      const { source, destination, payload } = init
      const options = init.options.filter(({ name }) => !name.endsWith('srr'))
      assert.ok(isValid(buildPacket({ source, destination, options, payload, ...upper })))
    },
  )
}

property('IPv6 addresses keep their canonical form', 2000, [address6], (text) => {
  assert.equal(library.formatAddress(library.parseAddress(text)), text)
})

const piece = fc.constantFrom(
  ...'1 0 01 255 256 Ab ffff 12345 g : : :: . 1.2.3.4 1:2:3: a:b:c:d: %e é'.split(' '),
)
const nearAddress = fc.oneof(
  fc.array(piece, { maxLength: 8 }).map((pieces) => pieces.join('')),
  fc
    .array(fc.oneof(fc.nat(260), fc.nat(260), piece), { minLength: 3, maxLength: 5 })
    .map((parts) => parts.join('.')),
)
property("an address is what Node's isIP takes, but for a zone", 10000, [nearAddress], (text) => {
  if (!isIP(text) || text.includes('%')) {
    assert.throws(() => library.parseAddress(text), { code: 'ERR_INVALID_ARG_VALUE' })
  } else {
    const { address } = new SocketAddress({ address: text, family: `ipv${isIP(text)}` })
    assert.equal(library.formatAddress(library.parseAddress(text)), address)
  }
})

test('more addresses than are remembered keep their values', (t) => {
  const all = Array.from({ length: 5000 }, (_, n) => Buffer.of(n >> 8, n, 0, n % 3))
  const twice = [...all, ...all]
  t.ok(twice.every((bytes) => library.formatAddress(bytes) === bytes.join('.')))
  t.ok(twice.every((bytes) => library.parseAddress(bytes.join('.')).equals(bytes)))
})

const object = record({
  classNum: fc.nat(255),
  cType: fc.nat(255),
  data: buffer(40).map((data) => data.subarray(data.length % 4)),
})
property(
  'RSVP: decoding what was built gives it back',
  500,
  [fc.array(object), fc.nat(11)],
  (objects, type) => {
    const message = { type, flags: 1, sendTtl: 9, objects }
    assert.deepEqual(decodeRsvp(buildRsvp(message)), { ...message, checksumValid: true })
  },
)

property(
  'on any bytes, the packet decoders throw only their own error',
  10000,
  [anyBytes],
  (data) => {
    assert.ok(!hasHoles(decodeOptions(data)))
    assert.ok(!hasHoles(onlyItsOwnError(decodePacket, data) ?? []))
  },
)

const message = fc.oneof(
  damaged(fc.constantFrom(decodePacket(tePath()).payload, compound())),
  buffer(40),
)
property(
  'on any bytes, the message decoders throw only their own error',
  5000,
  [message],
  (data) => {
    for (const decode of [decodeRsvp, decodeRtcp])
      assert.ok(!hasHoles(onlyItsOwnError(decode, data) ?? []))
  },
)
