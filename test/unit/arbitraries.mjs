// Random options and packets. An option has all its fields, so it should decode to itself.
import fc from 'fast-check'
import { buildPacket } from '../../dist/index.js'

const { array, constant, constantFrom, integer, oneof, tuple } = fc
export const record = (fields) => fc.record(fields, { noNullPrototype: true })
export const bits = (count) => integer({ min: 0, max: 2 ** count - 1 })
export const list = (item, maxLength, minLength = 0) =>
  array(item, { minLength, maxLength, size: 'max' })
const ascending = (max, maxLength) =>
  fc.uniqueArray(fc.nat(max), { maxLength }).map((values) => values.sort((a, b) => a - b))

export const buffer = (maxLength, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((data) => Buffer.from(data))

export const address4 = fc.ipV4()
/** In the form of the URL standard, which is that of RFC 5952 but for embedded IPv4 addresses. */
export const address6 = list(oneof(constant(0), bits(16)), 8, 8)
  .map((groups) => new URL(`http://[${groups.map((group) => group.toString(16)).join(':')}]`))
  .map((url) => url.hostname.slice(1, -1))
  .filter((text) => !/^::(ffff:)?\w+:\w+$/.test(text))

const option = (type, name, fields = {}) =>
  record({ type: constant(type), name: constant(name), ...fields })

const route = (type, name) =>
  list(address4, 9, 1).chain((hops) =>
    option(type, name, {
      pointer: fc.nat(hops.length).map((used) => 4 + 4 * used),
      route: constant(hops),
    }),
  )

const timestamp = (flag) =>
  list(record({ ...(flag && { address: address4 }), time: bits(32) }), flag ? 4 : 9, 1).chain(
    (entries) =>
      option(68, 'ts', {
        pointer: fc.nat(entries.length).map((used) => 5 + (flag ? 8 : 4) * used),
        overflow: bits(4),
        flag: constant(flag),
        entries: constant(entries),
      }),
  )

const range = tuple(bits(16), bits(16)).map((ends) => ({
  high: Math.max(...ends),
  low: Math.min(...ends),
}))

const cipsoTag = oneof(
  record({ type: constant(1), level: bits(8), categories: ascending(100, 6) }),
  record({ type: constant(2), level: bits(8), categories: ascending(65534, 5) }),
  record({ type: constant(5), level: bits(8), ranges: list(range, 3) }),
  record({ type: constantFrom(6, 7), data: buffer(6, 2) }),
)

/** The lowest bit of each byte says whether another follows. */
const authorities = list(bits(7), 3).map((flags) =>
  flags.map((value, i) => 2 * value + (i + 1 < flags.length ? 1 : 0)),
)

const quickStart = (type) =>
  option(type, 'qs', { function: constantFrom(0, 8), rate: bits(4), ttl: bits(8), nonce: bits(30) })

const unknown = (...types) =>
  record({ type: constantFrom(...types), name: constant('unknown'), data: buffer(12) })

const OPTION = {
  4: oneof(
    option(1, 'nop'),
    route(7, 'rr'),
    route(131, 'lsrr'),
    route(137, 'ssrr'),
    ...[0, 1, 3].map(timestamp),
    option(148, 'ra', { value: bits(16) }),
    option(130, 'sec', { classification: bits(8), authorities }),
    option(130, 'sec791', {
      security: constantFrom(0, 0xf135, 0xd788, 0x6bc5, 0xe26b),
      compartments: bits(16),
      handling: bits(16),
      tcc: bits(24),
    }),
    option(133, 'esec', { format: bits(8), data: buffer(8) }),
    option(134, 'cipso', { doi: bits(32), tags: list(cipsoTag, 2, 1) }),
    option(136, 'sid', { id: bits(16) }),
    option(11, 'mtup', { mtu: bits(16) }),
    option(12, 'mtur', { mtu: bits(16) }),
    option(82, 'tr', {
      id: bits(16),
      outboundHops: bits(16),
      returnHops: bits(16),
      originator: address4,
    }),
    quickStart(25),
    unknown(2, 30, 94, 158, 255),
  ),
  6: oneof(
    option(0, 'pad1'),
    option(1, 'padn', { length: integer({ min: 2, max: 9 }) }),
    option(5, 'ra', { value: bits(16) }),
    option(7, 'calipso', { doi: bits(32), level: bits(8), compartments: ascending(200, 6) }),
    option(194, 'jumbo', { payloadLength: bits(32) }),
    quickStart(38),
    unknown(2, 11, 148, 255),
  ),
}

function fits(options) {
  try {
    return Boolean(buildPacket({ source: '0.0.0.0', destination: '0.0.0.0', protocol: 0, options }))
  } catch (error) {
    if (!/at most 40 bytes/.test(error.message)) throw error
    return false
  }
}

const extension = record({
  type: constantFrom(43, 51, 60),
  data: oneof(buffer(6, 6), buffer(22, 22)),
})

const COMMON = { ttl: bits(8), tos: bits(8), protocol: constantFrom(2, 6, 17, 46, 58, 253) }
const mostlyZero = (other) => oneof({ arbitrary: constant(0), weight: 4 }, other)
const FRAGMENT = {
  moreFragments: mostlyZero(constant(1)).map(Boolean),
  fragmentOffset: mostlyZero(bits(13).map((units) => 8 * units)),
}

export const PACKET = {
  4: record({
    ...COMMON,
    ...FRAGMENT,
    source: address4,
    destination: address4,
    id: bits(16),
    dontFragment: fc.boolean(),
    options: list(OPTION[4], 3, 1).filter(fits),
    payload: buffer(40),
  }),
  6: record({
    ...COMMON,
    ...FRAGMENT,
    source: address6,
    destination: address6,
    flowLabel: bits(20),
    options: list(OPTION[6], 4, 1),
    extensions: list(extension, 2),
    payload: buffer(40),
  }),
}

/** Small numbers and those that mean something, so that random bytes get past the first check. */
const likelyByte = oneof(
  fc.nat(12),
  constantFrom(16, 17, 20, 21, 34, 43, 44, 46, 60, 68, 128, 130, 134, 143, 148, 192, 200, 202, 223),
  bits(8),
)

/** The same bytes with a few changed, and at times cut short. */
export const damaged = (original) =>
  tuple(original, list(tuple(fc.nat(), likelyByte), 5), mostlyZero(fc.nat())).map(
    ([data, changes, cut]) => {
      const copy = Buffer.from(data)
      for (const [at, value] of changes) copy[at % copy.length] = value
      return cut ? copy.subarray(0, cut % copy.length) : copy
    },
  )

const alerted = tuple(
  oneof(PACKET[4], PACKET[6]),
  constantFrom([], [0, 1, 0, 2, 0, 12, 0, 0, 0x80, 200], [0, 1, 0, 2, 0, 12, 0, 0, 0x81, 223]),
).map(([init, start]) => ({
  ...init,
  options: [{ name: 'ra', value: init.ttl & 3 }],
  payload: Buffer.concat([Buffer.from(start), init.payload]),
}))

const built = oneof(PACKET[4], PACKET[6], alerted).map(buildPacket)

const headerThenNoise = tuple(constantFrom(0x46, 0x48, 0x4f, 0x60), list(likelyByte, 120, 19)).map(
  ([first, rest]) => Buffer.from([first, ...rest]).fill(0, 6, 7),
)

/** From good packets to noise. */
export const anyBytes = oneof(built, damaged(built), damaged(built), headerThenNoise, buffer(80))
