// listen: the packets of the socket's own protocols that are addressed to the node.
import { IPOPT_RECVRSVP, IPPROTO_IP, MSG_IPOPT_COPY, MSG_IPOPT_LOCAL } from '../../dist/index.js'
import { skipWithout } from '../support/capabilities.mjs'
import { icmpKind } from '../support/differential.mjs'
import { counted, holding, open, sameBytes, taken, test, testBoth } from '../support/harness.mjs'
import { STACKED_LINKS, addLink } from '../support/links.mjs'
import { A, B, ROUTER_A, ROUTER_B, RSVP, alert, be32, bytes } from '../support/packets.mjs'
import { forwarded, fragment, ids, ip, isValid, parse, pattern } from '../support/packets.mjs'
import { rsvp, times } from '../support/packets.mjs'
import { AF_INET, AF_INET6, SOCK_RAW } from '../support/syscall.mjs'
import { drain } from '../support/transport.mjs'
import { until } from '../support/wait.mjs'

const UNREACHABLE = { 4: '3/2', 6: '4/1' }
const EXPERIMENT = { protocol: 253, body: pattern(24) }

const listening = (net, family, options) =>
  holding(net, { family, types: ['rsvp'], listen: true, ...options })

/** RSVP to the router, without options. */
const resv = (family, fields) =>
  ip(family, { destination: ROUTER_A[family], payload: rsvp(), ...fields })

const errorsAt = (host) => host.take().map(icmpKind)

const rawSocket = (net, family) =>
  net.router.socket(family === 4 ? AF_INET : AF_INET6, SOCK_RAW, RSVP)

testBoth('listen gives what is addressed to the node, once', async (t, net, family) => {
  const without = holding(net, { family, types: ['rsvp'] })
  const sockets = [listening(net, family), listening(net, family, { recvLocal: true })]
  const sent = [
    resv(family, { id: 1, ttl: 1 }),
    alert(family, { id: 2, destination: ROUTER_A[family] }),
    resv(family, { id: 3, destination: ROUTER_B[family] }),
    resv(family, { id: 4, destination: family === 4 ? '224.0.0.1' : 'ff02::1' }),
  ]
  t.strictSame(await net.cross(sent), [])
  for (const sock of sockets) {
    sameBytes(t, sock.got, sent, 'with its header, with or without options')
    for (const packet of sock.got) {
      t.strictSame(
        [packet.direction, packet.held, packet.ifindex, packet.interface, packet.consume()],
        ['in', false, net.a.ifindexAtRouter, 'to-a', false],
      )
    }
    counted(t, sock, { copied: 4 })
  }
  t.strictSame(errorsAt(net.a), [], 'and the node sends no error')
  counted(t, without, {})
})

testBoth('listen leaves transit packets as they were', async (t, net, family) => {
  const sock = listening(net, family)
  const plain = resv(family, { destination: B[family] })
  sameBytes(t, await net.cross([plain, alert(family, { id: 2 })]), [forwarded(plain)])
  t.strictSame([ids(sock.got), sock.got[0].held], [[2], true])
})

testBoth('listen is silent for as long as a socket listens', async (t, net, family) => {
  const answers = async () => (await net.cross(resv(family))) && errorsAt(net.a)
  t.strictSame(await answers(), [UNREACHABLE[family]], 'before')
  const watcher = listening(net, family, { mode: 'copy' })
  t.strictSame(await answers(), [UNREACHABLE[family]], 'copy mode only watches')
  const [first, second] = [listening(net, family), listening(net, family)]
  t.strictSame(await answers(), [])
  first.close()
  t.strictSame(await answers(), [], 'one is left')
  second.close()
  t.strictSame(await answers(), [UNREACHABLE[family]], 'after')
  t.strictSame([watcher.got.length, first.got.length, second.got.length], [4, 1, 2])
})

testBoth('listen takes the protocols that are named, and no other', async (t, net, family) => {
  const sockets = [{}, { types: [], protocols: [253] }, { protocols: [253], alertValues: [7] }].map(
    (options) => listening(net, family, options),
  )
  await net.cross([
    resv(family, { id: 1 }),
    resv(family, { id: 2, payload: EXPERIMENT }),
    resv(family, { id: 3, payload: { ...EXPERIMENT, protocol: 254 } }),
  ])
  t.strictSame(
    sockets.map(({ got }) => ids(got)),
    [[1], [2], [1, 2]],
  )
  t.strictSame(errorsAt(net.a), [UNREACHABLE[family]], 'the third is still unreachable')
  const other = family === 4 ? 6 : 4
  await net.cross(resv(other))
  t.strictSame([sockets[0].got.length, errorsAt(net.a)], [1, [UNREACHABLE[other]]], 'one family')
})

