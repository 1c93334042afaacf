// Typed RSVP objects, bundles and INTEGRITY. rsvp-peers.test.mjs checks the layouts.
import assert from 'node:assert/strict'
import { createHmac, createSecretKey } from 'node:crypto'
import fc from 'fast-check'
import {
  buildRsvp,
  buildRsvpBundle,
  decodeRsvp,
  decodeRsvpMessages,
  decodeRsvpObject,
} from '../../dist/index.js'
import { PacketError, RsvpMessageType, signRsvp, verifyRsvp } from '../../dist/index.js'
import { errorName, flagNames, messageName, objectName } from '../../dist/packet/rsvp/names.js'
import { buffer, damaged, list } from './arbitraries.mjs'
import { hasHoles, onlyItsOwnError } from './damage.mjs'
import { MESSAGE, OBJECT } from './rsvp-arbitraries.mjs'
import { fromHex, property, test } from './support.mjs'

const messageOf = (...objects) => buildRsvp({ type: 1, objects })
const rawOf = (object) => decodeRsvp(messageOf(object)).objects[0]
const again = (object) => decodeRsvpObject(rawOf(object))
const typed = (message) => ({ ...message, objects: message.objects.map(decodeRsvpObject) })
const decode = (classNum, cType, hex) => decodeRsvpObject({ classNum, cType, data: fromHex(hex) })

const HOP = { name: 'hop', address: '192.0.2.1', handle: 7 }
const BUCKET = {
  rate: 12345678,
  bucketSize: 1000,
  peakRate: Infinity,
  minPolicedUnit: 20,
  maxPacketSize: 1500,
}
const ATTRIBUTE = { name: 'sessionAttribute', setupPriority: 7, holdingPriority: 0 }
const KEY = { keyId: 7, key: 'secret' }

property('decoding an object that was built gives it back', 3000, [OBJECT], (object) => {
  assert.deepEqual(again(object), object)
})

property('so it is with messages and bundles', 300, [list(MESSAGE, 3, 1)], (messages) => {
  const wanted = messages.map((message) => ({ ...message, checksumValid: true }))
  const bundle = buildRsvpBundle(messages)
  assert.deepEqual(decodeRsvpMessages(bundle).map(typed), wanted)
  assert.deepEqual(buildRsvpBundle(messages.map(buildRsvp)), bundle)
  assert.deepEqual(decodeRsvpMessages(buildRsvp(messages[0])).map(typed), [wanted[0]])
  assert.deepEqual(decodeRsvpMessages(signRsvp(bundle, { ...KEY, sequence: 1 })).map(typed), wanted)
})

/** What cannot be typed keeps its bytes, and whatever was decoded is built to the same value. */
function survives(raw) {
  const object = decodeRsvpObject(raw)
  assert.ok(!hasHoles(object))
  if ('data' in object) assert.deepEqual(rawOf(object), raw)
  assert.deepEqual(again(object), object)
}

const damagedObject = damaged(OBJECT.map((object) => messageOf(object).subarray(10))).map(
  (bytes) => ({
    classNum: bytes[0] ?? 0,
    cType: bytes[1] ?? 0,
    data: bytes.subarray(2, 2 + (Math.max(bytes.length - 2, 0) & ~3)),
  }),
)
property(
  'a damaged object is malformed, or is built again to the same value',
  8000,
  [damagedObject],
  survives,
)

property('so is one with the contents of another', 2000, [OBJECT, OBJECT], (one, other) =>
  survives({ ...rawOf(one), data: rawOf(other).data }),
)

const payload = fc.oneof(
  MESSAGE.map(buildRsvp),
  list(MESSAGE, 2, 1).map((messages) => buildRsvpBundle(messages)),
)
const signed = payload.map((bytes) => signRsvp(bytes, { ...KEY, sequence: 1 }))

property(
  'damaged messages give only a PacketError',
  1500,
  [fc.oneof(damaged(payload), damaged(signed), buffer(30))],
  (data) => {
    onlyItsOwnError(decodeRsvpMessages, data)?.forEach(({ objects }) => objects.forEach(survives))
    const resigned = onlyItsOwnError((bytes) => signRsvp(bytes, { ...KEY, sequence: 2 }), data)
    if (resigned) assert.equal(verifyRsvp(resigned, KEY).sequence, 2n)
    assert.equal(verifyRsvp(data, { ...KEY, key: 'another' }), undefined)
  },
)

