// The sockets of a group share the load by flow.
import {
  counted,
  deciding,
  holding,
  open,
  passing,
  sum,
  test,
  testBoth,
} from '../support/harness.mjs'
import { addLink } from '../support/links.mjs'
import { alert, fragment, idOf, ids, pattern, rsvp, times, udp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { startWorker } from './children.mjs'

const FLOWS = 64

/** `rounds` packets of each flow. Packet n belongs to flow n % FLOWS. */
const flows = (family, rounds, first = 0) =>
  times(FLOWS * rounds, (n) =>
    alert(family, { id: first + n, payload: udp([], { from: 4000 + (n % FLOWS) }) }),
  )

const flowsOf = (sock) => new Set(ids(sock.got).map((id) => id % FLOWS))
const ascending = (numbers) => numbers.toSorted((one, other) => one - other)

function inOrderWithinFlows(packets) {
  const last = []
  return ids(packets).every((id) => !(last[id % FLOWS] >= id) && (last[id % FLOWS] = id) >= 0)
}

testBoth('each flow goes to one member, in order', async (t, net, family) => {
  const members = times(3, () => passing(net, { family, group: 'pool' }))
  const sent = flows(family, 4)
  const arrived = await net.cross(sent)
  t.strictSame(ascending(members.flatMap(({ got }) => ids(got))), ids(sent), 'each packet to one')
  t.equal(sum(members.map((sock) => flowsOf(sock).size)), FLOWS, 'no flow is split')
  t.ok(
    members.every(({ got }) => got.length > 0),
    'each member has work',
  )
  t.strictSame(ascending(ids(arrived)), ids(sent))
  t.ok(inOrderWithinFlows(arrived))
})

test('flows without ports are told apart by address', async (t, net) => {
  const members = times(2, () => passing(net, { group: 7 }))
  await net.cross(times(FLOWS, (id) => alert(4, { id, source: `192.0.2.${100 + id}` })))
  t.ok(members.every(({ got }) => got.length > 0))
  t.equal(sum(members.map(({ got }) => got.length)), FLOWS)
})

test('the fragments of a datagram go to one member', async (t, net) => {
  const members = times(4, () => passing(net, { group: 'pool' }))
  const datagram = (id) =>
    alert(4, { id, source: `192.0.2.${100 + id}`, payload: udp(pattern(64)) })
  await net.cross(times(16, (id) => fragment(datagram(id), 24)).flat())
  t.equal(sum(members.map((sock) => flowsOf(sock).size)), 16)
})

test('a group of rsvp sockets gets a reassembled message once', async (t, net) => {
  const members = times(3, () => passing(net, { group: 'pool', types: ['rsvp'] }))
  const whole = alert(4, { payload: rsvp(pattern(3000)) })
  await net.cross(fragment(whole, 1200))
  t.strictSame(
    members.flatMap(({ got }) => got.map(({ data }) => data.length)),
    [whole.length],
  )
})

test('a member that leaves loses nothing', async (t, net) => {
  const stayers = times(2, () => passing(net, { group: 'pool', fallback: 'drop' }))
  const leaver = holding(net, { group: 'pool', fallback: 'drop' })
  const arrived = await net.cross(flows(4, 2))
  leaver.pause()
  arrived.push(...(await net.cross(flows(4, 2, 2 * FLOWS))))
  const before = stayers.map(flowsOf)
  const left = leaver.stats().pending
  t.ok(left > leaver.got.length && leaver.got.length > 0, 'it has read and unread packets')

  leaver.close()
  arrived.push(...(await net.cross(flows(4, 2, 4 * FLOWS))))
  t.strictSame(
    ascending(ids(arrived)),
    times(6 * FLOWS, (id) => id),
    'each packet arrives once',
  )
  t.ok(inOrderWithinFlows(arrived), 'in order within its flow')
  t.equal(
    sum(stayers.map(({ got }) => got.length)),
    6 * FLOWS,
    'after a verdict from another member',
  )
  t.equal(sum(stayers.map((sock) => flowsOf(sock).size)), FLOWS)
  t.ok(
    stayers.every((sock, i) => [...before[i]].every((flow) => flowsOf(sock).has(flow))),
    'only its own flows move',
  )
  counted(t, leaver, { handedOver: left })
})

test('the last member to leave applies the fallback', async (t, net) => {
  const members = times(2, () => holding(net, { group: 'pool' }))
  await net.cross(flows(4, 1))
  for (const sock of members) sock.close()
  t.strictSame(
    ascending(ids(await net.arrivals())),
    times(FLOWS, (id) => id),
  )
  const again = passing(net, { group: 'pool', types: ['ra'] })
  await net.cross(alert(4))
  t.equal(again.got.length, 1, 'and the name is free again')
})

test('a group takes one turn among other sockets and groups', async (t, net) => {
  const turnsOf = times(FLOWS, () => [])
  for (const group of ['one', undefined, 'two', 'one', 'two']) {
    deciding(net, { group }, (packet) => {
      turnsOf[idOf(packet.data)].push(group ?? 'single')
      packet.reinject()
    })
  }
  t.equal((await net.cross(flows(4, 1))).length, FLOWS)
  t.strictSame(turnsOf[0].toSorted(), ['one', 'single', 'two'])
  t.ok(
    turnsOf.every((list) => list.join() === turnsOf[0].join()),
    'in the same order for every flow',
  )
})

test('a group in copy mode shares the copies', async (t, net) => {
  const members = times(2, () => holding(net, { group: 'pool', mode: 'copy' }))
  t.equal((await net.cross(flows(4, 1))).length, FLOWS)
  t.strictSame(
    ascending(members.flatMap(({ got }) => ids(got))),
    times(FLOWS, (id) => id),
  )
})

test('members must want the same packets', async (t, net) => {
  const first = passing(net, { group: 'pool', types: ['ra'] })
  t.throws(() => open(net, { group: 'pool', types: ['rr'] }), { code: 'EBUSY', message: /group/ })
  await net.cross(alert(4))
  counted(t, first, { reinjected: 1 })
})

test('members may be in other threads', async (t, net) => {
  const here = passing(net, { group: 'pool' })
  const worker = await startWorker(t, 'pass', { group: 'pool' })
  net.a.send(flows(4, 2))
  const arrived = await net.b.receive(2 * FLOWS)
  t.strictSame(
    ascending(ids(arrived)),
    times(2 * FLOWS, (id) => id),
  )
  t.ok(here.got.length > 0 && here.got.length < 2 * FLOWS)
  await until(() => worker.packets + here.got.length === 2 * FLOWS)
})

test("a group follows its link's name together", async (t, net) => {
  await addLink(net, 'dial0')
  const join = () => passing(net, { interface: 'dial0', group: 'pool' })
  const members = [join(), join()]
  net.router.ip('link delete dial0')
  const wire = await addLink(net, 'dial0')
  members.push(join())
  let flow = 0
  await t.resolves(
    until(() => {
      wire.send(alert(4, { source: `192.0.2.${10 + (flow++ % 200)}` }))
      return members.every(({ got }) => got.length)
    }),
  )
})
