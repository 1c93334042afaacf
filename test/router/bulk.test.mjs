// Packets with an IP option that veth's offloads have merged.
import { buffer } from 'node:stream/consumers'
import { skipWithout } from '../support/capabilities.mjs'
import { open, passing, sameBytes, test, testBoth } from '../support/harness.mjs'
import { crossAtOnce } from '../support/links.mjs'
import { alerts, forwarded, isValid, pattern, routerAlert, udp } from '../support/packets.mjs'
import { tcpPair } from '../support/transport.mjs'

const SIZE = 2 << 20

testBoth('a bulk TCP transfer arrives intact', { capture: false }, async (t, net, family) => {
  net.a.configure()
  net.b.configure()
  t.match(net.a.run('ethtool', ['-k', 'eth0']), 'tcp-segmentation-offload: on')
  // Otherwise b would take every checksum on trust.
  net.router.run('ethtool', ['-K', 'to-b', 'tx', 'off'])
  net.b.run('ethtool', ['-K', 'eth0', 'rx', 'off'])

  const sock = passing(net, { family })
  const [client, server] = await tcpPair(net.a, net.b, family, routerAlert(family))
  const data = pattern(SIZE)
  client.end(data)
  const received = await buffer(server)
  client.destroy()

  t.ok(received.equals(data))
  t.ok(sock.got.length >= SIZE / 1500, 'every segment was intercepted')
  t.ok(
    sock.got.every((packet) => packet.data.length <= 1500),
    'as a wire would carry it',
  )
  t.ok(
    sock.got.every((packet, i) => i % 8 > 0 || isValid(packet.data)),
    'with its checksums',
  )
  const [names, values] = net.b
    .read('snmp')
    .match(/^Tcp:.*/gm)
    .map((line) => line.split(' '))
  t.equal(values[names.indexOf('InCsumErrors')], '0')
})

// IPv4 packets with options are never merged.
test('IPv6: packets that GRO has chained are seen one by one', async (t, net) => {
  net.router.run('ethtool', ['-K', 'to-a', 'gro', 'on', 'rx-gro-list', 'on'])
  const sent = alerts(6, 8, { id: 1, payload: udp(pattern(100)) })
  const copies = open(net, { family: 6, mode: 'copy' })
  const sock = passing(net, { family: 6 })
  const received = () => /Ip6InReceives\s+(\d+)/.exec(net.router.read('dev_snmp6/to-a'))[1]
  const before = received()
  sameBytes(t, await crossAtOnce(net, sent), sent.map(forwarded))
  t.ok(received() - before < sent.length, 'they were chained')
  sameBytes(t, sock.got, sent)
  const { pending, pendingBytes } = copies.stats()
  const skip = skipWithout('segmented copies')
  t.equal(pending, sent.length, 'and copied so', { skip })
  t.ok(
    pendingBytes > 8 * 500 && pendingBytes < 8 * 10_000,
    'and each copy is charged what it takes',
    { skip },
  )
})