test('IPv6: listen looks behind extension headers, and keeps them', async (t, net) => {
  const sock = listening(net, 6)
  const sent = resv(6, { extensions: [[60, bytes(0, 1, 4, be32(0))]] })
  await net.cross(sent)
  sameBytes(t, sock.got, [sent])
  t.strictSame(errorsAt(net.a), [])
})

testBoth('listen needs no forwarding', async (t, net, family) => {
  net.router.sysctl({ 'ipv4/ip_forward': 0, 'ipv6/conf/all/forwarding': 0 })
  const sock = listening(net, family)
  await net.cross([resv(family), alert(family, { id: 2, destination: ROUTER_A[family] })])
  t.strictSame([ids(sock.got), errorsAt(net.a)], [[1, 2], []])
})

testBoth('listen comes after the INPUT rules', async (t, net, family) => {
  const sock = listening(net, family)
  net.filter('input', `iifname to-a meta l4proto ${RSVP} drop`, 10000)
  net.b.send(resv(family, { id: 2, source: B[family] }))
  await net.cross(resv(family))
  t.strictSame(ids(sock.got), [2])
})

testBoth('listen obeys the IPsec policy', { needs: 'esp' }, async (t, net, family) => {
  const sock = listening(net, family)
  net.router.ip(
    `xfrm policy add src ${A[family]} dst ${ROUTER_A[family]} dir in tmpl proto esp mode transport`,
  )
  await net.cross([resv(family), resv(family, { id: 2, destination: ROUTER_B[family] })])
  t.strictSame(ids(sock.got), [2], 'what had to come encrypted is not heard in the clear')
})

testBoth('listen gives a message reassembled', async (t, net, family) => {
  const sock = listening(net, family)
  const fields = { destination: ROUTER_A[family], payload: rsvp(pattern(5000)) }
  const [plain, alerted] = [resv(family, fields), alert(family, { ...fields, id: 2 })]
  await net.cross([...fragment(plain, 1200).reverse(), ...fragment(alerted, 1200)])
  sameBytes(t, sock.got, [plain, alerted])
  t.strictSame(errorsAt(net.a), [])
})

testBoth("listen takes nothing from other programs' sockets", async (t, net, family) => {
  const older = rawSocket(net, family)
  const sock = listening(net, family)
  const newer = rawSocket(net, family)
  const sent = resv(family)
  await net.cross(sent)
  sameBytes(t, sock.got, [sent])
  for (const fd of [older, newer]) sameBytes(t, drain(fd), [family === 4 ? sent : parse(sent).body])
})

testBoth('listen copies what the node sends only with recvLocal', async (t, net, family) => {
  const [sock, local] = [listening(net, family), listening(net, family, { recvLocal: true })]
  const source = ROUTER_A[family]
  await sock.sendmsg(resv(family, { id: 1, source, destination: A[family] }))
  await sock.sendmsg(resv(family, { id: 2, source }))
  await net.settle()
  const heard = ({ got }) => got.map((packet) => `${ids([packet])} ${packet.direction}`)
  t.strictSame(heard(sock), ['2 in'])
  t.strictSame(heard(local), ['1 out', '2 out', '2 in'])
  t.ok(local.got.every(({ data }) => isValid(data)))
})

testBoth('listen keeps to its interface', async (t, net, family) => {
  const sock = listening(net, family, { interface: 'to-b' })
  net.b.send(resv(family, { id: 2, source: B[family] }))
  const atB = await net.cross(resv(family))
  t.strictSame([ids(sock.got), atB, errorsAt(net.a)], [[2], [], [UNREACHABLE[family]]])
})

