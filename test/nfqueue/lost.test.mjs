// A packet that the kernel has dropped and that cannot re-enter counts as evicted and lost.
import { dockerBridge } from '../support/bridge.mjs'
import { counted, taken, test } from '../support/harness.mjs'
import { A, ROUTER_A, alert, alerts, ids, ip } from '../support/packets.mjs'
import { esp, tcp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { holding } from './support.mjs'

function lost(t, sock, count, others = {}) {
  counted(t, sock, { evicted: count, ...others })
  t.equal(sock.stats().lost, count)
}

// Linux announces the link before it empties the queue, so the fallback may or may not be in time.
test('when a link goes down, each of its packets arrives or counts as lost', async (t, net) => {
  const sock = holding(net)
  await net.cross(alerts(4, 3))
  net.router.ip('link set to-a down')
  await until(() => sock.stats().evicted === 3)
  for (const packet of sock.got) packet.reinject()
  await net.settle([net.b])
  counted(t, sock, { evicted: 3 })
  t.equal(sock.stats().lost + net.b.take().length, 3)
  t.equal(sock.stats().lateVerdicts, 3)
})

test("a bridge's port takes its packets with it", { needs: 'br_netfilter' }, async (t, net) => {
  await dockerBridge(net)
  const sock = holding(net)
  await net.cross(alerts(4, 3))
  net.router.ip('link set to-a down')
  for (const packet of sock.got) packet.reinject()
  lost(t, sock, 3)
})

test('what IPsec has decrypted cannot re-enter', { needs: 'esp' }, async (t, net) => {
  const ends = `src ${A[4]} dst ${ROUTER_A[4]} proto esp`
  net.router.ip(`xfrm state add ${ends} spi 256 mode tunnel enc cipher_null ""
    xfrm policy add src ${A[4]} dir fwd tmpl ${ends} mode tunnel`)
  net.router.nft(
    'table ip firewall { chain forward { type filter hook forward priority 0; ct state invalid drop; }; }',
  )
  let sequence = 0
  const tunnelled = (body) =>
    ip(4, { destination: ROUTER_A[4], payload: esp({ protocol: 4, body }, ++sequence) })
  const sock = holding(net)
  net.a.send(alerts(4, 3, { payload: tcp() }).map(tunnelled))
  for (const packet of await taken(sock, 3)) packet.reinject()
  t.strictSame(ids(await net.b.receive(3)), [1, 2, 3], 'first packets pass all the same')

  net.a.send(tunnelled(alert(4)))
  const [packet] = await taken(sock, 1)
  const refusal = { code: 'ENOTSUP', message: /addresses.*IPsec/ }
  t.throws(() => packet.reinject(alert(4, { payload: tcp() })), refusal)
  net.router.nft('flush ruleset')
  packet.reinject()
  lost(t, sock, 1, { reinjected: 3 })
})
