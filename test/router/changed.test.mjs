// A packet with changed addresses or ports does not ride on what the original was granted.
import { deciding, holding, taken, testBoth, test } from '../support/harness.mjs'
import { A, B, C, ROUTER_B, address, alert, ids, parse, pattern, udp } from '../support/packets.mjs'
import { bytes, fragment, idOf, tcp, times } from '../support/packets.mjs'

const THREE_HOSTS = { hosts: ['a', 'b', 'c'] }

/** Gives a function that sends `original` from a host, and reinjects `changed` in its place. */
function changer(net, family) {
  const sock = holding(net, { family })
  return async (original, changed, from = net.a) => {
    from.send(original)
    const [packet] = await taken(sock, 1)
    packet.reinject(changed)
    await net.settle()
  }
}

const forwardOnlyMarked = (net, match) =>
  net.router.nft(`table inet firewall {
    chain pre { type filter hook prerouting priority -150; ${match} meta mark set 7; }
    chain forward { type filter hook forward priority 0; policy drop; meta mark 7 accept; }
  }`)

testBoth('a changed packet leaves its connection behind', THREE_HOSTS, async (t, net, family) => {
  net.router
    .nft(`table inet firewall { chain forward { type filter hook forward priority 0; policy drop
    ct state established accept
    iifname to-a udp dport 5000 accept
  }; }`)
  const change = changer(net, family)
  const answer = (id, ports, fields) =>
    alert(family, {
      id,
      source: B[family],
      destination: A[family],
      payload: udp(pattern(id), { from: 5000, to: 4000, ...ports }),
      ...fields,
    })
  await change(alert(family, { payload: udp() }))
  await change(answer(1), undefined, net.b)
  const changes = [
    answer(2),
    answer(3, { to: 22 }),
    answer(4, { from: 5001 }),
    answer(5, {}, { destination: C[family] }),
    answer(6, {}, { source: C[family] }),
    answer(7, {}, { payload: tcp([], { from: 5000, to: 4000 }) }),
    ...fragment(answer(8, {}, { payload: udp(pattern(64), { from: 5000, to: 22 }) }), 40),
  ]
  for (const changed of changes) await change(answer(1), changed, net.b)
  t.strictSame(ids(net.a.take()), [1, 2], 'only a change of data stays in the connection')
  t.strictSame(net.c.take(), [])
})

testBoth('a changed packet leaves its mark behind', THREE_HOSTS, async (t, net, family) => {
  forwardOnlyMarked(net, 'udp dport 5000')
  const change = changer(net, family)
  const to = (id, port, fields) => alert(family, { id, payload: udp([], { to: port }), ...fields })
  await change(to(1, 5000), to(1, 5000, { ttl: 9 }))
  await change(to(2, 5000), to(2, 22))
  await change(to(3, 22), to(3, 5000))
  t.strictSame(ids(net.b.take()), [1, 3], 'and gets the mark that it deserves itself')
})

testBoth('each protocol has its own bytes that name a flow', async (t, net, family) => {
  // A replacement has another TTL, so it passes only with the mark of its original.
  forwardOnlyMarked(net, family === 4 ? 'ip ttl 64' : 'ip6 hoplimit 64')
  const below = (count) => times(count, (i) => i)
  const [icmp, echo] = family === 4 ? [1, 8] : [58, 128]
  let changed
  deciding(net, { family }, (packet) => packet.reinject(changed(idOf(packet.data))))
  for (const [name, protocol, firstByte, naming] of [
    ...[6, 17, 33, 132, 136].map((number) => [`the ports of ${number}`, number, 1, below(4)]),
    ['a GRE key', 47, 0x20, below(8)],
    ['a GRE key behind a checksum', 47, 0xa0, below(12)],
    ['ICMP type, code and id', icmp, echo, [0, 1, 4, 5]],
    ['all of an ICMP error', icmp, 3, below(24)],
    ['nothing in RSVP', 46, 0x10, []],
  ]) {
    const body = bytes(firstByte, Buffer.alloc(23, 0x50))
    const packet = (id, ttl, body) => alert(family, { id, ttl, payload: { protocol, body } })
    const flipped = (at) => body.map((byte, i) => byte ^ (i === at))
    changed = (at) => packet(at, 9, flipped(at))
    const passed = ids(await net.cross(times(25, (at) => packet(at, 64, body))))
    const stopped = below(25).filter((at) => !passed.includes(at))
    t.strictSame(stopped, naming, name)
  }
})

testBoth('a changed packet passes the PREROUTING rules', THREE_HOSTS, async (t, net, family) => {
  net.router.nft(`table inet firewall {
    chain raw { type filter hook prerouting priority -300; udp dport 22 drop; }
    chain pre { type nat hook prerouting priority -100
      udp dport 6000 dnat ${family === 4 ? 'ip' : 'ip6'} to ${C[family]}
    }
    chain post { type nat hook postrouting priority 100; oifname to-b masquerade; }
  }`)
  const change = changer(net, family)
  const to = (port) => alert(family, { id: port, payload: udp([], { to: port }) })
  for (const port of [22, 6000, 7000]) await change(to(5000), to(port))
  const atB = net.b.take()
  t.strictSame([ids(atB), ids(net.c.take())], [[7000], [6000]])
  t.strictSame(parse(atB[0]).source, address(ROUTER_B[family]), 'and is masqueraded')
})

test('IPv4: a changed source is checked by rp_filter', THREE_HOSTS, async (t, net) => {
  net.router.sysctl({ 'ipv4/conf/all/rp_filter': 1 })
  const change = changer(net, 4)
  await change(alert(4), alert(4, { id: 1, source: C[4] }))
  await change(alert(4), alert(4, { id: 2, source: '192.0.2.77' }))
  t.strictSame(ids(net.b.take()), [2])
})
