// Where a packet is intercepted, what counts as transit, and what the reader is told.
import { counted, holding, passing, sameBytes, taken, test, testBoth } from '../support/harness.mjs'
import { A, B, ROUTER_A, ROUTER_B, RSVP, alert, alerts, echo, ids } from '../support/packets.mjs'
import { forwarded, ip, option, pattern, routerAlert, rsvp, times } from '../support/packets.mjs'

testBoth('a packet is held as it arrived, and described', async (t, net, family) => {
  const sock = holding(net, { family })
  const sent = alert(family, { ttl: 9 })
  const before = Date.now()
  t.strictSame(await net.cross(sent), [], 'it waits for the verdict')
  const [packet] = await taken(sock, 1)
  const after = Date.now()

  t.ok(Buffer.isBuffer(packet.data))
  sameBytes(t, [packet], [sent])
  const wanted = {
    family,
    held: true,
    direction: 'transit',
    ifindex: net.a.ifindexAtRouter,
    source: A[family],
    destination: B[family],
    protocol: RSVP,
    ttl: 9,
  }
  for (const [name, value] of Object.entries(wanted)) t.equal(packet[name], value, name)
  t.match(packet.options[0], { type: family === 4 ? 148 : 5, value: 0 }, 'options')
  t.ok(packet.timestamp >= before - 1 && packet.timestamp <= after + 1, 'timestamp')
  t.ok(Math.abs(Number(packet.timestampNs) / 1e6 - packet.timestamp) < 0.01, 'timestampNs')
  counted(t, sock, { pending: 1 })
  t.ok(sock.stats().pendingBytes >= sent.length, 'pendingBytes')

  packet.reinject()
  sameBytes(t, await net.b.receive(1), [forwarded(sent)])
  counted(t, sock, { reinjected: 1 })
  t.equal(sock.stats().pendingBytes, 0)
})

test('the timestamp is the time of arrival, not of reading', async (t, net) => {
  const sock = holding(net)
  sock.pause()
  await net.cross(alert(4))
  const arrivedBy = Date.now() + 1
  await new Promise((resolve) => setTimeout(resolve, 20))
  sock.resume()
  const [packet] = await taken(sock, 1)
  t.ok(packet.timestamp <= arrivedBy)
})

testBoth('ifindex is the ingress in both directions', async (t, net, family) => {
  const sock = passing(net, { family })
  await net.cross(alert(family))
  net.b.send(alert(family, { source: B[family], destination: A[family] }))
  await net.a.receive(1)
  t.strictSame(
    sock.got.map((packet) => packet.ifindex),
    [net.a.ifindexAtRouter, net.b.ifindexAtRouter],
  )
})

test("data is the reader's to keep", async (t, net) => {
  const sock = passing(net)
  const sent = times(600, (id) => alert(4, { id, payload: rsvp(pattern(8 + ((id * 37) % 1400))) }))
  for (let i = 0; i < sent.length; i += 100) await net.cross(sent.slice(i, i + 100))
  sock.close()
  t.ok(
    sent.every((packet, i) => packet.equals(sock.got[i].data)),
    'later packets and close() leave it alone',
  )
})

test('writing to data changes neither the held packet nor its neighbours', async (t, net) => {
  const sock = holding(net)
  const sent = alerts(4, 3)
  await net.cross(sent)
  const packets = await taken(sock, 3)
  packets[1].data.fill(0xff)
  for (const packet of packets) packet.reinject()
  sameBytes(t, await net.b.receive(3), sent.map(forwarded))
  sameBytes(t, [packets[0], packets[2]], [sent[0], sent[2]])
})

