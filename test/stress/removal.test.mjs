// Links, routes, namespaces and modules go away while packets are held.
import { readFileSync } from 'node:fs'
import { dockerBridge } from '../support/bridge.mjs'
import { FAMILIES, counted, holding, open, passing, taken } from '../support/harness.mjs'
import { network } from '../support/network.mjs'
import { B, C, alert, alerts, fragment, ids, pattern, rsvp, times } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { until } from '../support/wait.mjs'
import { accountFor, endsWell, mixture, sized, startReader, stressTest, totals } from './stress.mjs'

const CAPTURE = { capture: true }
const RELOAD = 'rmmod br_netfilter && modprobe br_netfilter'
const WINDOW = { window: 256 }

/** Runs a command without stopping this process's event loop. */
async function run(namespace, command, args, input) {
  const child = namespace.spawn(command, args)
  child.stdin.end(input)
  if ((await child.ended) !== 0) throw new Error(`${command}: ${child.errors}`)
}

const ipBatch = (net, commands) => run(net.router, 'ip', ['-batch', '-'], `${commands}\n`)

// `ip link delete` returns only when the last reference to the link has gone.
const DISTURBANCES = {
  'the ingress link is deleted': { change: () => 'link delete to-a' },
  'the ingress link moves to another namespace': {
    change: (net) => `link set to-a netns ${net.b.path}`,
  },
  'the ingress link joins a bridge': {
    change: () => 'link add br0 type bridge\nlink set to-a master br0',
  },
  'the bridge is deleted': { setup: dockerBridge, change: () => 'link delete br0' },
  'the port leaves the bridge': { setup: dockerBridge, change: () => 'link set to-a nomaster' },
  'the port is deleted': { setup: dockerBridge, change: () => 'link delete to-a' },
}

/** Holds three packets of each family: one read, and two unread. */
async function holdSome(net, options) {
  const sockets = FAMILIES.map((family) => holding(net, { family, types: ['rsvp'], ...options }))
  await net.cross(FAMILIES.map((family) => alert(family)))
  for (const sock of sockets) sock.pause()
  await net.cross(FAMILIES.flatMap((family) => alerts(family, 2)))
  return sockets
}

for (const [name, { setup, change }] of Object.entries(DISTURBANCES)) {
  stressTest(`held packets take the fallback when ${name}`, CAPTURE, async (t, net) => {
    await setup?.(net)
    const older = holding(net)
    const sockets = await holdSome(net)
    await ipBatch(net, change(net))
    for (const sock of [...sockets, older]) counted(t, sock, { evicted: 3 })
    for (const sock of sockets) sock.got[0].reinject()
    await net.settle([net.b])
    t.equal(net.b.take().length, 6, 'each is forwarded, once')
  })
}

stressTest(
  'a VLAN added on the ingress link leaves held packets alone',
  CAPTURE,
  async (t, net) => {
    const sockets = await holdSome(net)
    await ipBatch(net, 'link add vlan7 link to-a type vlan id 7\nlink delete vlan7')
    for (const sock of sockets) counted(t, sock, { pending: 3 })
  },
)

stressTest(
  'held packets and copies do not pin the egress link',
  { ...CAPTURE, hosts: ['a', 'b', 'c'] },
  async (t, net) => {
    const copies = open(net, { mode: 'copy' })
    const sockets = await holdSome(net)
    await ipBatch(
      net,
      `link delete to-b
    route add ${B[4]} via ${C[4]}
    route add ${B[6]} via ${C[6]}`,
    )
    for (const sock of sockets) sock.close()
    await net.settle([net.a, net.c])
    t.equal(net.c.take().length, 6, 'they take the new route')
    await ipBatch(net, 'link delete to-a')
    t.equal((await copies.recvmsg()).data.length, alert(4).length, 'a copy outlives both links')
  },
)

stressTest('fragments that wait for reassembly do not pin their link', CAPTURE, async (t, net) => {
  const sockets = FAMILIES.map((family) => holding(net, { family, types: ['rsvp'] }))
  const whole = (family) => alert(family, { payload: rsvp(pattern(3000)) })
  await net.cross(FAMILIES.map((family) => fragment(whole(family), 1200)[0]))
  await ipBatch(net, 'link delete to-a')
  for (const sock of sockets) counted(t, sock, { evicted: 1 })
  t.equal((await net.b.receive(2)).length, 2)
})

stressTest('routes and rules change under traffic', async (t, net) => {
  const reader = await startReader(net)
  const traffic = new Traffic(net, mixture(), WINDOW)
  const changes = `route add ${B[4]} dev to-b mtu 1400
    rule add to ${B[4]} table 7
    route add default via ${B[4]} table 7
    route delete ${B[4]} dev to-b
    rule delete table 7
    route flush table 7
    link add spare type veth
    link delete spare`
  for (let round = 0; round < sized(2, 50); round++) {
    await Promise.all([ipBatch(net, changes), traffic.advance(300)])
  }
  const { sent, reinjected, reordered } = await accountFor(t, net, traffic)
  t.strictSame({ reinjected, reordered }, { reinjected: sent, reordered: 0 })
  await endsWell(t, reader)
})

