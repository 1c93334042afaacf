// Intercepting rsvp and rtcp sockets get whole messages; other sockets get fragments.
import { counted, deciding, dropping, holding, passing, sameBytes } from '../support/harness.mjs'
import { taken, test, testBoth } from '../support/harness.mjs'
import { alert, bytes, forwarded, fragment, idOf, ip, joined } from '../support/packets.mjs'
import { option, parse, pattern, rsvp, rtcp, times, udp } from '../support/packets.mjs'

const BY_KERNEL = { needs: 'kernel reassembly' }

const message = (family, size, id = 1) => alert(family, { id, payload: rsvp(pattern(size)) })

/** A fixed disorder that leaves neither the first nor the last piece in its place. */
const shuffled = (list) => [1, 2, 0].flatMap((k) => list.filter((_, i) => i % 3 === k).reverse())

/** Asserts that `fragments` are the datagram `whole`, one hop on, within the MTU. */
function leftAs(t, fragments, whole, mtu = 1500) {
  t.ok(joined(fragments).equals(parse(whole).body), 'every byte leaves once')
  const each = (holds, what) => t.ok(fragments.every(holds), what)
  each((piece) => piece.length <= mtu, 'within the MTU')
  each((piece) => parse(piece).ttl === 63, 'with the TTL lowered once')
  const alertAt = whole[0] >> 4 === 4 ? 20 : 42
  each((piece) => piece[alertAt] === whole[alertAt], 'each with the router alert')
}

testBoth('a 60 KB RSVP message out of order is delivered once', async (t, net, family) => {
  const sock = holding(net, { family, types: ['rsvp'] })
  const whole = message(family, 60_000)
  t.strictSame(await net.cross(shuffled(fragment(whole, 1400))), [])
  const [packet, ...more] = await taken(sock, 1)
  t.ok(packet.data.equals(whole), 'whole, with a valid header')
  t.strictSame([more.length, packet.ifindex], [0, net.a.ifindexAtRouter])
  packet.reinject()
  leftAs(t, await net.arrivals(), whole)
  counted(t, sock, { reinjected: 1 })
})

testBoth('a message leaves in the fragments in which it came', async (t, net, family) => {
  passing(net, { family, types: ['rsvp'] })
  const pieces = fragment(message(family, 3000), 1200)
  const arrived = await net.cross(pieces)
  // The kernel draws a new identification when it fragments IPv6.
  if (family === 6) for (const piece of pieces) arrived[0].copy(piece, 52, 52, 56)
  sameBytes(t, arrived, pieces.map(forwarded))
})

testBoth('RTCP is reassembled, and other UDP gets through', async (t, net, family) => {
  const sock = passing(net, { family, types: ['rtcp'] })
  const report = alert(family, { payload: rtcp({ data: pattern(4000) }) })
  leftAs(t, await net.cross(shuffled(fragment(report, 1000))), report)
  const other = alert(family, { id: 2, payload: udp(pattern(4000)) })
  leftAs(t, await net.cross(shuffled(fragment(other, 1000))), other)
  sameBytes(t, sock.got, [report])
})

testBoth('interleaved messages stay apart', async (t, net, family) => {
  const sock = dropping(net, { family, types: ['rsvp'] })
  const messages = times(4, (i) => message(family, 3000 + 8 * i, i + 1))
  const pieces = messages.map((whole) => fragment(whole, 1200))
  t.strictSame(
    await net.cross([2, 0, 1].flatMap((i) => pieces.map((list) => list[i]))),
    [],
    'drop consumes every fragment',
  )
  sameBytes(t, sock.got, messages)
})

testBoth('a message that lacks a fragment is not delivered', async (t, net, family) => {
  const sock = passing(net, { family, types: ['rsvp'] })
  const whole = message(family, 3000)
  const [first, second, third] = fragment(whole, 1200)
  await net.cross([first, third, first])
  counted(t, sock, {})
  leftAs(t, await net.cross(second), whole)
  sameBytes(t, sock.got, [whole], 'until it comes; a repeated one does no harm')
})