testBoth('listen keeps to rateLimit and queueBytes, silently', async (t, net, family) => {
  const options = { family, types: ['rsvp'], listen: true }
  const limited = open(net, { ...options, rateLimit: { packetsPerSecond: 1, burst: 5 } })
  const small = open(net, { ...options, queueBytes: 8192 })
  await net.cross(times(40, (id) => resv(family, { id, payload: rsvp(pattern(200)) })))
  for (const [sock, cause] of [
    [limited, 'rateLimited'],
    [small, 'queueFull'],
  ]) {
    const { pending } = sock.stats()
    t.ok(pending > 0 && pending < 40)
    counted(t, sock, { pending, [cause]: 40 - pending })
  }
  t.strictSame(errorsAt(net.a), [])
})

testBoth('listen shares packets among a group, by flow', async (t, net, family) => {
  const members = times(2, () => listening(net, family, { group: 'rsvpd' }))
  t.throws(() => listening(net, family, { group: 'rsvpd', listen: false }), { code: 'EBUSY' })
  const source = (n) => (family === 4 ? `192.0.2.${100 + n}` : `2001:db8:a::${100 + n}`)
  const sent = times(64, (id) => resv(family, { id, source: source(id % 32) }))
  await net.cross(sent)
  const got = members.map((sock) => ids(sock.got.splice(0)))
  t.strictSame(
    got.flat().sort((a, b) => a - b),
    ids(sent),
    'each goes to one member',
  )
  t.ok(got.every((own) => own.length > 0 && own.every((id) => own.includes(id ^ 32))))

  members[0].close()
  await net.cross([...sent, resv(family, { id: 64 })])
  t.strictSame([members[1].got.length, errorsAt(net.a)], [65, []], 'the last one gets all')
})

for (const [name, { needs, setup, link, ingress }] of Object.entries(STACKED_LINKS)) {
  testBoth(`listen on ${name}`, { needs }, async (t, net, family) => {
    await setup(net)
    const sockets = [listening(net, family), listening(net, family, { interface: ingress })]
    const sent = [resv(family), alert(family, { id: 2, destination: ROUTER_A[family] })]
    await net.cross(sent, link)
    for (const sock of sockets) sameBytes(t, sock.got, sent)
    const [unbound, bound] = sockets.map(({ got }) => got[0].interface)
    t.equal(bound, ingress)
    t.equal(unbound, ingress, 'unbound too', {
      skip: needs === 'vrf' && skipWithout('local ingress in a VRF'),
    })
    t.strictSame(errorsAt(net.a), [])
  })
}

testBoth('listen hears a link that is made later', async (t, net, family) => {
  const sock = listening(net, family)
  const wire = await addLink(net, 'dial0')
  wire.send(resv(family))
  const [packet] = await taken(sock, 1)
  t.equal(packet.interface, 'dial0')
})

testBoth("listen follows its link's name", async (t, net, family) => {
  await addLink(net, 'dial0')
  const sock = listening(net, family, { interface: 'dial0' })
  net.router.ip('link delete dial0')
  const wire = await addLink(net, 'dial0')
  await until(() => wire.send(resv(family)) ?? sock.got.length)
  t.equal(sock.got[0].ifindex, net.router.ifindex('dial0'))
})

testBoth("listen with the paper's calls", async (t, net, family) => {
  const sock = open(net, { family, types: ['ra'], protocols: [253], listen: true })
  await net.cross(resv(family, { id: 1 }))
  t.strictSame(errorsAt(net.a), [UNREACHABLE[family]])
  sock.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 1)
  await net.cross(resv(family, { id: 2 }))
  const message = await sock.recvmsg()
  t.strictSame([ids([message]), message.flags], [[2], MSG_IPOPT_COPY | MSG_IPOPT_LOCAL])
  sock.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 0)
  await net.cross(resv(family, { id: 3 }))
  t.strictSame(errorsAt(net.a), [UNREACHABLE[family]], 'only the third is answered')
})

test('listen is refused without a protocol, and for TCP, UDP and ICMP', async (t, net) => {
  for (const types of [undefined, ['ra'], ['rtcp'], ['igmp']]) {
    t.throws(() => open(net, { types, listen: true }), /listen must be false without/)
  }
  for (const protocol of [1, 6, 17, 58]) {
    t.throws(() => listening(net, 4, { protocols: [RSVP, protocol] }), /TCP, UDP and ICMP.*listen/)
  }
  const sock = listening(net, 4)
  t.throws(() => sock.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 0), /listen/)
  t.equal(sock.getsockopt(IPPROTO_IP, IPOPT_RECVRSVP), 1)
})
