// The types igmp and mld: a copy of every membership message that arrives on a link.
import { counted, dropping, open, sameBytes, test, testBoth } from '../support/harness.mjs'
import { STACKED_LINKS, addLink } from '../support/links.mjs'
import { LEAVE, QUERY, RECORDS, groupMember, multicastDaemon } from '../support/multicast.mjs'
import { REPORT, membership } from '../support/multicast.mjs'
import { A, B, GROUP, ROUTER_A, address, alert, bytes } from '../support/packets.mjs'
import { echo, forwarded, ids, ip, parse } from '../support/packets.mjs'
import { times, udp } from '../support/packets.mjs'
import { SOL_IP, SOL_IPV6, ints, setOption } from '../support/syscall.mjs'
import { until } from '../support/wait.mjs'

const TYPE = { 4: 'igmp', 6: 'mld' }
const ALL_NODES = { 4: '224.0.0.1', 6: 'ff02::1' }
const ALL_ROUTERS = { 4: '224.0.0.2', 6: 'ff02::2' }
const ALL_QUERIERS = { 4: '224.0.0.22', 6: 'ff02::16' }

const hearing = (net, family, options) => dropping(net, { types: [TYPE[family]], ...options })

const typeOf = (packet) => parse(packet.data ?? packet).body[0]
const aboutGroup = (family) => (packet) =>
  parse(packet.data ?? packet).body.includes(address(GROUP[family]))

const report = (family, fields) => membership(family, REPORT[family], fields)

const everyKind = (family) => [
  membership(family, QUERY[family], { destination: ALL_NODES[family] }),
  membership(family, QUERY[family], { destination: ROUTER_A[family] }),
  report(family),
  report(family, { options: [] }),
  report(family, { source: family === 4 ? '0.0.0.0' : '::' }),
  membership(family, LEAVE[family], { destination: ALL_ROUTERS[family] }),
  membership(family, RECORDS[family], { destination: ALL_QUERIERS[family] }),
  membership(family, RECORDS[family], { destination: ALL_QUERIERS[family], options: [] }),
  ...(family === 4 ? [membership(4, 0x12, { options: [] })] : []),
]

/** How many ask the router's link to take all multicast. */
const allMulticast = (net, link) =>
  JSON.parse(net.router.run('ip', ['-d', '-j', 'link', 'show', link]))[0].allmulti

for (const [name, prepare] of Object.entries({
  'on a router': () => {},
  'on a host': (net) => net.router.sysctl({ 'ipv4/ip_forward': 0, 'ipv6/conf/all/forwarding': 0 }),
  'for a group that the node has joined': (net, family) =>
    groupMember(net.router, family, net.a.ifindexAtRouter),
})) {
  testBoth(`membership messages are copied once, ${name}`, async (t, net, family) => {
    prepare(net, family)
    const sockets = [{}, { mode: 'copy' }, { types: [TYPE[family], 'ra'], recvLocal: true }].map(
      (options) => hearing(net, family, options),
    )
    const sent = everyKind(family)
    t.strictSame(await net.cross(sent), [])
    const sources = sent.map((packet) => parse(packet).source)
    const fromA = ({ data, direction }) =>
      direction === 'in' && sources.some((source) => source.equals(parse(data).source))
    sameBytes(t, sockets[0].got, sent)
    sameBytes(t, sockets[1].got, sent, 'in copy mode')
    sameBytes(t, sockets[2].got.filter(fromA), sent, 'and with recvLocal')
    for (const { direction, held, family: found, interface: link } of sockets[0].got) {
      t.strictSame([direction, held, found, link], ['in', false, family, 'to-a'])
    }
    counted(t, sockets[0], { copied: sent.length })
  })
}

testBoth('a membership socket gets nothing else', async (t, net, family) => {
  const sock = hearing(net, family)
  const others = [
    alert(family),
    alert(family, { destination: ALL_NODES[family], payload: udp() }),
    ip(family, { destination: ROUTER_A[family], payload: echo(family) }),
    report(family === 4 ? 6 : 4),
  ]
  sameBytes(t, await net.cross(others), [forwarded(others[0])])
  counted(t, sock, {})
})

testBoth('membership goes together with other types', async (t, net, family) => {
  const sock = hearing(net, family, { types: [TYPE[family], 'rsvp'] })
  t.strictSame(await net.cross([report(family), alert(family, { id: 2 })]), [])
  t.strictSame(sock.got.map(({ direction }) => direction).sort(), ['in', 'transit'])
})

testBoth('a membership message for another node is copied, and goes on', async (t, net, family) => {
  const sock = hearing(net, family)
  const sent = report(family, { source: A[family], destination: B[family], ttl: 9, options: [] })
  net.a.send(sent)
  await net.settle()
  sameBytes(t, net.b.take({ chatter: true }).filter(aboutGroup(family)), [forwarded(sent)])
  sameBytes(t, sock.got, [sent])
})

testBoth("the node's own membership messages need recvLocal", async (t, net, family) => {
  const [sock, local] = [hearing(net, family), hearing(net, family, { recvLocal: true })]
  const query = membership(family, QUERY[family], { destination: ALL_NODES[family] })
  await sock.sendmsg(query, { interface: 'to-a' })
  groupMember(net.router, family, net.b.ifindexAtRouter)
  const sentOn = (link) =>
    local.got.filter(aboutGroup(family)).some((p) => p.direction === 'out' && p.interface === link)
  await until(() => sentOn('to-a') && sentOn('to-b'))
  await net.settle()
  sameBytes(t, net.a.take({ chatter: true }).filter(aboutGroup(family)), [query])
  counted(t, sock, {})
})

