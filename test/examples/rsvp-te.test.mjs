// examples/rsvp-te between a head on host a and a tail on host b. Starting it is the dear part, so
// each test takes several steps, with a tunnel for each.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import fc from 'fast-check'
import { Advertised } from '../../examples/rsvp-te/neighbor.mjs'
import { temporary } from '../support/files.mjs'
import { bareTest, test, testBoth } from '../support/harness.mjs'
import { A, B, C, ROUTER_A, ROUTER_B, ROUTER_C, times } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { pcap } from '../unit/captures.mjs'
import { explicit, flowspec, hopsOf, HOUR, loose, lsp, Peer } from './rsvp-peers.mjs'
import { recorded, strict, transit } from './rsvp-peers.mjs'

const FAR = { 4: '203.0.113.200', 6: '2001:db8:f::9' }
const raw = (classNum, cType = 1) => ({ classNum, cType, data: Buffer.from([1, 2, 3, 4]) })
const faultOf = ({ errorSpec }) => [errorSpec.code, errorSpec.value]
const ofTunnel = (tunnelId) => (message) => message.session.tunnelId === tunnelId

/** tshark 4.0 says these of every IPv6 LSP. */
const IPV6_LSP_COMPLAINTS = /an IPv4 address with length 16|Unknown session type/

function checkWithTshark(t, net, family, packets) {
  const file = join(temporary(t), 'sent.pcap')
  writeFileSync(file, pcap(packets))
  const text = net.router.run('tshark', ['-n', '-V', '-r', file])
  const faults = text.match(/(Malformed Packet|Expert Info|incorrect).*/g) ?? []
  t.strictSame(
    faults.filter((line) => family === 4 || !IPV6_LSP_COMPLAINTS.test(line)),
    [],
    'tshark finds no fault',
  )
  t.equal(text.match(/Message Checksum: 0x\w+ \[correct\]/g).length, packets.length)
}

async function lifeOfAnLsp(t, family, { daemon, head, tail, establish }) {
  const first = lsp(family)
  const [path, resv] = await establish(first)
  t.hasStrict(path, {
    packet: { source: A[family], destination: B[family], ttl: 63, options: [{ name: 'ra' }] },
    sendTtl: 63,
    hop: { address: ROUTER_B[family] },
    sessionAttribute: first.path.sessionAttribute,
    adspec: { fragments: [{ hopCount: 2, mtu: 1500 }] },
  })
  t.strictSame(hopsOf(path.explicitRoute), [B[family]], 'the router has left the explicit route')
  t.strictSame(hopsOf(path.recordRoute), [ROUTER_B[family], A[family]])
  t.hasStrict(resv, {
    packet: { source: ROUTER_A[family], destination: A[family] },
    hop: { address: ROUTER_A[family], handle: 77 },
    label: { label: 16 },
  })
  t.strictSame(resv.packet.options, [])
  t.strictSame(hopsOf(resv.recordRoute), [ROUTER_A[family], 16, B[family]])
  t.match(await daemon.lines(1), [`tunnel 1 LSP 1: label 16 to 500 via ${B[family]}`])

  head.send('path', first.path)
  tail.send('resv', first.resv)
  const { session, senderTemplate, hop } = first.path
  const errorSpec = { name: 'errorSpec', address: B[family], code: 25, value: 3 }
  tail.send('pathErr', { session, errorSpec, senderTemplate })
  t.hasStrict(await head.next('pathErr'), { errorSpec, senderTemplate })
  head.send('resvErr', { ...first.resvTear, hop, errorSpec })
  t.hasStrict(await tail.next('resvErr'), { errorSpec, hop: { address: ROUTER_B[family] } })
  t.strictSame([head.waiting, tail.waiting], [[], []], 'a refresh goes no further')

  const second = lsp(family, { lspId: 2 })
  const [, both] = await establish({ ...second, resv: { ...second.resv, flowspec: flowspec(5e5) } })
  t.strictSame(
    both.objects.flatMap((object) => object.rate ?? object.lspId ?? object.label ?? []),
    [5e5, 1, 16, 2, 17],
    'make before break: one Resv has the larger flowspec, and a label for each LSP',
  )
  tail.send('resvTear', first.resvTear)
  t.equal((await head.next('resvTear')).filterSpec.lspId, 1)
  t.equal((await head.next('resv')).label.label, 17)
  head.send('pathTear', first.pathTear)
  t.hasStrict(await tail.next('pathTear'), { senderTemplate, hop: { address: ROUTER_B[family] } })

  tail.send('pathTear', second.pathTear)
  head.send('resvTear', second.resvTear)
  await until(async () => (await daemon.counts(family)).socket.seen === 12)
  t.hasStrict(await daemon.counts(family), { lsps: 1, reserved: 1 }, 'no tear from the wrong side')
}

