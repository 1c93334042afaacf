// The RSVP codec against real routers' messages, tshark and tcpdump.
import { isDeepStrictEqual } from 'node:util'
import {
  buildRsvp,
  buildRsvpBundle,
  decodePacket,
  decodeRsvp,
  decodeRsvpObject,
} from '../../dist/index.js'
import { readCapture, signRsvp } from '../../dist/index.js'
import { checksum, ip } from '../support/packets.mjs'
import { pcap } from './captures.mjs'
import { NEEDS_REAL, REAL } from './own-captures.mjs'
import { FORMS } from './rsvp-arbitraries.mjs'
import { knownToTshark, objectLikeTshark, objectsByTshark } from './rsvp-tshark.mjs'
import { linesOf, sample, scratch, test, tool } from './support.mjs'

const captureOf = (t, messages) =>
  scratch(t)('rsvp', pcap(messages.map((body) => ip(4, { payload: { protocol: 46, body } }))))

/** Each of `typed` must be what tshark reads in the raw object of the same index. */
function agree(t, typed, raw) {
  const messages = raw.map((object) => buildRsvp({ type: 1, objects: [knownToTshark(object)] }))
  const theirs = objectsByTshark(captureOf(t, messages))
  const wrong = typed
    .map((object, i) => ({ ours: objectLikeTshark(object), theirs: theirs[i] }))
    .filter(({ ours, theirs }) => !isDeepStrictEqual(ours, theirs))
  t.strictSame(wrong.slice(0, 3), [], `tshark agrees on ${typed.length} objects`)
}

test('real captures', NEEDS_REAL, async (t) => {
  const raw = []
  for (const path of REAL) {
    for await (const { data } of readCapture(path)) {
      const { protocol, payload } = decodePacket(data)
      if (protocol !== 46) continue
      const message = decodeRsvp(payload)
      const built = buildRsvp({ ...message, objects: message.objects.map(decodeRsvpObject) })
      const from = message.checksumValid ? 0 : 4
      t.strictSame(built.subarray(from), payload.subarray(from), `${path}: the same bytes again`)
      raw.push(...message.objects)
    }
  }
  const typed = raw.map(decodeRsvpObject)
  t.ok(typed.length > 0)
  t.strictSame(
    typed.filter((object) => 'data' in object),
    [],
    'every object is typed',
  )
  agree(t, typed, raw)
})

test('tshark reads every form of every object that we build', (t) => {
  const objects = FORMS.flatMap((form) => sample(form, 12)).filter(({ name }) => name !== 'unknown')
  const raw = objects.map(
    (object) => decodeRsvp(buildRsvp({ type: 1, objects: [object] })).objects[0],
  )
  agree(t, objects, raw)
})

const PATH = { type: 1, objects: [{ name: 'timeValues', refreshPeriod: 30000 }] }
const HELLO = {
  type: 20,
  objects: [{ name: 'helloAck', sourceInstance: 1, destinationInstance: 2 }],
}

test('tshark reads a bundle', (t) => {
  const bundle = buildRsvpBundle([PATH, buildRsvp(HELLO)])
  const path = captureOf(t, [bundle])
  const text = tool('tshark', ['-n', '-r', path, '-O', 'rsvp'])
  t.strictSame(text.match(/(?<=Message Type: )\w+/g), ['BUNDLE', 'PATH', 'HELLO'])
  t.strictSame(text.match(/(?<=Message Checksum: \w+ \[)\w+/g), ['correct', 'correct'])
  t.equal(checksum(bundle), 0, "the bundle's own, which tshark does not check")
})

test('tcpdump verifies what we sign', (t) => {
  const sign = (message, key) => signRsvp(message, { key, keyId: 7, sequence: 42 })
  const signed = sign(buildRsvp(PATH), 'secret')
  const path = captureOf(t, [
    signed,
    sign(sign(buildRsvp(HELLO), 'another'), Buffer.from('secret')),
    sign(buildRsvp(PATH), 'another'),
    Buffer.from(signed).fill(1, signed.length - 1),
  ])
  const lines = linesOf(tool('tcpdump', ['-n', '-v', '-M', 'secret', '-r', path]))
  const verdicts = lines.flatMap((line) => /MD5-sum.*\((\w+)\)/.exec(line)?.[1] ?? [])
  t.strictSame(verdicts, ['valid', 'valid', 'invalid', 'invalid'])
})