testBoth('the PREROUTING firewall comes first, and runs once', async (t, net, family) => {
  const sock = passing(net, { family })
  net.router.nft(`table inet firewall {
    chain early { type filter hook prerouting priority -300; meta l4proto ${RSVP} counter; }
    chain late { type filter hook prerouting priority 10000; meta l4proto udp drop; }
    chain forward { type filter hook forward priority 0; counter; }
    chain output { type filter hook output priority 0; meta l4proto ${RSVP} counter; }
  }`)
  const udp = ip(family, { options: [routerAlert(family)], id: 9 })
  t.strictSame(ids(await net.cross([udp, ...alerts(family, 3)])), [1, 2, 3])
  t.strictSame(ids(sock.got), [1, 2, 3], 'the socket does not see what is dropped there')
  const counts = [...net.router.nft('list table inet firewall').matchAll(/packets (\d+)/g)]
  t.strictSame(
    counts.map(([, count]) => Number(count)),
    [3, 3, 0],
    'PREROUTING and FORWARD once, OUTPUT never',
  )
})

testBoth('nothing is transit while forwarding is off', async (t, net, family) => {
  const sock = passing(net, { family })
  const forwarding = family === 4 ? 'ipv4/ip_forward' : 'ipv6/conf/all/forwarding'
  net.router.sysctl({ [forwarding]: 0 })
  t.strictSame(await net.cross(alert(family, { id: 1 })), [])
  net.router.sysctl({ [forwarding]: 1 })
  t.strictSame(ids(await net.cross(alert(family, { id: 2 }))), [2])
  t.strictSame(ids(sock.got), [2])
})

test("IPv4: it is the ingress link's forwarding that counts", async (t, net) => {
  const sock = passing(net)
  net.router.sysctl({ 'ipv4/conf/to-a/forwarding': 0 })
  net.b.send(alert(4, { id: 2, source: B[4], destination: A[4] }))
  await net.cross(alert(4, { id: 1 }))
  t.strictSame(ids(sock.got), [2])
})

testBoth("packets to the node's own addresses are not transit", async (t, net, family) => {
  const sock = holding(net, { family })
  const own = [ROUTER_A[family], ROUTER_B[family]]
  await net.cross(own.map((destination) => alert(family, { destination, payload: echo(family) })))
  t.equal(net.a.take().length, 2, 'the router answers them')
  counted(t, sock, {})
})

test('IPv4: nor are broadcasts, or a source route with no hop left', async (t, net) => {
  const sock = holding(net)
  const broadcasts = ['192.0.2.255', '255.255.255.255'].map((to) => alert(4, { destination: to }))
  net.a.send(broadcasts, { to: 'ff:ff:ff:ff:ff:ff' })
  const spent = option.lsrr(['192.0.2.77'], 8)
  await net.cross(ip(4, { destination: ROUTER_A[4], options: [spent] }))
  counted(t, sock, {})
})

testBoth("nor is a frame for another station's link address", async (t, net, family) => {
  const sock = holding(net, { family })
  net.router.ip('link set to-a promisc on')
  await net.cross(alert(family), { to: '02:00:00:00:0a:77' })
  counted(t, sock, {})
})

test('IPv4: a packet that fails the first checks is not delivered', async (t, net) => {
  const sock = holding(net)
  const wrongSum = alert(4)
  wrongSum[10] ^= 1
  await net.cross([wrongSum, alert(4).subarray(0, -1)])
  counted(t, sock, {})
})

testBoth(
  'the route is looked up after the verdict',
  { hosts: ['a', 'b', 'c'] },
  async (t, net, family) => {
    const sock = holding(net, { family })
    await net.cross(alert(family))
    net.router.ip(`route add ${B[family]} via ${net.c.address[family]}`)
    for (const packet of await taken(sock, 1)) packet.reinject()
    await net.settle()
    t.strictSame([net.b.take().length, net.c.take().length], [0, 1], 'it takes the new route')
  },
)

test('ping -R crosses the router and comes back', async (t, net) => {
  net.a.configure()
  net.b.configure()
  const sock = passing(net, { types: ['rr'] })
  const ping = net.a.spawn('ping', ['-n', '-R', '-c', '1', '-W', '100', B[4]])
  t.equal(await ping.ended, 0)
  const route = ping.output.slice(ping.output.indexOf('RR:')).match(/\d+(\.\d+){3}/g)
  t.strictSame(route.slice(0, 6), [A[4], ROUTER_B[4], B[4], B[4], ROUTER_A[4], A[4]])
  counted(t, sock, { reinjected: 2 })
})
