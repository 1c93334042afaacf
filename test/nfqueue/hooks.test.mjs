// Adding a hook moves the packets that wait in a queue, and removing one drops them. No socket may
// feel that of another.
import { counted, sum, taken, test, testBoth } from '../support/harness.mjs'
import { alert, alerts, ids, times, udp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { holding, open, passing, queues, start, stop, tables } from './support.mjs'

async function reinjectAll(net, sock, count) {
  for (const packet of await taken(sock, count)) packet.reinject()
  await net.settle()
  return ids(await net.arrivals())
}

testBoth('held packets are seen once though sockets open meanwhile', async (t, net, family) => {
  const copies = passing(net, { family, mode: 'copy' })
  const oldest = holding(net, { family })
  const middle = passing(net, { family })
  await net.cross(alerts(family, 3))
  times(2, () => passing(net, { family }))
  times(3, () => passing(net, { family, mode: 'copy' }))
  t.strictSame(await reinjectAll(net, oldest, 3), [1, 2, 3])
  counted(t, oldest, { reinjected: 3 })
  counted(t, middle, { reinjected: 3 })
  counted(t, copies, { copied: 3 })
})

test('or a firewall adds a chain, even if they were changed', async (t, net) => {
  const sock = holding(net)
  await net.cross(alerts(4, 2))
  net.router.nft('table ip firewall { chain early { type filter hook prerouting priority 0; }; }')
  sock.got.pop().reinject(alert(4, { id: 9 }))
  t.strictSame(await reinjectAll(net, sock, 1), [9, 1])
  counted(t, sock, { reinjected: 2 })
})

test('held packets outlast sockets that come and go, whose hooks are used again', async (t, net) => {
  const daemon = holding(net)
  await net.cross(alerts(4, 3))
  for (let round = 0; round < 3; round++) {
    const visitors = [{}, {}, { mode: 'copy' }, { family: 6, recvLocal: true }]
    for (const sock of visitors.map((options) => open(net, options))) sock.close()
  }
  t.equal(tables(net).length, 5)

  const child = await start(net, 'close', { types: ['rr'] })
  await net.cross(alert(4, { id: 4, options: [Buffer.of(7, 3, 4)] }))
  t.equal(await child.ended, 0, 'in another process too')
  t.strictSame((await reinjectAll(net, daemon, 4)).sort(), [1, 2, 3, 4])
  daemon.close()
  t.strictSame(tables(net), [], 'the last socket takes every table with it')
})

test('a hook that is used again keeps the order of turns', async (t, net) => {
  const order = []
  const join = (name) => passing(net).on('packet', () => order.push(name))
  const [first, , third] = ['first', 'second', 'third'].map(join)
  first.close()
  third.close()
  times(2, (i) => join(`new ${i}`))
  await net.cross(alert(4))
  t.strictSame(order, ['new 1', 'new 0', 'second'])
})

test('a stopped process loses nothing to others, and does not hold them up', async (t, net) => {
  const child = await start(net, 'pass', {})
  await stop(child)
  await net.cross(alerts(4, 3))
  times(2, () => open(net).close())
  child.kill('SIGCONT')
  t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  await until(() => child.packets >= 3)
  t.equal(child.packets, 3)
})

test('all but a few idle tables go once the queues are quiet', async (t, net) => {
  const daemon = passing(net)
  for (const sock of times(11, () => open(net))) sock.close()
  await until(() => tables(net).length === 9, 'eight idle tables to be left')
  await net.cross(alert(4))
  counted(t, daemon, { reinjected: 1 })
})

test("a group carries on when its founder is killed, and takes that one's flows", async (t, net) => {
  const flows = times(40, (id) => alert(4, { id, payload: udp([], { from: 1000 + id }) }))
  const founder = await start(net, 'pass', { group: 'pool' })
  const members = times(2, () => holding(net, { group: 'pool' }))
  const got = () => sum(members.map((sock) => sock.got.length))
  net.a.send(flows)
  await until(() => founder.packets + got() === flows.length)
  const held = got()
  await net.b.receive(founder.packets)

  founder.kill('SIGKILL')
  await until(() => queues(net).length === 2)
  await net.cross(flows)
  t.equal(got(), held + flows.length)
  for (const sock of members) sock.close()
  await net.settle()
  t.equal(net.b.take().length, held + flows.length, 'and what the others held is still there')
  t.strictSame(tables(net), [])
})
