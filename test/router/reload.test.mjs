// The firewall is reloaded while packets are held, and it is stateful.
import { dockerBridge } from '../support/bridge.mjs'
import { counted, deciding, holding, passing, sameBytes, sum } from '../support/harness.mjs'
import { taken, testBoth } from '../support/harness.mjs'
import { STACKED_LINKS } from '../support/links.mjs'
import { A, B, ICMP, ROUTER_A, ROUTER_B, alert, alerts, be16, be32 } from '../support/packets.mjs'
import { bytes, echo, forwarded, fragment, icmp6, ids, ip } from '../support/packets.mjs'
import { joined, parse, pattern, rsvp, summed, tcp, times, udp } from '../support/packets.mjs'

const STATEFUL = `chain pre { type filter hook prerouting priority -150; }
  chain forward { type filter hook forward priority 0; ct state invalid drop; }`
const masquerade = (flags = '') =>
  `chain post { type nat hook postrouting priority 100; oifname to-b masquerade ${flags}; }`

const load = (net, chains) => net.router.nft(`flush ruleset\ntable inet firewall { ${chains}\n }`)

/** Each has its port for an id. */
const toPorts = (family) =>
  [22, 80].map((to) => alert(family, { id: to, payload: udp([], { to }) }))

async function reinjectAll(net, sock, count) {
  for (const packet of await taken(sock, count)) packet.reinject()
  return net.b.receive(count)
}

for (const [name, { needs, setup, link }] of Object.entries({ 'a link': {}, ...STACKED_LINKS })) {
  testBoth(`a reload loses no packet from ${name}`, { needs }, async (t, net, family) => {
    await setup?.(net)
    load(net, STATEFUL)
    const older = passing(net, { family })
    const sock = holding(net, { family })
    const [newer, copies] = [{}, { mode: 'copy' }].map((more) => passing(net, { family, ...more }))
    const sent = alerts(family, 23)
    await net.cross(sent.slice(0, 20), link)
    load(net, STATEFUL)
    await net.cross(sent.slice(20), link)
    const [first, second, ...others] = await taken(sock, 23)
    first.drop()
    second.reinject((sent[1] = alert(family, { id: 2, ttl: 9 })))
    for (const packet of others) packet.reinject()
    sameBytes(t, await net.b.receive(22), sent.slice(1).map(forwarded))
    counted(t, sock, { reinjected: 22, dropped: 1 })
    t.strictSame(
      [older, newer, copies].map(({ got }) => got.length),
      [22, 23, 23],
      'each has one turn',
    )
  })
}

testBoth('nor do thousands that take the fallback', async (t, net, family) => {
  load(net, STATEFUL)
  const sock = holding(net, { family })
  for (let round = 0; round < 12; round++) await net.cross(alerts(family, 100))
  load(net, STATEFUL)
  sock.close()
  t.equal((await net.b.receive(1200)).length, 1200)
  counted(t, sock, { closed: 1200 })
})

for (const [name, chains] of [
  ['as they came', 'chain forward { type filter hook forward priority 0; }'],
  ['that connection tracking has joined', STATEFUL],
]) {
  testBoth(`nor fragments ${name}`, async (t, net, family) => {
    load(net, chains)
    const sock = holding(net, { family, types: ['rsvp'] })
    const whole = alert(family, { payload: rsvp(pattern(3000)) })
    await net.cross(fragment(whole, 1200))
    load(net, chains)
    sock.got[0].reinject()
    sameBytes(t, [joined(await net.b.receive(3))], [parse(whole).body])
    counted(t, sock, { reinjected: 1 })
  })
}

testBoth('the new FORWARD rules apply, and know the sender', async (t, net, family) => {
  load(net, STATEFUL)
  const sock = holding(net, { family })
  await net.cross(toPorts(family))
  load(
    net,
    `chain forward { type filter hook forward priority 0; policy drop
    iifname to-a ether saddr ${net.a.mac} udp dport 80 accept
  }`,
  )
  for (const packet of await taken(sock, 2)) packet.reinject()
  t.strictSame(ids(await net.arrivals()), [80])
})

testBoth("so do a bridge's own", { needs: 'br_netfilter' }, async (t, net, family) => {
  await dockerBridge(net)
  net.router.nft(`table bridge guard {
    chain input { type filter hook input priority 0; udp dport 22 drop; }
  }
  table inet firewall { ${STATEFUL}\n }`)
  const sock = holding(net, { family })
  t.strictSame(await net.cross(toPorts(family)), [])
  net.router.nft('delete table inet firewall')
  // The module's turn comes after that chain, so it has only one of them.
  for (const packet of sock.got) packet.reinject()
  t.strictSame(ids(await net.arrivals()), [80])
})

