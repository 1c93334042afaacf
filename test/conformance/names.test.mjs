// Interfaces by name: a socket's, a packet's and a send's.
import { IPOPT_RECVRSVP, IPPROTO_IP } from '../../dist/index.js'
import { holding, open, passing, taken, test, testBoth } from '../support/harness.mjs'
import { addLink } from '../support/links.mjs'
import { B, C, alert, ids } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { warnings } from './warnings.mjs'

/** Sends until the socket has one: only the module follows a name at once. */
async function heardOn(sock, wire, packet) {
  sock.got.length = 0
  await until(() => wire.send(packet) ?? sock.got.length, 'a packet from the new link')
  return sock.got[0]
}

testBoth('a socket follows its name to a new link', async (t, net, family) => {
  const raised = warnings(t, 'IPOPTION_LINK_GONE')
  await addLink(net, 'dial0')
  const sock = passing(net, { family, interface: 'dial0' })
  for (let round = 0; round < 2; round++) {
    net.router.ip('link delete dial0')
    sock.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 1 - round)
    await net.cross(alert(family, { id: 99 }))
    t.notOk(ids(sock.got).includes(99), 'meanwhile it takes nothing from other links')
    const packet = await heardOn(sock, await addLink(net, 'dial0'), alert(family))
    t.strictSame([packet.interface, packet.ifindex], ['dial0', net.router.ifindex('dial0')])
    await net.settle()
  }
  t.strictSame(raised, [])
})

test('a socket stays with a renamed link until another gets the name', async (t, net) => {
  const old = await addLink(net, 'dial0')
  const sock = passing(net, { interface: 'dial0' })
  net.router.ip('link set dial0 down\nlink set dial0 name old0\nlink set old0 up')
  await net.ipv6Ready(['old0'])
  t.equal((await heardOn(sock, old, alert(4))).interface, 'old0')

  const wire = await addLink(net, 'dial1')
  net.router.ip('link set dial1 down\nlink set dial1 name dial0\nlink set dial0 up')
  await net.ipv6Ready(['dial0'])
  await net.settle()
  t.equal((await heardOn(sock, wire, alert(4))).interface, 'dial0')
  old.send(alert(4, { id: 99 }))
  await until(() => ids(net.b.take()).includes(99))
  t.notOk(ids(sock.got).includes(99))
})

test('members of a group may give their link by name or by index', async (t, net) => {
  const links = ['to-a', net.a.ifindexAtRouter]
  const members = [links, links.toReversed()].flatMap((order, group) =>
    order.map((link) => passing(net, { interface: link, group })),
  )
  t.throws(() => open(net, { interface: 'to-b', group: 0 }), { code: 'EBUSY' })
  await net.cross(alert(4))
  t.equal(members.flatMap(({ got }) => got).length, 2, 'each group has it once')
})

/** Makes dial0, with the alternative name "uplink". The back ends leave such a name to the library. */
async function addUplink(net) {
  const wire = await addLink(net, 'dial0')
  net.router.ip('link property add dev dial0 altname uplink')
  return wire
}

test('an alternative name is followed as well', async (t, net) => {
  await addUplink(net)
  const sock = passing(net, { interface: 'uplink' })
  net.router.ip('link delete dial0')
  t.equal((await heardOn(sock, await addUplink(net), alert(4))).interface, 'dial0')
})

test('a group that cannot follow its name says so', async (t, net) => {
  const raised = warnings(t, 'IPOPTION_LINK_GONE')
  await addUplink(net)
  for (let i = 0; i < 2; i++) open(net, { interface: 'uplink', group: 'pool' })
  net.router.ip('link delete dial0')
  await addUplink(net)
  await until(() => raised.length === 2)
  t.match(raised[0], /"uplink" is a new link.*own name/)
})

test('a socket bound by index warns when its link goes', async (t, net) => {
  const raised = warnings(t, 'IPOPTION_LINK_GONE')
  await addLink(net, 'dial0')
  const ifindex = net.router.ifindex('dial0')
  open(net, { interface: net.a.ifindexAtRouter })
  open(net, { interface: ifindex })
  net.router.ip('link delete dial0')
  await until(() => raised.length)
  t.match(raised, { length: 1, 0: new RegExp(`interface ${ifindex} .*name`) })
})

test('packet.interface is the name that the link has, if any', async (t, net) => {
  const wire = await addLink(net, 'dial0')
  const sock = holding(net, { mode: 'copy' })
  await net.cross(alert(4))
  wire.send(alert(4))
  const packets = await taken(sock, 2)
  const names = () => packets.map((packet) => packet.interface)
  t.strictSame(names(), ['to-a', 'dial0'])
  net.router.ip('link delete dial0')
  t.strictSame(names(), ['to-a', undefined])
  sock.close()
  t.strictSame(names(), ['to-a', undefined], 'also after close()')
})

testBoth('sendmsg takes a name or an index', { hosts: ['a', 'b', 'c'] }, async (t, net, family) => {
  const sock = open(net, { family })
  net.router.ip(`route add default via ${C[family]}`, family)
  for (const [id, link] of ['to-b', 'to-c', net.c.ifindexAtRouter].entries()) {
    await sock.sendmsg(alert(family, { id: id + 1, destination: B[family] }), { interface: link })
  }
  t.strictSame([ids(await net.arrivals()), ids(net.c.take())], [[1], [2, 3]])
})

test('sendmsg finds the link that has the name now', async (t, net) => {
  const sock = open(net)
  const send = (id) =>
    sock.sendmsg(alert(4, { id, destination: '224.0.0.1' }), { interface: 'dial0' })
  for (const id of [1, 2]) {
    await t.rejects(send(9), { code: 'ENODEV', message: /"dial0"/ })
    const wire = await addLink(net, 'dial0')
    await send(id)
    t.strictSame(ids(await wire.receive(1)), [id])
    net.router.ip('link delete dial0')
  }
})
