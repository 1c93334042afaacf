// Packets whose checksum or segmentation is left to the hardware reach the reader finished.
import { skipWithout } from '../support/capabilities.mjs'
import { counted, deciding, passing, sameBytes, testBoth } from '../support/harness.mjs'
import {
  ROUTER_A,
  alert,
  bytes,
  forwarded,
  isChatter,
  isValid,
  parse,
} from '../support/packets.mjs'
import { pattern, tcp, udp, unfinished } from '../support/packets.mjs'

const ACK = { flags: 0x10 }

/** Makes the router finish packets itself, so that b captures what a wire would carry. */
const plainEgress = (net) => net.router.run('ethtool', ['-K', 'to-b', 'tx', 'off'])

async function crossOffloaded(net, packet, segmentSize) {
  net.a.wire.sendOffloaded(unfinished(packet), segmentSize)
  return net.arrivals()
}

const streamOf = (segments) => bytes(...segments.map((data) => parse(data).body.subarray(20)))

testBoth('an unfinished checksum is finished for the reader', async (t, net, family) => {
  plainEgress(net)
  const sent = [udp(pattern(7)), udp(pattern(1400)), tcp(pattern(1001))].map((payload) =>
    alert(family, { payload }),
  )
  for (const mode of ['intercept', 'copy']) {
    const sock = passing(net, { family, mode })
    const arrived = []
    for (const packet of sent) arrived.push(...(await crossOffloaded(net, packet)))
    sameBytes(t, sock.got, sent, `${mode}: for the reader`)
    sameBytes(t, arrived, sent.map(forwarded), `${mode}: on the way out`)
    sock.close()
  }
})

testBoth('a changed packet is not checksummed over again', async (t, net, family) => {
  plainEgress(net)
  const payload = udp(pattern(99))
  const changed = alert(family, { payload })
  deciding(net, { family }, (packet) => packet.reinject(changed))
  const arrived = await crossOffloaded(net, alert(family, { payload: tcp(pattern(900)) }))
  sameBytes(t, arrived, [forwarded(changed)])
})

testBoth('a GSO packet is delivered as its segments', async (t, net, family) => {
  plainEgress(net)
  const data = pattern(40_500)
  const sent = alert(family, { payload: tcp(data, ACK), df: true })
  const wanted = await crossOffloaded(net, sent, 1000)
  t.equal(wanted.length, 41)
  for (const mode of ['intercept', 'copy']) {
    const sock = passing(net, { family, mode })
    const arrived = await crossOffloaded(net, sent, 1000)
    const segments = sock.got.map((packet) => packet.data)
    t.ok(segments.every(isValid), `${mode}: each is valid`)
    t.ok(streamOf(segments).equals(data), `${mode}: they hold the data, in order`)
    t.ok(bytes(...arrived).equals(bytes(...wanted)), `${mode}: the same leaves as without a socket`)
    const copied = skipWithout('segmented copies') ? 1 : 41
    counted(t, sock, mode === 'copy' ? { copied } : { reinjected: 41 })
    sock.close()
  }
})

testBoth('each segment has its own verdict', async (t, net, family) => {
  plainEgress(net)
  const sock = deciding(net, { family }, (p) => (sock.got.length === 2 ? p.drop() : p.reinject()))
  const arrived = await crossOffloaded(
    net,
    alert(family, { payload: tcp(pattern(3000), ACK) }),
    1000,
  )
  t.strictSame(
    arrived.map((packet) => parse(packet).body.readUInt32BE(4)),
    [1, 2001],
  )
})

testBoth('a local copy of a GSO packet is valid', async (t, net, family) => {
  const sock = passing(net, { family, recvLocal: true })
  const data = pattern(5000)
  await crossOffloaded(
    net,
    alert(family, { destination: ROUTER_A[family], payload: tcp(data, ACK) }),
    1000,
  )
  const copies = sock.got
    .filter((p) => p.direction === 'in' && !isChatter(p.data))
    .map((p) => p.data)
  t.ok(copies.every(isValid))
  t.ok(streamOf(copies).equals(data))
})