async function refusals(t, family, { head, tail }) {
  const [us, next, far] = [strict(ROUTER_A[family]), strict(B[family]), FAR[family]]
  const { path, resv } = lsp(family, { tunnelId: 2 })
  const p2mp = { name: 'session', p2mpId: 1, tunnelId: 2, extendedTunnelId: A[family] }
  for (const [name, change, fault] of [
    ['an empty explicit route', { explicitRoute: explicit() }, [24, 1]],
    ['a damaged one', { explicitRoute: raw(20) }, [24, 1]],
    [
      'an AS as the next hop',
      { explicitRoute: explicit(us, { name: 'as', asNumber: 1 }) },
      [24, 1],
    ],
    ['a strict hop that is far', { explicitRoute: explicit(us, strict(far)) }, [24, 2]],
    ['a loose hop without a route', { explicitRoute: explicit(us, loose(far)) }, [24, 3]],
    ['a route that starts elsewhere', { explicitRoute: explicit(next) }, [24, 4]],
    [
      'no route',
      { explicitRoute: explicit(us), session: { ...path.session, destination: far } },
      [24, 5],
    ],
    ['a loop', { recordRoute: recorded(A[family], ROUTER_B[family]) }, [24, 7]],
    ['an unknown class', { extra: raw(99) }, [13, 0x6301]],
    ['a class that it does not obey', { extra: raw(35) }, [13, 0x2301]],
    ['an unknown C-Type', { labelRequest: raw(19, 9) }, [14, 0x1309]],
    ['a P2MP LSP', { session: p2mp }, [14, family === 4 ? 0x10d : 0x10e]],
  ]) {
    head.sendPayload(head.message('path', { ...path, ...change }), B[family])
    t.strictSame(faultOf(await head.next('pathErr')), fault, name)
  }
  head.sendPayload(head.message('path', path), B[family], 63)
  t.strictSame(faultOf(await head.next('pathErr')), [24, 8], 'a router without RSVP before it')
  tail.send('resv', resv)
  t.strictSame(faultOf(await tail.next('resvErr')), [3, 0], 'a Resv without a Path')
  t.strictSame(tail.waiting, [], 'none of those went on')

  head.send('path', { ...path, nothing: raw(0), ignored: raw(0xbb), passed: raw(0xfb) })
  const unknown = (await tail.next('path')).objects.filter((object) => object.classNum)
  t.strictSame(unknown, [{ name: 'unknown', ...raw(0xfb) }], 'of unknown classes, 11bbbbbb goes on')
  for (const [name, change, fault] of [
    ['another sender', { filterSpec: { ...resv.filterSpec, lspId: 9 } }, [4, 0]],
    ['the wildcard style', { style: { name: 'style', style: 'WF' } }, [6, 0]],
    ['a reserved label', { label: { name: 'label', label: 7 } }, [24, 6]],
    ['no label', { label: undefined }, [24, 6]],
    ['a loop', { recordRoute: recorded(ROUTER_A[family]) }, [24, 7]],
    ['an unknown class', { extra: raw(99) }, [13, 0x6301]],
  ]) {
    tail.send('resv', { ...resv, ...change })
    t.strictSame(faultOf(await tail.next('resvErr')), fault, name)
  }
  tail.send('resv', { ...resv, passed: raw(0xfb), style: { name: 'style', style: 'FF' } })
  t.hasStrict(await head.next('resv'), { unknown: raw(0xfb), style: { style: 'FF' } })
}