testBoth('the node still answers a query', async (t, net, family) => {
  const sock = hearing(net, family, { fallback: 'drop' })
  groupMember(net.router, family, net.a.ifindexAtRouter)
  net.a.send(membership(family, QUERY[family]))
  // Only the query makes it report in the older version.
  await until(() => net.a.take({ chatter: true }).some((p) => typeOf(p) === REPORT[family]))
  await net.settle()
  t.strictSame(sock.got.map(typeOf), [QUERY[family]])
})

testBoth(
  'a multicast routing daemon still gets its reports',
  { needs: 'multicast routing' },
  async (t, net, family) => {
    const daemon = multicastDaemon(net, family)
    const sock = hearing(net, family)
    const sent = report(family)
    await net.cross(sent)
    sameBytes(t, daemon.messages().filter(aboutGroup(family)), [
      family === 4 ? sent : parse(sent).body,
    ])
    sameBytes(t, sock.got, [sent])
  },
)

for (const [family, version, joins, leaves] of [
  [4, 1, 0x12],
  [4, 2, REPORT[4], LEAVE[4]],
  [4, 3, RECORDS[4], RECORDS[4]],
  [6, 1, REPORT[6], LEAVE[6]],
  [6, 2, RECORDS[6], RECORDS[6]],
]) {
  test(`a Linux host is heard in ${TYPE[family].toUpperCase()}v${version}`, async (t, net) => {
    net.a.sysctl({ [`ipv${family}/conf/eth0/force_${TYPE[family]}_version`]: version })
    net.a.configure()
    const sock = hearing(net, family)
    const heard = (which) => until(() => sock.got.splice(0).filter(aboutGroup(family)).find(which))
    const ifindex = net.a.ifindex('eth0')
    const fd = groupMember(net.a, family, ifindex)
    t.equal(typeOf(await heard(() => true)), joins)
    if (!leaves) return

    const group = address(GROUP[family])
    if (family === 4) setOption(fd, SOL_IP, 36, bytes(group, ints(0, ifindex)))
    else setOption(fd, SOL_IPV6, 21, bytes(group, ints(ifindex)))
    const CHANGE_TO_INCLUDE = 3
    const leaving = ({ data }) =>
      leaves === joins ? parse(data).body[8] === CHANGE_TO_INCLUDE : typeOf(data) !== joins
    t.equal(typeOf(await heard(leaving)), leaves)
  })
}

testBoth('membership comes after the PREROUTING rules', async (t, net, family) => {
  const sock = hearing(net, family)
  net.filter('prerouting', 'iifname to-a drop', 10000)
  net.b.send(report(family, { id: 2 }))
  await net.cross(report(family))
  t.strictSame(ids(sock.got), [2])
})

testBoth('the filters and limits apply to membership', async (t, net, family) => {
  const sockets = [{ interface: 'to-b' }, { alertValues: [0] }, { group: 1 }, { group: 1 }].map(
    (options) => hearing(net, family, options),
  )
  const limited = hearing(net, family, { rateLimit: { packetsPerSecond: 1, burst: 2 } })
  net.b.send(report(family, { id: 50, options: [] }))
  await net.cross(times(40, (id) => report(family, { id })))
  const [bound, alerted, ...members] = sockets.map(({ got }) => ids(got))
  t.strictSame([bound, alerted.length, members.flat().length], [[50], 40, 41])
  const copied = limited.got.length
  t.ok(copied >= 2 && copied < 41)
  counted(t, limited, { copied, rateLimited: 41 - copied })
})

testBoth("a socket's links take all multicast while it is open", async (t, net, family) => {
  const asked = (...links) => links.map((link) => allMulticast(net, link) > 0)
  const reach = (links, wanted) => t.resolves(until(() => `${asked(...links)}` === `${wanted}`))
  const bound = hearing(net, family, { interface: 'to-b' })
  t.strictSame(asked('to-a', 'to-b'), [false, true])
  const sock = hearing(net, family)
  t.strictSame(asked('to-a', 'to-b'), [true, true])

  const wire = await addLink(net, 'dial0')
  await reach(['dial0'], [true])
  wire.send(report(family))
  await until(() => sock.got.some((packet) => packet.interface === 'dial0'))

  sock.close()
  await reach(['to-a', 'to-b', 'dial0'], [false, true, false])
  bound.close()
  await reach(['to-b'], [false])
})

testBoth('all multicast follows the name of a link', async (t, net, family) => {
  await addLink(net, 'dial0')
  const sock = hearing(net, family, { interface: 'dial0' })
  net.router.ip('link delete dial0')
  const wire = await addLink(net, 'dial0')
  await until(() => allMulticast(net, 'dial0') > 0)
  await until(() => wire.send(report(family)) ?? sock.got.length)
  t.strictSame([sock.got[0].interface, allMulticast(net, 'to-a')], ['dial0', 0])
})

for (const [name, { needs, setup, link, ingress }] of Object.entries(STACKED_LINKS)) {
  testBoth(`membership on ${name}`, { needs }, async (t, net, family) => {
    await setup(net)
    const sockets = [hearing(net, family), hearing(net, family, { interface: ingress })]
    const sent = everyKind(family)
    await net.cross(sent, link)
    for (const sock of sockets) {
      const got = sock.got.filter(aboutGroup(family))
      sameBytes(t, got, sent)
      t.strictSame([...new Set(got.map((packet) => packet.interface))], [ingress])
    }
  })
}

test('the family follows from the type, and must not contradict it', async (t, net) => {
  t.throws(() => open(net, { types: ['igmp'], family: 6 }), /family 6.*igmp/)
  t.throws(() => open(net, { types: ['mld'], family: 4 }), /mld/)
  t.throws(() => open(net, { types: ['igmp', 'mld'] }), /igmp/)
  await t.rejects(hearing(net, 6).sendmsg(alert(4)), /IPv6 packet/)
})
