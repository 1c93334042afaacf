// Replacements and sends reach the kernel in batches, and a program cannot tell.
import { IPOPT_RECVLOCAL, IPPROTO_IP } from '../../dist/index.js'
import { counted, deciding, open, sameBytes, test, testBoth } from '../support/harness.mjs'
import {
  A,
  C,
  NEXT_HOP,
  alert,
  alerts,
  echo,
  forwarded,
  fragment,
  idOf,
} from '../support/packets.mjs'
import { ids, ip, isChatter, option, pattern, rsvp, times, udp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { sendWhileStopped, startProcess, startWorker } from './children.mjs'

const BURST = 40

/** The ways to read, each of which calls `handle(packet, sock)`. */
const READERS = {
  'a listener': (sock, handle) => sock.on('packet', (packet) => handle(packet, sock)),
  async 'for await'(sock, handle) {
    for await (const packet of sock) handle(packet, sock)
  },
  async 'for await that waits'(sock, handle) {
    for await (const packet of sock) await handle(packet, sock)
  },
}

const outcomeOf = (promise) => promise.then(String, ({ code }) => code)

function thrownBy(action) {
  try {
    action()
    return undefined
  } catch ({ code, message }) {
    return `${code} ${message}`
  }
}

for (const [name, read] of Object.entries(READERS)) {
  testBoth(`with ${name}, all leaves in order, from one buffer`, async (t, net, family) => {
    const scratch = Buffer.alloc(1500)
    const options = {}
    const changed = (id) => alert(family, { id, payload: rsvp(pattern(4 * (id % 300))) })
    const fates = [
      (packet) => forwarded(packet),
      (_, id) => forwarded(changed(id)),
      (_, id) => changed(id),
      () => [],
      (packet, id) => [changed(id), forwarded(packet)],
    ]
    const sock = open(net, { family })
    void read(sock, (packet) => {
      const id = idOf(packet.data)
      const bytes = scratch.subarray(3, 3 + changed(id).copy(scratch, 3))
      options.nextHop = NEXT_HOP[family]
      const sending = [2, 4].includes(id % 5) ? sock.sendmsg(bytes, options) : undefined
      if ([2, 3].includes(id % 5)) packet.drop()
      else packet.reinject(id % 5 === 1 ? bytes : undefined)
      scratch.fill(0)
      options.nextHop = A[family]
      return sending
    })
    const sent = alerts(family, 300)
    net.a.send(sent)
    const wanted = sent.flatMap((packet, i) => fates[(i + 1) % 5](packet, i + 1))
    const arrived = await net.b.receive(wanted.length)
    t.equal(ids(arrived).join(), ids(wanted).join())
    t.ok(Buffer.concat(arrived).equals(Buffer.concat(wanted)), 'byte for byte')
    counted(t, sock, { reinjected: 180, dropped: 120 })
    t.has(sock.stats(), { sent: 120, lateVerdicts: 0 })
  })

  testBoth(`with ${name}, each send has its own outcome`, async (t, net, family) => {
    net.filter('output', 'oifname to-a meta l4proto 46 drop')
    const length = `${alert(family).length}`
    const cases = [
      [{}, {}, length],
      [{ destination: C[family] }, {}, 'ENETUNREACH'],
      [{}, { nextHop: NEXT_HOP[family] }, length],
      [{ destination: A[family] }, {}, 'EPERM'],
      [{}, { interface: 'nowhere0' }, 'ENODEV'],
      [{}, { nextHop: NEXT_HOP[10 - family] }, 'ERR_INVALID_ARG_VALUE'],
      [{}, { nexthop: NEXT_HOP[family] }, 'ERR_INVALID_ARG_VALUE'],
      [{}, { mark: -1 }, 'ERR_OUT_OF_RANGE'],
      ...(family === 4 ? [[{ df: true, payload: rsvp(pattern(2000)) }, {}, 'EMSGSIZE']] : []),
    ]
    const outcomes = []
    void read(open(net, { family }), (packet, sock) => {
      const id = idOf(packet.data)
      const [fields, options] = cases[id % cases.length]
      packet.drop()
      return (outcomes[id - 1] = outcomeOf(sock.sendmsg(alert(family, { id, ...fields }), options)))
    })
    net.a.send(alerts(family, BURST))
    await until(() => outcomes.length === BURST)
    const wanted = times(BURST, (i) => cases[(i + 1) % cases.length][2])
    t.strictSame(await Promise.all(outcomes), wanted)
    t.strictSame(
      ids(await net.arrivals()),
      wanted.flatMap((outcome, i) => (outcome === length ? [i + 1] : [])),
    )
  })
}

testBoth(
  'a replacement fares in a burst as it does alone',
  { mtu: 65535 },
  async (t, net, family) => {
    // With this, nfqueue refuses another flow.
    net.router.nft('table inet firewall { chain pre { type filter hook prerouting priority 0; }; }')
    const original = alert(family, { payload: udp() })
    const like = (fields) => alert(family, { payload: udp(), ...fields })
    const changes = [
      like({ ttl: 9, tos: 0xc0, id: 7 }),
      like({ payload: udp(pattern(900)) }),
      like({ payload: udp(pattern(65535 - original.length + 16)) }),
      like({ payload: udp([], { to: 23 }) }),
      like({ payload: rsvp() }),
      like({ payload: echo(family) }),
      like({ source: family === 4 ? '127.0.0.1' : '::1' }),
      like({ destination: NEXT_HOP[family] }),
      like({ value: 5 }),
      like({ options: [family === 4 ? [148, 9, 0, 0] : option.other6(0x9e)] }),
      ip(family),
      original.subarray(0, original.length - 20),
      original.subarray(0, original.length - 23),
      original.subarray(0, 22),
      alert(10 - family),
    ]
    // Made in the packet's own memory where they fit, so that the original is no longer there.
    const inPlace = (data, change) =>
      change.length <= data.length ? data.subarray(0, change.copy(data)) : change

    const thrown = []
    deciding(net, { family }, (packet) => {
      const change = changes[thrown.length % changes.length]
      thrown.push(thrownBy(() => packet.reinject(inPlace(packet.data, change))))
      packet.reinject()
    })
    const alone = []
    for (let i = 0; i < changes.length; i++) alone.push(...(await net.cross(original)))
    const together = await net.cross(times(3 * changes.length, () => original))
    const [first, ...later] = times(4, () => thrown.splice(0, changes.length))
    t.ok(first.some(Boolean) && !first.every(Boolean))
    t.strictSame(later, [first, first, first], 'the same calls throw')
    t.ok(Buffer.concat(together).equals(Buffer.concat([...alone, ...alone, ...alone])))
  },
)

testBoth('so does one for a message that came in fragments', async (t, net, family) => {
  const thrown = []
  deciding(net, { family, types: ['rsvp'] }, (packet) => {
    thrown.push(thrownBy(() => packet.reinject(packet.data.subarray(0, 100))))
    packet.reinject()
  })
  const pieces = (id) => fragment(alert(family, { id, payload: rsvp(pattern(200)) }), 128)
  const alone = await net.cross(pieces(1))
  const together = await net.cross(times(BURST, (i) => pieces(i + 2)).flat())
  t.strictSame(thrown, Array(BURST + 1).fill(thrown[0]), 'the same calls throw')
  t.equal(together.length, BURST * alone.length)
})

test('long packets fill a batch early, and keep their order', { mtu: 65535 }, async (t, net) => {
  const long = (id) => alert(4, { id, payload: rsvp(pattern(id % 4 ? 9000 : 65000)) })
  const sock = deciding(net, {}, (packet) => {
    void sock.sendmsg(long(idOf(packet.data)))
    packet.reinject(packet.data)
  })
  const arrived = await net.cross(alerts(4, BURST))
  const wanted = alerts(4, BURST).flatMap((packet, i) => [long(i + 1), forwarded(packet)])
  t.ok(Buffer.concat(arrived).equals(Buffer.concat(wanted)))
})

test("two sockets' sends keep their order", async (t, net) => {
  const other = open(net, { family: 6 })
  const sock = deciding(net, {}, (packet) => {
    const id = idOf(packet.data)
    if (id % 2) void sock.sendmsg(alert(4, { id }))
    else packet.reinject(packet.data)
    if (id % 3 === 0) void other.sendmsg(alert(6, { id: 1000 + id }))
    packet.drop()
  })
  const wanted = ids(alerts(4, BURST)).flatMap((id) => (id % 3 ? [id] : [id, 1000 + id]))
  t.strictSame(ids(await net.cross(alerts(4, BURST))), wanted)
})

test('alone as in a burst, sends and replacements leave when the handler is done', async (t, net) => {
  const early = []
  const sock = deciding(net, {}, (packet) => {
    packet.reinject(packet.data)
    void sock.sendmsg(alert(4, { id: 9 }))
    early.push(...ids(net.b.take()))
  })
  t.strictSame(ids(await net.cross(alert(4))), [1, 9])
  const sending = sock.sendmsg(alert(4, { id: 8 }))
  early.push(...ids(net.b.take()))
  await sending
  t.strictSame([early, ids(await net.b.receive(1))], [[], [8]])
})

test('an IPv6 replacement is refused at the call, by its bytes alone', async (t, net) => {
  const withOptions = (...options) => alert(6, { options })
  const calipso = [7, 8, 0, 0, 0, 1, 0, 0, 0, 0]
  const cases = [
    [alert(6, { source: '::1' }), 'EBADMSG'],
    [alert(6, { destination: '::1' }), 'EBADMSG'],
    [alert(6, { source: 'ff0e::1' }), 'EBADMSG'],
    [alert(6, { destination: 'ff01::1' }), 'EBADMSG'],
    [withOptions(option.other6(0x9e)), 'EBADMSG'],
    [withOptions([5, 1, 0]), 'EBADMSG'],
    [withOptions([1, 2, 0, 1]), 'EBADMSG'],
    [withOptions(calipso.with(6, 1)), 'EBADMSG'],
    [withOptions(calipso), undefined],
    [withOptions(...times(9, () => [0x1e, 0])), undefined],
  ]
  const codes = []
  const sock = deciding(net, { family: 6 }, (packet) => {
    const [bytes] = cases[codes.length]
    codes.push(thrownBy(() => packet.reinject(bytes))?.split(' ')[0])
    packet.drop()
  })
  const arrived = await net.cross(alerts(6, cases.length))
  // nfqueue refuses the last two by name on a kernel where they would have to re-enter.
  if (sock.backend === 'nfqueue' && codes.at(-1))
    for (const each of cases.slice(-2)) each[1] = 'ENOTSUP'
  t.strictSame(
    codes,
    cases.map(([, code]) => code),
  )
  sameBytes(
    t,
    arrived,
    cases.flatMap(([bytes, code]) => (code ? [] : [forwarded(bytes)])),
  )
})

test('stats() and setsockopt() come after the sends before them', async (t, net) => {
  const counts = []
  const sock = deciding(net, {}, (packet) => {
    if (!packet.held) return
    const id = idOf(packet.data)
    packet.drop()
    void sock.sendmsg(alert(4, { id }))
    if (id === 10) counts.push(sock.stats().sent)
    if (id === 20) sock.setsockopt(IPPROTO_IP, IPOPT_RECVLOCAL, 1)
  })
  await net.cross(alerts(4, BURST))
  const copies = sock.got.filter(({ held, data }) => !held && !isChatter(data))
  t.strictSame([counts, ids(copies)], [[10], ids(alerts(4, BURST)).slice(20)])
})

/** What b gets if the first 20 of a burst are sent anew or changed, and the rest fall back. */
const untilTheEnd = () =>
  alerts(4, BURST).map((packet, i) =>
    i >= 20 ? forwarded(packet) : alert(4, { id: i + 1, ttl: i % 2 ? 8 : 9 }),
  )

test('what was sent or changed before close() leaves', async (t, net) => {
  const sends = []
  const sock = deciding(net, {}, (packet) => {
    const id = idOf(packet.data)
    packet.data[8] = 9
    if (id % 2) sends.push(sock.sendmsg(packet.data))
    else packet.reinject(packet.data)
    packet.drop()
    if (id === 20) sock.close()
  })
  sameBytes(t, await net.cross(alerts(4, BURST)), untilTheEnd())
  t.equal((await Promise.all(sends)).length, 10)
  t.has(sock.stats(), { sent: 10, reinjected: 10, dropped: 10, closed: 20 })
})

for (const [scenario, status] of [
  ['changeThenExit', 3],
  ['changeThenThrow', 1],
]) {
  test(`what a process sent or changed leaves: ${scenario}`, async (t, net) => {
    const child = await startProcess(net, scenario)
    await sendWhileStopped(net, child, alerts(4, BURST))
    t.equal(await child.ended, status)
    sameBytes(t, await net.b.receive(BURST), untilTheEnd())
  })
}

test('what a worker sent or changed leaves when it is terminated', async (t, net) => {
  const worker = await startWorker(t, 'changeThenSpin')
  net.a.send(alerts(4, BURST))
  await until(() => worker.packets === 1)
  await worker.terminate()
  const arrived = await net.b.receive(BURST)
  sameBytes(
    t,
    arrived.sort((one, other) => idOf(one) - idOf(other)),
    untilTheEnd(),
  )
})
