// The thread that the back end runs beside the reader.
import { readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { cannotChangeUser } from '../ipodump/programs.mjs'
import { counted, test } from '../support/harness.mjs'
import { alert, alerts, ids } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { CAP_NET_ADMIN, open, passing, rests, start, statusOf, tables } from './support.mjs'

const workers = () =>
  readdirSync('/proc/self/task').filter((id) => statusOf(id).startsWith('Name:\tpf-ipoption'))

test('a process that changes its user goes on, with one capability in one thread', async (t, net) => {
  if (cannotChangeUser) return t.pass('changing user', { skip: cannotChangeUser })
  net.router.sysctl({ 'ipv4/neigh/to-b/retrans_time_ms': 3_600_000 })
  const program = fileURLToPath(new URL('nobody.mjs', import.meta.url))
  const child = net.router.spawn(process.execPath, [program])
  await child.lines(1)
  net.a.send(alerts(4, 2))
  t.strictSame(ids(await net.b.receive(1)), [1])
  net.a.send(alert(4, { id: 3 }))
  t.equal(await child.ended, 0, child.errors)
  t.strictSame(ids(await net.b.receive(2)), [3, 3], 'sent, and let go on close')
  t.equal(child.output, `open\n[${CAP_NET_ADMIN}]\n`)
  t.strictSame(tables(net), [])
})

test('holdMs is kept while JavaScript is blocked', async (t, net) => {
  await start(net, 'spin', { holdMs: 30 })
  net.a.send(alert(4, { id: 1 }))
  t.strictSame(ids(await net.b.receive(1)), [1])
  net.a.send(alert(4, { id: 2 }))
  t.strictSame(ids(await net.b.receive(1)), [2], 'for a packet that it never read, too')
})

test('an idle socket does not wake', async (t, net) => {
  const sock = passing(net, { holdMs: 1000 })
  await net.cross(alerts(4, 100))
  counted(t, sock, { reinjected: 100 })
  t.ok(await rests(workers()[0]))
})

test('closing leaves no thread or descriptor', async (t, net) => {
  const descriptors = () => readdirSync('/proc/self/fd').length
  const before = descriptors()
  const socks = [{}, { group: 'pool' }, { group: 'pool' }].map((options) => open(net, options))
  t.equal(workers().length, 3)
  for (const sock of socks) sock.close()
  await until(() => descriptors() <= before && workers().length === 0)
})