testBoth(
  'and a mark that was set below the link',
  { needs: 'br_netfilter' },
  async (t, net, family) => {
    await dockerBridge(net, 0)
    net.router.nft(`table bridge guard {
    chain input { type filter hook input priority 0; udp dport 22 meta mark set 5; }
  }
  table inet marks { chain forward { type filter hook forward priority 0; meta mark 5 drop; }; }
  table inet firewall { ${STATEFUL}\n }`)
    const sock = holding(net, { family })
    await net.cross(toPorts(family))
    net.router.nft('delete table inet firewall')
    for (const packet of await taken(sock, 2)) packet.reinject()
    t.strictSame(ids(await net.arrivals()), [80])
  },
)

const unreachable = (family, quoted) =>
  family === 4
    ? summed(ICMP, bytes(3, 3, be16(0), be32(0), quoted))
    : icmp6(1, bytes(be32(0), quoted))

testBoth('answers to a masqueraded host survive a reload', async (t, net, family) => {
  const chains = `${masquerade('random')}
    chain forward { type filter hook forward priority 0; iifname to-b ct state != { established, related } drop; }`
  load(net, chains)
  const [out] = await net.cross(ip(family))
  const back = (payload) =>
    alert(family, { source: B[family], destination: ROUTER_B[family], payload })
  const answers = [
    udp([], { from: 5000, to: parse(out).body.readUInt16BE(0) }),
    unreachable(family, out),
  ].map(back)
  net.b.send(answers)
  const wanted = await net.a.receive(2)

  const sock = holding(net, { family })
  net.b.send(answers)
  const packets = await taken(sock, 2)
  load(net, chains)
  for (const packet of packets) packet.reinject()
  sameBytes(t, await net.a.receive(2), wanted)
  t.equal(packets[0].destination, A[family])
})

testBoth(
  'so does a first packet to a published port',
  { needs: "Debian's kernel" },
  async (t, net, family) => {
    const chains = `chain pre { type nat hook prerouting priority -100
      meta l4proto { tcp, udp } th dport 80 dnat ${family === 4 ? `ip to ${B[4]}` : `ip6 to [${B[6]}]`}:5000
    }
    chain forward { type filter hook forward priority 0; policy drop; ct status dnat accept; }`
    load(net, chains)
    const sock = holding(net, { family })
    const to = (port, destination) =>
      [udp, tcp].map((make) => alert(family, { destination, payload: make([], { to: port }) }))
    await net.cross(to(80, ROUTER_A[family]))
    load(net, chains)
    sameBytes(t, await reinjectAll(net, sock, 2), to(5000, B[family]).map(forwarded))
  },
)

testBoth('five first packets of a flow all pass a stateful firewall', async (t, net, family) => {
  load(net, STATEFUL)
  const sock = holding(net, { family })
  for (const payload of [tcp(), echo(family), udp(), rsvp()]) {
    const sent = alerts(family, 5, { payload })
    await net.cross(sent)
    sameBytes(t, await reinjectAll(net, sock, 5), sent.map(forwarded))
  }
  counted(t, sock, { reinjected: 20 })
})

testBoth('and leave from one port, past any number of sockets', async (t, net, family) => {
  load(net, masquerade('random'))
  const sockets = times(2, () => passing(net, { family }))
  for (const payload of [udp(), tcp()]) {
    net.a.send(alerts(family, 5, { payload }))
    const sent = await net.b.receive(5)
    t.strictSame(ids(sent), [1, 2, 3, 4, 5])
    t.equal(new Set(sent.map((packet) => parse(packet).body.readUInt16BE(0))).size, 1)
  }
  t.equal(sum(sockets.map(({ got }) => got.length)), 20)
})

testBoth('a packet that loses its options keeps its connection', async (t, net, family) => {
  load(
    net,
    `${masquerade()}
    chain pre { type filter hook prerouting priority -150; meta priority set "1:1"; }`,
  )
  await net.cross(ip(family))
  const answer = { source: B[family], payload: udp([], { from: 5000, to: 4000 }) }
  const stripped = ip(family, { ...answer, destination: A[family] })
  deciding(net, { family }, (packet) => packet.reinject(stripped))
  net.b.send(alert(family, { ...answer, destination: ROUTER_B[family] }))
  sameBytes(t, await net.a.receive(1), [forwarded(stripped)])
})