async function unknownClassesGoOn(t, family, { head, tail, establish }) {
  const [first, second] = [1, 2].map((lspId) => lsp(family, { tunnelId: 4, lspId }))
  const classesOf = ({ objects }) => objects.flatMap((object) => object.classNum ?? [])
  await establish({ ...first, resv: { ...first.resv, a: raw(0xf1), b: raw(0xf2) } })
  const [, merged] = await establish({
    ...second,
    resv: { ...second.resv, b: raw(0xf2), c: raw(0xf3) },
  })
  t.strictSame(classesOf(merged), [0xf1, 0xf2, 0xf3], 'a merged Resv has each object once')
  tail.send('resvTear', { ...first.resvTear, passed: raw(0xf4), ignored: raw(0xb4) })
  t.strictSame(classesOf(await head.next('resvTear')), [0xf4], 'a ResvTear passes its own on')
  head.send('pathTear', { ...first.pathTear, passed: raw(0xf5), ignored: raw(0xb5) })
  t.strictSame(classesOf(await tail.next('pathTear')), [0xf5], 'and so does a PathTear')
}

async function whatIsNotForIt(t, family, { daemon, head, tail }) {
  const { path } = lsp(family, { tunnelId: 3 })
  const damaged = head.message('path', path)
  damaged[20] ^= 1
  head.sendPayload(damaged, B[family])
  head.sendPayload(head.message('path', { ...path, session: raw(1, 7) }), B[family])
  const session = { name: 'session', destination: B[family], protocol: 17, port: 5004 }
  head.send('path', { ...path, session })
  t.hasStrict(await tail.next('path'), { session, hop: path.hop }, 'plain RSVP passes untouched')
  t.strictSame(tail.waiting, [], 'and a damaged Path does not pass')
  t.match(await daemon.counts(family), { malformed: 2, lastError: /^class 1: length 8, should be/ })
}

testBoth('example: RSVP-TE signals, refuses and tears down', async (t, net, family) => {
  const peers = await transit(t, net, family)
  await lifeOfAnLsp(t, family, peers)
  await refusals(t, family, peers)
  await unknownClassesGoOn(t, family, peers)
  const sent = [...peers.head.packets, ...peers.tail.packets]
  await whatIsNotForIt(t, family, peers)
  await peers.finish()
  await t.resolves(peers.head.next('resvTear', ofTunnel(2)), 'at its end it tells the head')
  await t.resolves(peers.tail.next('pathTear', ofTunnel(2)), 'and the tail')
  if (!process.env.IPOPTION_GUEST) checkWithTshark(t, net, family, sent)
})

const THREE = { hosts: ['a', 'b', 'c'] }

testBoth('example: RSVP-TE follows routes and links', THREE, async (t, net, family) => {
  net.router.ip(`route add ${FAR[family]} via ${B[family]}`)
  const { daemon, head, tail, establish, finish } = await transit(t, net, family)
  const other = new Peer(net.c.wire, C[family], ROUTER_C[family])
  const far = lsp(family, { destination: FAR[family] })
  const subnet = { ...strict(A[family]), prefixLength: family === 4 ? 24 : 64 }
  far.path.explicitRoute = explicit(subnet, strict(ROUTER_B[family]), loose(FAR[family]))
  const [path] = await establish(far)
  t.strictSame(hopsOf(path.explicitRoute), [B[family], FAR[family]], 'a loose hop is led up to')

  net.router.ip(`route replace ${FAR[family]} via ${C[family]}`)
  t.strictSame(hopsOf((await other.next('path')).explicitRoute), [C[family], FAR[family]])
  await tail.next('pathTear')
  await head.next('resvTear')
  other.send('resv', lsp(family, { destination: FAR[family], next: C[family] }).resv)
  t.equal((await head.next('resv')).label.label, 16, 'the LSP has moved, and kept its label')

  await establish(lsp(family, { tunnelId: 2, destination: C[family] }))
  t.strictSame(other.waiting, [], 'an explicit route beats the routing table')
  const plain = lsp(family, { tunnelId: 3 })
  const [routed] = await establish({ ...plain, path: { ...plain.path, explicitRoute: undefined } })
  t.equal(routed.explicitRoute, undefined, 'and without one, the table decides')

  const long = { ...plain.path, explicitRoute: undefined, recordRoute: recorded() }
  while (head.message('path', long).length < 1430)
    long.recordRoute.subobjects.push(strict(A[family]))
  head.send('path', long)
  t.strictSame(faultOf(await head.next('pathErr')), [25, 1])
  t.equal((await tail.next('path')).recordRoute, undefined, 'a record too long for the link goes')

  net.c.ip('link set eth0 down')
  t.strictSame(faultOf(await head.next('pathErr', ofTunnel(1))), [24, 3], 'the next link is lost')
  await head.next('resvTear', ofTunnel(1))
  net.a.ip('link set eth0 down')
  await t.resolves(tail.next('pathTear', ofTunnel(2)), 'the previous link is lost')
  t.hasStrict(await daemon.counts(family), { lsps: 0, reserved: 0 })
  await finish()
})