property(
  'no bit of a signed message may change, but for the checksum',
  500,
  [signed, fc.nat()],
  (data, bit) => {
    assert.ok(verifyRsvp(data, KEY))
    const at = (bit >> 3) % data.length
    const changed = Buffer.from(data)
    changed[at] ^= 1 << (bit & 7)
    assert.equal(Boolean(verifyRsvp(changed, KEY)), at === 2 || at === 3)
  },
)

test('what may be left out', (t) => {
  const subobjects = [{ name: 'address', address: '2001:db8::1' }]
  t.strictSame(again({ name: 'hop', address: '::1' }), { name: 'hop', address: '::1', handle: 0 })
  t.strictSame(again({ name: 'explicitRoute', subobjects }).subobjects, [
    { ...subobjects[0], loose: false, prefixLength: 128 },
  ])
  t.hasStrict(again({ ...ATTRIBUTE, sessionName: '', includeAny: 5 }), {
    flags: 0,
    excludeAny: 0,
    includeAny: 5,
    includeAll: 0,
  })
  t.hasStrict(again({ name: 'senderTspec', ...BUCKET, rate: 0.1 }), {
    ...BUCKET,
    rate: Math.fround(0.1),
  })
})

test('raw objects mix with typed ones, whatever else they have', (t) => {
  const raw = rawOf(HOP)
  t.strictSame(messageOf(raw, HOP, { ...raw, name: 'session' }), messageOf(HOP, HOP, HOP))
  t.strictSame(decodeRsvpObject({ ...raw, data: new Uint8Array(raw.data) }), HOP)
})

test('a built message has memory of its own, also if a getter builds another', (t) => {
  const nested = {
    name: 'timeValues',
    get refreshPeriod() {
      return messageOf({ name: 'null', length: 64 }).length
    },
  }
  const message = messageOf(HOP, nested)
  t.strictSame(message, messageOf(HOP, { name: 'timeValues', refreshPeriod: 72 }))
  t.equal(message.buffer.byteLength, message.length)
})

test('unknown forms', (t) => {
  t.strictSame(decode(3, 9, '01020304'), {
    name: 'unknown',
    classNum: 3,
    cType: 9,
    data: fromHex('01020304'),
  })
  t.equal(decode(12, 2, '00000003 06000002 80000001 000005dc').name, 'unknown', 'the null service')
  t.strictSame(decode(20, 1, 'a1040102 03080009 00000001').subobjects, [
    { name: 'unknown', loose: true, type: 33, data: fromHex('0102') },
    { name: 'unknown', loose: false, type: 3, data: fromHex('0009 00000001') },
  ])
})

test('a malformed object says why', (t) => {
  const cases = [
    [1, 7, '00000000', 'length 8, should be 16'],
    [5, 1, '000000', 'length 7, should be a multiple of 4'],
    [7, 2, '00'.repeat(20), 'length 24 ends inside an entry'],
    [3, 3, 'c0000201 00000000 00010000', 'TLV 1 has the bad length 0'],
    [20, 1, '01000000', 'the subobject at byte 4 has the bad length 0'],
    [21, 1, '0108c000 02012100', 'prefix length 33 is too long for IPv4'],
    [13, 2, '00000002 01000001 04000001', 'parameter 4 runs past its service'],
    [
      9,
      2,
      `00000007 05000006 7f000005 7fc00000 ${'00'.repeat(16)}`,
      'a rate or size is negative or not a number',
    ],
    [207, 7, '07070005 61626364', 'the name of 5 bytes runs past the object'],
  ]
  for (const [classNum, cType, hex, error] of cases) {
    t.strictSame(decode(classNum, cType, hex), {
      name: 'malformed',
      classNum,
      cType,
      data: fromHex(hex),
      error,
    })
  }
})

test("a session's name", (t) => {
  t.equal(decode(207, 7, '07070004 61620000').sessionName, 'ab', 'without counted padding')
  const latin = decode(207, 7, '07070003 5a6feb00')
  t.equal(latin.sessionName, 'Zo\udceb')
  t.strictSame(rawOf(latin).data, fromHex('07070003 5a6feb00'), 'keeps bytes that are not UTF-8')
})