stressTest('links flap under traffic', async (t, net) => {
  const reader = await startReader(net, { threads: 2 })
  const idle = open(net, { types: ['rr'] })
  const traffic = new Traffic(net, mixture())
  const flap = (host) =>
    `link set ${host.link} down\n${host.routerSetup().replaceAll(' add ', ' replace ')}`
  for (let round = 0; round < sized(2, 50); round++) {
    await until(() => idle.stats().pending > 0)
    await ipBatch(net, `${flap(net.b)}\n${flap(net.a)}`)
  }
  // A link that is down loses frames by itself, so the far side can only bound the count.
  const { sent } = await traffic.stop()
  idle.close()
  await endsWell(t, reader)
  const { received, duplicates } = await traffic.report()
  t.ok(idle.stats().evicted > 0 && received > 0 && received <= sent)
  t.has({ duplicates, ...totals(net) }, { duplicates: 0, pending: 0 })
})

stressTest('namespaces are removed under traffic', async (t) => {
  for (let round = 0; round < sized(2, 40); round++) {
    const net = await network(t, { capture: false })
    // Connection tracking waits for every entry, held or not, before its namespace can go.
    net.filter('forward', 'ct state invalid drop')
    const sockets = [{}, { group: 1 }, { group: 1 }].map((options) => holding(net, options))
    const errors = []
    for (const sock of sockets) sock.on('error', ({ code }) => errors.push(code))
    new Traffic(net, mixture())
    await until(() => totals(net).pending > 100)
    await net.router.close()
    await until(() => errors.length === sockets.length, 'the sockets to be shut down')
    await until(() => !net.a.read('dev').includes('eth0'), 'the links to go')
    t.strictSame(errors, ['ENETDOWN', 'ENETDOWN', 'ENETDOWN'])
    t.ok(sockets.every((sock) => sock.stats().pending === 0))
    await net.close()
  }
})

stressTest('br_netfilter is unloaded while packets are held', CAPTURE, async (t, net) => {
  await dockerBridge(net)
  const sockets = await holdSome(net)
  await run(net.router, 'rmmod', ['br_netfilter'])
  for (const sock of sockets) counted(t, sock, { pending: 3 })
  for (const sock of sockets) for (const packet of await taken(sock.resume(), 3)) packet.reinject()
  t.equal((await net.arrivals()).length, 6, 'each is forwarded, once')

  // Each loading puts its hook ahead of ours again.
  for (const command of ['true', 'modprobe br_netfilter', ...times(2, () => RELOAD)]) {
    await run(net.router, 'sh', ['-c', command])
    t.strictSame(await net.cross(alert(4, { id: 9 })), [])
    t.strictSame(ids(await taken(sockets[0], 1)), [9], `the socket works on after ${command}`)
  }
})

stressTest('br_netfilter comes and goes under traffic', async (t, net) => {
  await dockerBridge(net)
  const reader = await startReader(net)
  const traffic = new Traffic(net, mixture(), WINDOW)
  for (let round = 0; round < sized(2, 30); round++) {
    await traffic.advance(300)
    await run(net.router, 'sh', ['-c', RELOAD])
  }
  const { sent, reinjected } = await accountFor(t, net, traffic)
  t.equal(reinjected, sent, 'none passed unseen')
  await endsWell(t, reader)
})

stressTest('rmmod is refused while a socket is open', CAPTURE, async (t, net) => {
  const sock = passing(net)
  await t.rejects(run(net.router, 'rmmod', ['ipoption']), /in use/)
  t.equal((await net.cross(alert(4))).length, 1)
  counted(t, sock, { reinjected: 1 })
})

stressTest(
  `the module is unloaded and loaded ${sized(3, 100)} times under traffic`,
  async (t, net) => {
    const traffic = new Traffic(net, [...mixture(4), ...mixture(6)], WINDOW)
    for (let round = 0; round < sized(3, 100); round++) {
      const sockets = (round % 2 ? FAMILIES.toReversed() : FAMILIES).map((family) =>
        open(net, { family, types: ['rsvp'], recvLocal: true }),
      )
      // The first may hold the whole window before the second is open.
      await until(() => sockets.some((sock) => sock.stats().pending > 0))
      for (const sock of sockets) sock.close()
      await until(() => readFileSync('/sys/module/ipoption/refcnt', 'utf8') === '0\n')
      await run(net.router, 'sh', ['-c', 'rmmod ipoption && insmod "$IPOPTION_KO"'])
    }
    await accountFor(t, net, traffic)
  },
)
