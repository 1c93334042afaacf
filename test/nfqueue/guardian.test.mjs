// The process that the sockets of a namespace share.
import { execFileSync } from 'node:child_process'
import { readdirSync, readlinkSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { finalStats, sendWhileStopped, startWorker } from '../conformance/children.mjs'
import { cannotChangeUser } from '../ipodump/programs.mjs'
import { foreignQueue } from '../support/foreign-queue.mjs'
import { sum, taken, test, testBoth } from '../support/harness.mjs'
import { ROUTER_A, alert, alerts, ids, ip, times, udp } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { until } from '../support/wait.mjs'
import { guardians, holding, open, passing, start, stop, tables } from './support.mjs'
import { CAP_NET_ADMIN, preloading, rests, statusOf } from './support.mjs'

const FLOWS = times(64, (i) => alert(4, { id: i + 1, payload: udp([], { from: 1000 + i }) }))

const gone = (net) => until(() => guardians(net).length === 0, 'the guardian to go')
const only = (net) => until(() => guardians(net).length === 1 && guardians(net)[0], 'one guardian')

/** Resolves once a new one has that many threads: its own, and one for each socket. */
async function replace(net, threads, signal = 'SIGKILL') {
  const old = await only(net)
  process.kill(old, signal)
  await until(() => !guardians(net).includes(old))
  await serving(net, threads)
}

const serving = (net, threads) =>
  until(() => guardians(net).some((pid) => statusOf(pid).includes(`Threads:\t${threads}\n`)))

test('there is one, which has nothing of the program and goes with the last socket', async (t, net) => {
  const child = await start(net, 'hold')
  const sock = open(net, { family: 6, mode: 'copy' })
  const pid = await only(net)
  const files = readdirSync(`/proc/${pid}/fd`).map((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`))
  t.strictSame(files.slice(0, 2), ['/dev/null', '/dev/null'])
  t.strictSame(
    files.filter((file) => !/^(socket|anon_inode):|^\/(dev|proc)\//.test(file)),
    [],
  )
  t.equal(readlinkSync(`/proc/${pid}/cwd`), '/')
  const status = statusOf(pid)
  const sets = [...status.matchAll(/Cap(?:Inh|Prm|Eff|Bnd|Amb):\t(\w+)/g)].map(([, set]) =>
    parseInt(set, 16),
  )
  t.strictSame(sets, [0, CAP_NET_ADMIN, CAP_NET_ADMIN, 0, 0])
  t.match(status, /Uid:\t65533\t/, 'it is not root', { skip: cannotChangeUser })

  t.equal(await child.stop('SIGKILL'), 'SIGKILL', "the program's pipes close")
  t.strictSame(guardians(net), [pid])
  sock.close()
  await gone(net)
})

test('it does not wake while there is no traffic', async (t, net) => {
  passing(net, { holdMs: 100 })
  await net.cross(alerts(4, 10))
  const pid = await only(net)
  t.ok(await rests(pid))
})

for (const signal of ['SIGKILL', 'SIGTERM']) {
  test(`sockets go on and replace one that ${signal} ends`, async (t, net) => {
    const foreign = foreignQueue(net, 'FORWARD')
    await net.cross(ip(4, { id: 99 }))
    const members = times(2, () => holding(net, { group: 'pool' }))
    const child = await start(net, 'hold')
    net.a.send(FLOWS)
    await until(() => child.packets === 64)
    const before = tables(net)
    await replace(net, 4, signal)
    t.strictSame(tables(net), before)

    child.kill('SIGKILL')
    await until(() => sum(members.map(({ got }) => got.length)) === 64)
    for (const sock of members) for (const packet of sock.got) packet.reinject()
    await net.settle()
    t.equal(foreign.release(), 65)
    t.equal((await net.b.receive(65)).length, 65)
  })
}

test('SIGTERM to it and to the program, as a service manager sends, loses nothing', async (t, net) => {
  const child = await start(net, 'hold')
  net.a.send(FLOWS)
  await until(() => child.packets === 64)
  process.kill(await only(net), 'SIGTERM')
  child.kill('SIGTERM')
  t.strictSame(ids(await net.b.receive(64)), ids(FLOWS))
  await gone(net)
})

test('a socket that was stopped meanwhile keeps its turn', async (t, net) => {
  const child = await start(net, 'pass', { group: 'pool' })
  const member = passing(net, { group: 'pool' })
  await stop(child)
  await replace(net, 2)
  const newer = holding(net)
  child.kill('SIGCONT')
  await serving(net, 4)
  await net.cross(FLOWS)
  t.equal(child.packets + member.got.length, 0)
  for (const packet of await taken(newer, 64)) packet.reinject()
  await net.b.receive(64)
  await until(() => child.packets + member.got.length >= 64)
  t.strictSame([child.packets + member.got.length, tables(net).length], [64, 2])
})

test("it stays for as long as another program's queue has packets", async (t, net) => {
  const foreign = foreignQueue(net, 'FORWARD')
  await net.cross(ip(4))
  open(net).close()
  t.equal(tables(net).filter((name) => name.includes('pf-ipoption')).length, 1)
  t.equal(foreign.release(), 1)
  await gone(net)
  t.notMatch(tables(net).join(), 'pf-ipoption')
})

test('eight members join at once on one CPU', async (t, net) => {
  const workers = await Promise.all(
    times(8, () => startWorker(t, 'pass', { backend: 'nfqueue', group: 'pool' })),
  )
  net.a.send(FLOWS)
  await net.b.receive(64)
  await until(() => sum(workers.map(({ packets }) => packets)) >= 64)
  t.strictSame([sum(workers.map(({ packets }) => packets)), tables(net).length], [64, 1])
})

test('packets that a reload drops while the process is stopped leave when it goes on', async (t, net) => {
  const child = await start(net, 'report', { holdMs: 1000 })
  await stop(child)
  net.router.nft('table ip firewall { chain forward { type filter hook forward priority 0; }; }')
  await net.cross(alerts(4, 2))
  net.router.nft('flush ruleset')
  net.a.send(alert(4, { id: 3 }))
  const early = ids(await net.b.receive(1))
  await until(() => early.push(...ids(net.b.take())) && early.includes(3))
  const stats = await finalStats(child)
  t.strictSame([...early, ...ids(await net.arrivals())].sort(), [1, 2, 3])
  t.has(stats, { seen: 3, lost: 0 })
})

/** With no room for a ledger of its own, the guardian cannot note which packets it rescues. */
function limitFileSize(pid) {
  const [uid, gid] = [...statusOf(pid).matchAll(/^[UG]id:\t(\d+)/gm)].map(([, id]) => Number(id))
  execFileSync('prlimit', [`--pid=${pid}`, '--fsize=0'], { uid, gid })
}

// The read that comes before the stop says nothing of the packets that are rescued during it.
for (const [where, call, first, unnoted] of [
  ['just after it has emptied the queue', 'read', 1],
  ['a system call later', 'recv', 1],
  ['a system call after a full batch', 'recv', 64],
  ['and the guardian can keep no notes', 'empty', 1, true],
]) {
  test(`nothing leaves twice if the process is stopped ${where}`, async (t, net) => {
    const env = { ...preloading('test/support/stop-after.c'), STOP_AFTER: call }
    const child = await start(net, 'report', { holdMs: 100 }, { env })
    const packets = alerts(4, 300)
    if (unnoted) limitFileSize(await only(net))
    await sendWhileStopped(net, child, packets.slice(0, first))
    await until(() => statusOf(child.pid).includes('State:\tT'), 'it to stop itself')
    const arrived = []
    for (let sent = first; sent < 300; sent += 100) {
      net.a.send(packets.slice(sent, sent + 100))
      await until(() => arrived.push(...net.b.take()) >= Math.min(sent + 100, 300))
    }
    const stats = await finalStats(child)
    t.strictSame(ids([...arrived, ...(await net.arrivals())]), ids(packets))
    t.has(stats, unnoted ? { seen: 300 } : { seen: 300, expired: 300, lost: 0 })
  })
}

testBoth('it needs no more than CAP_NET_ADMIN', async (t, net, family) => {
  const caps = ['--inh-caps=+net_admin', '--ambient-caps=+net_admin']
  const prefix = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups', ...caps]
  try {
    net.router.run(prefix[0], [
      ...prefix.slice(1),
      process.execPath,
      '-c',
      fileURLToPath(import.meta.url),
    ])
  } catch {
    return t.pass('another user', { skip: 'no other user can run this checkout' })
  }
  await gone(net)
  // Such a guardian cannot read the kernel's list of queues.
  const foreign = foreignQueue(net, 'INPUT')
  const child = await start(net, 'hold', { family, holdMs: 500 }, { prefix })
  await stop(child)
  net.a.send(alerts(family, 3))
  t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  net.a.send([ip(4, { destination: ROUTER_A[4] }), ...alerts(family, 2)])
  await child.stop('SIGKILL')
  open(net, { family }).close()
  t.equal(foreign.release(), 1)
  t.strictSame(ids(await net.arrivals()), [1, 2])
})

test('reloads, stops and a kill under flood lose nothing', { capture: false }, async (t, net) => {
  const firewall = `flush ruleset
    table inet firewall { chain pre { type filter hook prerouting priority 0; ct state new counter; }; }`
  const older = passing(net)
  const child = await start(net, 'pass', { holdMs: 20 })
  const traffic = new Traffic(net, [alert(4)], { window: 128 })
  for (let round = 0; round < 6; round++) {
    net.router.nft(firewall)
    await traffic.advance(300)
    await stop(child)
    await traffic.advance(300)
    child.kill('SIGCONT')
    await traffic.advance(300)
  }
  child.kill('SIGKILL')
  await traffic.advance(300)
  const { sent } = await traffic.stop()
  t.has(await traffic.until(({ received }) => received === sent), { duplicates: 0 })
  t.equal(older.stats().lost, 0)
})
