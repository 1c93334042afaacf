// Other links for the router of network.mjs.
import { dockerBridge } from './bridge.mjs'
import { Wire } from './wire.mjs'

/** Puts the links to a and b into a VRF. */
export async function intoVrf(net) {
  const moved = [net.a, net.b].map(
    (host) => `address flush dev ${host.link}
      link set ${host.link} master red
      ${host.routerSetup()}`,
  )
  net.router.ip(`link add red up type vrf table 7
    ${moved.join('\n')}
    route add unreachable 0.0.0.0/0 table 7
    route add unreachable ::/0 table 7`)
  await net.ipv6Ready(['to-a', 'to-b'])
}

/** Makes vlan7 a's gateway. */
export async function intoVlan(net) {
  net.router.ip(`address flush dev to-a
    link add vlan7 link to-a type vlan id 7
    ${net.a.routerSetup('vlan7')}`)
  await net.ipv6Ready(['vlan7'])
}

/** Ways for a to reach the router: the `link` that its frames need, and the `ingress` they have. */
export const STACKED_LINKS = {
  'a bridge': { needs: 'br_netfilter', setup: (net) => dockerBridge(net, 0), ingress: 'br0' },
  'a bridge with br_netfilter': { needs: 'br_netfilter', setup: dockerBridge, ingress: 'br0' },
  'a VLAN': { needs: 'vlan', setup: intoVlan, link: { vlan: 7 }, ingress: 'vlan7' },
  'a VRF': { needs: 'vrf', setup: intoVrf, ingress: 'to-a' },
}

let made = 0

/** A further link from host a, as a dial-up would make it. Gives a's end, a Wire. */
export async function addLink(net, name) {
  const [far, mac, peer] = [`far${++made}`, '02:00:00:00:0d:02', '02:00:00:00:0d:01']
  net.router.ip(
    `link add ${name} up address ${peer} type veth peer name ${far} address ${mac} netns ${net.a.path}`,
  )
  net.a.linkUp(far)
  await net.ipv6Ready([name])
  const wire = new Wire(net.a, far, { mac, peer })
  const near = new Wire(net.router, name, { mac: peer, peer: mac, capture: false })
  await wire.flushTo(near)
  await near.flushTo(wire)
  return wire
}

/** As `net.cross`, but the router gets them in one poll of its link, which must have GRO on. */
export function crossAtOnce(net, packets) {
  const shape = (verb, limits) =>
    net.a.run('tc', `qdisc ${verb} dev eth0 root tbf ${limits} limit 1mb`.split(' '))
  net.a.run('ethtool', ['-K', 'eth0', 'tso', 'off'])
  // The first packet or two empty the bucket, and the rest wait for the next frame after the change.
  shape('replace', 'rate 8bit burst 250')
  net.a.send(packets)
  shape('change', 'rate 1gbit burst 1mb')
  return net.arrivals()
}
