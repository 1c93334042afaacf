// Routers on which the rules alone would take a transit packet for something else.
import { existsSync } from 'node:fs'
import { loadBridgeNetfilter } from '../support/bridge.mjs'
import { test, testBoth } from '../support/harness.mjs'
import { alerts, ids } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { holding, passing, preloading, start } from './support.mjs'

test("IPv6: a link's force_forwarding counts", async (t, net) => {
  if (!existsSync('/proc/sys/net/ipv6/conf/all/force_forwarding')) {
    return t.pass('force_forwarding', { skip: 'it came with Linux 6.17' })
  }
  net.router.sysctl({ 'ipv6/conf/all/forwarding': 0 })
  const sock = passing(net, { family: 6 })
  t.strictSame([await net.cross(alerts(6, 2)), sock.got], [[], []])
  net.router.sysctl({ 'ipv6/conf/to-a/force_forwarding': 1 })
  t.strictSame(ids(await net.cross(alerts(6, 2))), [1, 2])
  t.strictSame(ids(sock.got), [1, 2])
})

testBoth('a dump of the links that is interrupted leaves none out', async (t, net, family) => {
  const env = preloading('test/support/interrupt-dumps.c')
  const child = await start(net, 'hold', { family, interface: 'to-a' }, { env })
  t.strictSame(await net.cross(alerts(family, 2)), [])
  await until(() => child.packets === 2)
})

testBoth(
  "an access port's packets come in by its VLAN",
  { needs: ['vlan', 'br_netfilter'] },
  async (t, net, family) => {
    loadBridgeNetfilter(net.router)
    const early = passing(net, { family })
    net.router.sysctl({ 'ipv4/conf/all/rp_filter': 1 })
    net.router.ip(`link add br0 up address ${net.a.routerMac} type bridge vlan_filtering 1
      address flush dev to-a
      link set to-a master br0
      link add br0.10 link br0 type vlan id 10
      link add br0.20 link br0 type vlan id 20
      ${net.a.routerSetup('br0.10')}`)
    net.router.run('bridge', ['-batch', '-'], {
      input: 'vlan add dev br0 vid 10 self\nvlan add dev to-a vid 10 pvid untagged\n',
    })
    await net.ipv6Ready(['br0.10'])
    const bound = passing(net, { family, interface: 'br0.10' })
    const other = holding(net, { family, interface: 'br0.20' })

    for (const netfilter of [1, 0]) {
      net.router.sysctl({
        'bridge/bridge-nf-call-iptables': netfilter,
        'bridge/bridge-nf-call-ip6tables': netfilter,
      })
      net.a.send(alerts(family, 2))
      t.strictSame(ids(await net.b.receive(2)), [1, 2])
      const links = [early, bound, other].map(({ got }) => got.splice(0).map((p) => p.interface))
      t.strictSame(links, [['br0.10', 'br0.10'], ['br0.10', 'br0.10'], []])
    }
  },
)
