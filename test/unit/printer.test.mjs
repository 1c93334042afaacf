// What ipodump writes in place must read as what the library and the language give.
import assert from 'node:assert/strict'
import { SocketAddress } from 'node:net'
import fc from 'fast-check'
import { printMembership } from '../../dist/ipodump/describe/membership.js'
import { phrase, Printer } from '../../dist/ipodump/printer.js'
import { readMembership } from '../../dist/packet/membership.js'
import { be16, bytes } from '../support/packets.mjs'
import { buffer } from './arbitraries.mjs'
import { property } from './support.mjs'

const group = fc.oneof(fc.constant(0), fc.constantFrom(0, 1, 0x10, 0x964, 0xffff), fc.nat(0xffff))
const address6 = fc
  .array(group, { minLength: 8, maxLength: 8 })
  .map((groups) => bytes(...groups.map(be16)))

/** The text of inet_ntop. */
function text6(data) {
  const address = data.toString('hex').match(/..../g).join(':')
  return new SocketAddress({ address, family: 'ipv6' }).address
}

/** The text, and a call that prints it. */
const piece = fc.oneof(
  address6.map((data) => [text6(data), (out) => out.address(bytes(9, data), 1, 6)]),
  buffer(4, 4).map((data) => [data.join('.'), (out) => out.address(bytes(9, data), 1, 4)]),
  fc.oneof(fc.nat(2000), fc.maxSafeNat()).map((n) => [`${n}`, (out) => out.decimal(n)]),
  fc.nat(999).map((n) => [`${n}`.padStart(3, '0'), (out) => out.triple(n)]),
  fc.string().map((text) => [text, (out) => out.put(phrase(text))]),
  fc.string({ unit: 'binary', maxLength: 40 }).map((text) => [text, (out) => out.text(text)]),
  fc.string({ maxLength: 40, size: 'max' }).map((text) => [text, (out) => out.text(text)]),
)

property('pieces of any kind follow each other', 1500, [fc.array(piece)], (pieces) => {
  const out = new Printer()
  for (const [, print] of pieces) print(out)
  assert.equal(out.toString(), pieces.map(([text]) => text).join(''))
})

const small = fc.constantFrom(0, 0, 0, 1, 1, 2)
const message = fc
  .tuple(
    fc.constantFrom(0x11, 0x12, 0x16, 0x17, 0x22, 130, 131, 132, 143),
    fc.tuple(small, small, small),
    buffer(40, 40),
    fc.integer({ min: 1, max: 52 }),
  )
  .map(([type, [records, aux, sources], rest, length]) =>
    bytes(type, 0, 0, 0, 0, 0, be16(records), 4, aux, be16(sources), rest).subarray(0, length),
  )

/** What the summary should say of a message that was decoded. */
function summaryOf({ message, error }, protocol) {
  if (!message) return `${protocol}, truncated`
  const { name, version, group, records } = message
  const title = `${protocol}v${version} ${name}`
  if (!records) return name === 'query' && !/[^0.:]/.test(group) ? title : `${title} ${group}`
  if (error) return `${title}, truncated`
  return records.length === 1
    ? `${title} ${records[0].group}`
    : `${title}, ${records.length} groups`
}

property(
  'a message that is printed in place reads as it does when decoded',
  4000,
  [message, fc.constantFrom(4, 6)],
  (data, family) => {
    const out = new Printer()
    printMembership(out, bytes(9, data), 1, family, data.length)
    const reading = readMembership(data, family)
    if (reading.message?.name === 'unknown') assert.match(out.toString(), /^IGMP type 0x8[234f]$/)
    else assert.equal(out.toString(), summaryOf(reading, family === 4 ? 'IGMP' : 'MLD'))
  },
)