test('example: RSVP-TE keeps soft state, within its bounds', async (t, net) => {
  const flags = ['--refresh', '200', '--max-lsps', '2', '--first-label', `${2 ** 20 - 1}`]
  const { daemon, head, tail, establish, finish } = await transit(t, net, 4, ...flags)
  const [first, second, third] = times(3, (i) => lsp(4, { tunnelId: i + 1 }))
  const [path] = await establish(first)
  const refresh = await tail.next('path')
  t.strictSame([refresh.objects, path.timeValues.refreshPeriod], [path.objects, 200])
  await t.resolves(head.next('resv'), 'both ways are refreshed')

  head.send('path', second.path)
  head.send('path', third.path)
  t.strictSame(faultOf(await head.next('pathErr', ofTunnel(3))), [23, 0], 'one LSP too many')
  tail.send('resv', second.resv)
  t.strictSame(faultOf(await tail.next('resvErr')), [24, 9], 'one label too many')

  const timeValues = { name: 'timeValues', refreshPeriod: 20 }
  tail.send('resv', { ...first.resv, timeValues })
  await head.next('resvTear')
  head.send('path', { ...first.path, timeValues })
  await tail.next('pathTear', ofTunnel(1))
  await t.resolves(until(() => /down .* tunnel 1 .*: the Resv timed out/.test(daemon.output)))
  tail.send('resv', second.resv)
  t.equal((await head.next('resv', ofTunnel(2))).label.label, 2 ** 20 - 1, 'its label is free')
  await finish()
})

bareTest('example: RSVP-TE spreads its refreshes over a period', {}, async (t) => {
  const neighbor = { node: { refreshPeriod: 1000 }, advertised: new Map(), enqueue() {} }
  const timers = t.capture(globalThis, 'setTimeout')
  times(1000, () => new Advertised(neighbor, ''))
  timers.restore()
  const waits = timers.args().map(([, ms]) => ms)
  const [least, most] = [Math.min(...waits), Math.max(...waits)]
  t.ok(least >= 500 && least < 600, `from ${least} ms`)
  t.ok(most > 1400 && most <= 1500, `to ${most} ms`)
})

test('example: a stalled RSVP-TE router lets no Path through as it came', async (t, net) => {
  const { daemon, head, tail } = await transit(t, net, 4, '--hold', '50')
  daemon.kill('SIGSTOP')
  head.send('path', lsp(4).path)
  await delay(500)
  daemon.kill('SIGCONT')
  await until(async () => {
    const { seen, pending } = (await daemon.counts(4)).socket
    return seen === 1 && pending === 0
  })
  await net.settle()
  const leaked = tail.waiting.filter(({ hop }) => hop.address === A[4])
  t.strictSame(leaked, [])
})

const identified = (objects, id, flags = 0) => ({
  messageId: { name: 'messageId', epoch: 9, id, flags },
  ...objects,
})

async function summariesKeepStateAlive(t, { head, tail }, lsps) {
  // Two Paths with one lifetime. The first is the older, but summaries keep it alive.
  const timeValues = { name: 'timeValues', refreshPeriod: 1500 }
  for (const i of [3, 4]) head.send('path', identified({ ...lsps[i].path, timeValues }, 300 + i))
  await until(() => {
    head.send('srefresh', [{ name: 'messageIdList', epoch: 9, ids: [303] }])
    return tail.waiting.some(({ type }) => type === 'pathTear')
  })
  t.equal((await tail.next('pathTear')).session.tunnelId, 4)
}