for (const [family, size, options = {}] of [
  [4, 9000],
  [6, 3400],
  [6, 9000, BY_KERNEL],
]) {
  test(`IPv${family}: a message grown to ${size} bytes is split again`, options, async (t, net) => {
    const changed = message(family, size)
    deciding(net, { family, types: ['rsvp'] }, (packet) => packet.reinject(changed))
    leftAs(t, await net.cross(fragment(message(family, 3000), 1200)), changed)
  })
}

testBoth('the fallback forwards a held message in fragments', async (t, net, family) => {
  const sock = holding(net, { family, types: ['rsvp'] })
  const whole = message(family, 20_000)
  await net.cross(fragment(whole, 1400))
  sock.close()
  leftAs(t, await net.arrivals(), whole)

  const small = holding(net, { family, types: ['rsvp'], queueBytes: 4096 })
  leftAs(t, await net.cross(fragment(whole, 1400)), whole)
  counted(t, small, { queueFull: 1 })
})

test('IPv4: a message leaves within a smaller MTU', async (t, net) => {
  net.router.ip('link set to-b mtu 1280')
  passing(net, { types: ['rsvp'] })
  const whole = message(4, 65535 - 32)
  leftAs(t, await net.cross(fragment(whole, 1472)), whole, 1280)
})

test('IPv6: fragments too big for the next link are still refused', BY_KERNEL, async (t, net) => {
  net.router.ip('link set to-b mtu 1280')
  passing(net, { family: 6, types: ['rsvp'] })
  t.strictSame(await net.cross(fragment(message(6, 2800), 1400)), [])
  const [error] = net.a.take()
  t.strictSame(parse(error).body.subarray(0, 2), bytes(2, 0), 'with Packet Too Big')
})

testBoth('other sockets get each fragment', async (t, net, family) => {
  const pieces = shuffled(fragment(message(family, 3000), 1000))
  for (const options of [{}, { types: ['ra'] }]) {
    const sock = passing(net, { family, ...options })
    sameBytes(t, await net.cross(pieces), pieces.map(forwarded), 'and they leave unchanged')
    sameBytes(t, sock.got, pieces)
    sock.close()
  }
})

testBoth('an rsvp socket in copy mode delays no fragment', async (t, net, family) => {
  const sock = passing(net, { family, types: ['rsvp'], mode: 'copy' })
  const pieces = fragment(message(family, 3000), 1000).slice(0, 2)
  sameBytes(t, await net.cross(pieces), pieces.map(forwarded))
  sameBytes(t, sock.got, pieces)
})

test('IPv4: only the fragment that carries the option is seen', async (t, net) => {
  const sock = passing(net, { types: ['rr'] })
  const payload = udp(pattern(2000))
  const [first] = fragment(ip(4, { options: [option.rr()], payload }), 1200)
  const [, second] = fragment(ip(4, { payload }), 1200)
  t.equal((await net.cross([first, second])).length, 2)
  sameBytes(t, sock.got, [first])
})

testBoth('fragments reach their sockets before reassembly', async (t, net, family) => {
  const older = passing(net, { family, types: ['ra'] })
  const daemon = passing(net, { family, types: ['rsvp'] })
  const newer = passing(net, { family })
  const whole = message(family, 3000)
  const pieces = fragment(whole, 1200)
  leftAs(t, await net.cross(pieces), whole)
  sameBytes(t, daemon.got, [whole])
  sameBytes(t, older.got, pieces, 'and not again afterwards')
  sameBytes(t, newer.got, pieces)
})

testBoth('fragments that the filters exclude are left alone', async (t, net, family) => {
  passing(net, { family, types: ['rsvp'], interface: 'to-b' })
  passing(net, { family, types: ['rsvp'], alertValues: [9] })
  const [lonely] = fragment(message(family, 3000, 7), 1200)
  t.strictSame((await net.cross(lonely)).map(idOf), [7])
})