test('a wrong argument names itself', (t) => {
  const route = (subobject) => ({
    name: 'recordRoute',
    subobjects: [{ name: 'label', label: 1 }, subobject],
  })
  const cases = [
    [{ name: 'hops' }, /^objects\[1\]\.name must be one of session, /],
    [{ name: 'unknown', classNum: 1, cType: 1 }, /^objects\[1\]\.data must be a Buffer/],
    [{ ...HOP, address: '192.0.2' }, /^objects\[1\]\.address must be an IPv4 or IPv6 address/],
    [{ ...HOP, tlvs: [null] }, /^objects\[1\]\.tlvs\[0\] must be an object/],
    [
      { name: 'session', destination: '::1', tunnelId: 1, extendedTunnelId: '0.0.0.0' },
      /extendedTunnelId must be an IPv6/,
    ],
    [{ name: 'scope', addresses: [] }, /addresses must be a list of one or more/],
    [{ name: 'scope', addresses: ['::1', '192.0.2.1'] }, /addresses\[1\] must be an IPv6/],
    [{ name: 'style', style: 'ff' }, /style must be WF, FF, SE or a number/],
    [{ name: 'flowspec', ...BUCKET }, /service must be general, guaranteed, controlledLoad or/],
    [{ name: 'senderTspec', ...BUCKET, rate: NaN }, /rate must be from 0 to/],
    [{ name: 'senderTspec', ...BUCKET, rate: 1e39 }, /rate must be from 0 to/],
    [
      { name: 'messageIdList', epoch: 1, ids: [1, 2 ** 32] },
      /^objects\[1\]\.ids\[1\] must be an integer/,
    ],
    [{ name: 'challenge', keyId: 1, cookie: -1n }, /cookie must be from 0 to 2 \*\* 64 - 1/],
    [
      { ...ATTRIBUTE, sessionName: 'ë'.repeat(128) },
      /sessionName must be at most 255 bytes; got 256/,
    ],
    [route({ name: 'as', asNumber: 1 }), /^objects\[1\]\.subobjects\[1\]\.name must be address, /],
    [
      route({ name: 'unknown', type: 9, data: Buffer.alloc(251) }),
      /subobjects\[1\] must be at most 252 bytes/,
    ],
    [
      { name: 'messageIdList', epoch: 1, ids: new Array(20000).fill(1) },
      /^the message must be at most 65535 bytes; got 80028/,
    ],
  ]
  for (const [object, message] of cases) t.throws(() => messageOf(HOP, object), { message })
  t.throws(() => decodeRsvpObject(HOP), { message: /^object\.classNum must be a number/ })
})

test('bundles', (t) => {
  const message = buildRsvp({ type: 1, sendTtl: 9, objects: [HOP] })
  const bundle = buildRsvpBundle([message, message])
  t.strictSame([bundle[0], bundle[1], bundle[4]], [0x11, RsvpMessageType.bundle, 9])
  t.match(buildRsvpBundle([message], { flags: 0, sendTtl: 1 }).toString('hex'), /^100c....0100001c/)
  const valid = (data) => decodeRsvpMessages(data).map(({ checksumValid }) => checksumValid)
  t.strictSame(valid(Buffer.from(bundle).fill(1, 4, 5)), [false, false], 'its own checksum is bad')
  t.strictSame(valid(Buffer.from(bundle).fill(0, 2, 4).fill(1, 12, 13)), [false, true])

  const refused = (data, text) =>
    t.throws(() => decodeRsvpMessages(data), { name: 'PacketError', message: text })
  refused(Buffer.from(bundle).fill(12, 29, 30), /: at byte 28: a bundle within a bundle$/)
  refused(Buffer.from(bundle).fill(0, 14, 16), /^bad RSVP message: at byte 8: RSVP length 0/)
  refused(Buffer.from(bundle).fill(1, 37, 38), /number 2 of its bundle: bad object length/)
  refused(fromHex('100c0000 01000008'), /holds no message/)

  const unbuilt = (messages, text) => t.throws(() => buildRsvpBundle(messages), { message: text })
  unbuilt([], /^messages must be a list of one or more/)
  unbuilt([message, bundle], /^messages\[1\]\.type must be that of a message/)
  unbuilt([message.subarray(0, 12)], /^messages\[0\] must be one whole RSVP message/)
  unbuilt([{ type: 1, objects: [{ ...HOP, handle: -1 }] }], /^messages\[0\]\.objects\[0\]\.handle /)
  unbuilt(new Array(4000).fill(message), /^the bundle must be at most 65535 bytes/)
})