testBoth('example: RSVP-TE with bundles and summary refresh', async (t, net, family) => {
  const { daemon, head, tail, finish } = await transit(t, net, family, '--refresh', '400')
  head.flags = tail.flags = 1
  const lsps = times(30, (i) => lsp(family, { tunnelId: i }))
  for (const [peer, other, type] of [
    [head, tail, 'path'],
    [tail, head, 'resv'],
  ]) {
    const messages = lsps.map((messages, i) => identified(messages[type], 100 + i, Number(i === 7)))
    while (messages.length) peer.sendBundle(type, messages.splice(0, 4))
    t.hasStrict((await peer.next('ack')).objects, [{ name: 'messageIdAck', epoch: 9, id: 107 }])
    await other.next(type, ofTunnel(29))
  }
  for (const peer of [head, tail]) {
    await peer.next('srefresh', ({ messageIdList }) => messageIdList.ids.length === 30)
    t.ok(peer.packets.every((packet) => packet.length <= 1500))
  }
  t.ok(
    head.waiting.some(({ packet }) => packet.payload[1] === 12),
    'Resvs came in bundles',
  )

  const { messageId } = await head.next('resv', ofTunnel(5))
  for (const peer of [head, tail]) peer.waiting.length = 0
  await head.next('srefresh')
  await tail.next('srefresh')
  t.notOk(
    [...head.waiting, ...tail.waiting].some(({ session }) => session),
    'only summaries now',
  )
  head.send('ack', [{ ...messageId, name: 'messageIdNack' }])
  t.equal((await head.next('resv')).session.tunnelId, 5, 'a NACK brings the whole message')

  head.send('srefresh', [{ name: 'messageIdList', epoch: 9, ids: [100, 99, 129] }])
  t.strictSame((await head.next('ack')).objects, [
    { name: 'messageIdNack', flags: 0, epoch: 9, id: 99 },
  ])
  head.send('srefresh', [{ name: 'messageIdList', epoch: 10, ids: [100] }])
  t.hasStrict((await head.next('ack')).messageIdNack, { epoch: 10 }, 'a restart is noticed')
  head.send('pathTear', identified(lsps[1].pathTear, 50))
  head.send('pathTear', identified(lsps[2].pathTear, 200))
  t.equal((await tail.next('pathTear')).session.tunnelId, 2, 'an overtaken message is ignored')

  if (family === 4) await summariesKeepStateAlive(t, { head, tail }, lsps)

  tail.flags = 0
  tail.send('resv', lsps[0].resv)
  const plain = await tail.next('path', ofTunnel(29))
  t.equal(plain.messageId, undefined, 'a neighbor that no longer can gets plain messages')
  t.equal(plain.packet.destination, B[family])
  t.hasStrict(await daemon.counts(family), { malformed: 0, refused: 0, unsent: 0 })
  await finish()
})

test('example: RSVP-TE outlives damaged messages', async (t, net) => {
  const { daemon, head, tail, establish, finish } = await transit(t, net, 4, '--quiet')
  const messages = lsp(4)
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 })
  const type = fc.constantFrom('path', 'resv', 'path', 'resv', 'pathTear', 'resvTear')
  const cases = fc.sample(fc.tuple(type, damage), { seed: 3209, numRuns: 600 })
  for (const [i, [type, bytes]] of cases.entries()) {
    const peer = type.startsWith('path') ? head : tail
    const payload = peer.message(type, messages[type])
    for (const [at, byte] of bytes) payload[at % payload.length] = byte
    peer.sendPayload(payload.fill(0, 2, 4))
    if (i % 100 === 99) await until(async () => (await daemon.counts(4)).socket.copied > i)
  }
  t.ok((await daemon.counts(4)).malformed > 0)
  await net.settle()
  for (const host of net.hosts) host.take()
  const [path] = await establish(lsp(4, { tunnelId: 1000 }))
  t.equal(path.timeValues.refreshPeriod, HOUR)
  await finish()
})
