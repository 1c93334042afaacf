// The firewall's modules and objects go away while a held packet's connection points at them.
import { existsSync } from 'node:fs'
import { FAMILIES, counted, holding, taken } from '../support/harness.mjs'
import { B, ROUTER_A, alerts, ids, udp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { DEBUG_KERNEL, stressTest } from './stress.mjs'

const CAPTURE = { capture: true }
const REQUEST = udp(Buffer.from('\0\x01a\0octet\0'), { to: 69 })
const TRACKING = `table inet tracking {
  chain forward { type filter hook forward priority 0; ct state new counter; }
}`
const HELPER = `table inet passing {
  ct helper tftp { type "tftp" protocol udp; }
  chain pre { type filter hook prerouting priority 0; udp dport 69 ct helper set "tftp"; }
}`

/** Unloads a module with those that depend on it, once the rules that used it are destroyed. */
async function unload(net, name) {
  const script = `gone() { for m in $(ls /sys/module/$1/holders); do [ ! -e /sys/module/$m ] || gone $m || return; done
    rmmod $1; }; gone ${name}`
  let child
  await until(() => {
    if (child?.exitCode !== null) child = net.router.spawn('sh', ['-c', script])
    return !existsSync(`/sys/module/${name}`)
  }, `${name} to go`)
  await child.ended
}

async function holdThree(net, fields) {
  const sockets = FAMILIES.map((family) => holding(net, { family }))
  await net.cross(FAMILIES.flatMap((family) => alerts(family, 3, fields(family))))
  return sockets
}

async function allLeave(t, net, sockets) {
  for (const sock of sockets) counted(t, sock, { pending: 3 }, 'they stay held')
  for (const sock of sockets) {
    for (const packet of await taken(sock, 3)) packet.reinject()
    t.strictSame(ids(await net.arrivals()), [1, 2, 3], 'and leave')
  }
}

stressTest("a new connection's helper is unloaded", CAPTURE, async (t, net) => {
  net.router.nft(`${TRACKING}\n${HELPER}`)
  const sockets = await holdThree(net, () => ({ payload: REQUEST }))
  net.router.nft('delete table inet passing')
  await unload(net, 'nf_conntrack_tftp')
  await allLeave(t, net, sockets)
})

stressTest(
  'the helper of a connection that has left the table is unloaded',
  CAPTURE,
  async (t, net) => {
    net.router.nft(`${TRACKING}\n${HELPER}`)
    net.router.sysctl({ 'netfilter/nf_conntrack_udp_timeout': 1 })
    const request = (family) => alerts(family, 1, { payload: REQUEST })
    await net.cross(FAMILIES.flatMap(request))
    const sockets = await holdThree(net, () => ({ payload: REQUEST }))
    // Listing the table removes what has timed out.
    await until(() => !net.router.read('nf_conntrack').includes('dport=69'), 'the entries to end')
    net.router.nft('delete table inet passing')
    await unload(net, 'nf_conntrack_tftp')
    await allLeave(t, net, sockets)
  },
)

stressTest("a new connection's timeout policy and zone are deleted", CAPTURE, async (t, net) => {
  net.router.nft(`${TRACKING}
    table ip passing {
      ct timeout brief { protocol udp; policy = { unreplied: 50 }; }
      chain raw { type filter hook prerouting priority -300; ct zone set 7; }
      chain pre { type filter hook prerouting priority 0; ct timeout set "brief"; }
    }`)
  const sockets = await holdThree(net, () => ({ payload: udp() }))
  net.router.nft('delete table ip passing')
  await allLeave(t, net, sockets)
})

for (const name of ['nf_nat', 'nf_conntrack']) {
  const skip = DEBUG_KERNEL && `the debug kernel has ${name} built in`
  stressTest(`${name} is unloaded`, { ...CAPTURE, skip }, async (t, net) => {
    net.router.nft(`table inet passing { chain pre { type nat hook prerouting priority -100
      udp dport 80 dnat ip to ${B[4]}
      udp dport 80 dnat ip6 to ${B[6]}
    }; }`)
    const sockets = await holdThree(net, (family) => ({
      destination: ROUTER_A[family],
      payload: udp([], { to: 80 }),
    }))
    net.router.nft('delete table inet passing')
    await unload(net, name)
    await allLeave(t, net, sockets)
  })
}