test('INTEGRITY', (t) => {
  const message = messageOf(HOP)
  const sequence = 2n ** 64n - 1n
  for (const algorithm of ['md5', 'sha1', 'sha256', 'sha384', 'sha512']) {
    const data = signRsvp(message, { ...KEY, algorithm, sequence, flags: 0x80 })
    const blank = Buffer.from(data)
      .fill(0, 2, 4)
      .fill(0, 28, data.length - 12)
    const digest = createHmac(algorithm, 'secret').update(blank).digest()
    const integrity = { name: 'integrity', flags: 0x80, keyId: 7, sequence, digest }
    t.hasStrict(typed(decodeRsvp(data)), { checksumValid: true, objects: [integrity, HOP] })
    t.strictSame(verifyRsvp(data, { ...KEY, algorithm }), integrity, algorithm)
  }

  const data = signRsvp(message, { ...KEY, sequence: 1 })
  const [integrity] = decodeRsvp(data).objects
  t.strictSame(signRsvp(messageOf(HOP, integrity), { ...KEY, sequence: 1 }), data, 'is replaced')
  t.ok(
    verifyRsvp(data, [
      { keyId: 6, key: 'old' },
      { keyId: 7, key: createSecretKey('secret', 'utf8') },
    ]),
  )
  t.ok(
    verifyRsvp(Buffer.concat([data, Buffer.alloc(3)]), KEY),
    'bytes past its length do not count',
  )
  t.equal(verifyRsvp(data, { ...KEY, keyId: 8 }), undefined)
  t.equal(verifyRsvp(data, { ...KEY, algorithm: 'sha1' }), undefined)
  t.equal(verifyRsvp(data, []), undefined)
  t.equal(verifyRsvp(message, KEY), undefined, 'unsigned')
  const empty = { name: 'integrity', keyId: 7, sequence: 1, digest: Buffer.alloc(0) }
  t.equal(verifyRsvp(messageOf(empty), KEY), undefined, 'without a digest')

  t.throws(() => signRsvp(message.subarray(0, 12), { ...KEY, sequence: 1 }), PacketError)
  t.throws(() => signRsvp(message, KEY), { message: /^sequence must be a bigint or a number/ })
  t.throws(() => verifyRsvp(data, { ...KEY, key: '' }), {
    message: /^key must be one or more bytes/,
  })
  t.throws(() => verifyRsvp(data, [{ ...KEY, key: 1234 }]), {
    message: /^keys\[0\]\.key must .* got 'number'$/,
  })
  t.throws(() => verifyRsvp(data, { ...KEY, algorithm: 'md4' }), {
    message: /^algorithm must be one of/,
  })
})

test('a secret stays out of error messages', (t) => {
  for (const call of [
    () => verifyRsvp(messageOf(), 'secret'),
    () => signRsvp(messageOf(), 'secret'),
  ]) {
    t.throws(call, { message: /must be an object; got 'string'$/ })
  }
})

test('names', (t) => {
  t.strictSame([3, 25, 99].map(messageName), ['PathErr', 'Integrity Challenge', undefined])
  t.equal(objectName(decode(24, 2, '00000005 0000004d')), 'MESSAGE_ID_NACK')
  t.equal(errorName(24, 2), 'routing problem: bad strict node')
  t.equal(errorName(1, 0x1002), 'admission control failure: requested bandwidth unavailable')
  t.equal(errorName(14, 0x0309), 'unknown object C-Type: RSVP_HOP, C-Type 9')
  t.equal(errorName(99, 5), 'code 99: value 5')
  t.strictSame(flagNames('adminStatus', 0x80000102), ['administratively down', '0x100', 'reflect'])
})
