// NFQUEUE drops a replacement that it does not allow, and kernels differ in which those are. Such
// a packet re-enters through a TAP link. Where there can be none, it is refused.
import { fileURLToPath } from 'node:url'
import { counted, sameBytes, taken, test, testBoth } from '../support/harness.mjs'
import { addLink } from '../support/links.mjs'
import { NEXT_HOP, alert, forwarded, fragment, ip, joined, option } from '../support/packets.mjs'
import { parse, pattern, rsvp, tcp, udp } from '../support/packets.mjs'
import { turns } from '../support/wait.mjs'
import { WITHOUT_TUN, holding } from './support.mjs'

const CHANGER = fileURLToPath(new URL('changer.mjs', import.meta.url))

const message = (family, size) => alert(family, { payload: rsvp(pattern(size)) })
const cut = ({ protocol, body }, size) => ({ protocol, body: body.subarray(0, size) })

async function replace(net, sock, originals, changed, from = net.a) {
  from.send(originals)
  const [packet] = await taken(sock, 1)
  packet.reinject(changed)
  return net.arrivals()
}

testBoth('a replacement with other headers leaves', async (t, net, family) => {
  const sock = holding(net, { family })
  const other = (family === 4 ? option.other : option.other6)(30, pattern(2))
  const carrying = (payload) => alert(family, { payload })
  for (const [name, original, changed] of [
    ['other options', alert(family), ip(family, { options: [other], payload: rsvp() })],
    ['no options', alert(family), ip(family, { payload: rsvp() })],
    ['another protocol', alert(family), carrying(udp())],
    ['a fragment', alert(family), fragment(message(family, 100), 64)[0]],
    ['half a UDP header', carrying(udp()), carrying(cut(udp(), 4))],
    ['half a TCP header', carrying(tcp()), carrying(cut(tcp(), 16))],
    ['a bare UDP header', carrying(udp()), carrying(udp([]))],
    ['a bare TCP header', carrying(tcp([1])), carrying(tcp())],
    [
      'less than the header',
      ip(family, { options: [other, other, other, other, other] }),
      ip(family, { payload: udp([]) }),
    ],
  ]) {
    sameBytes(t, await replace(net, sock, original, changed), [forwarded(changed)], name)
  }
  counted(t, sock, { reinjected: 9 })
})

testBoth('so does one for a message that came in fragments', async (t, net, family) => {
  const sock = holding(net, { family, types: ['rsvp'] })
  for (const size of [9000, 3400, 2500, 2000, 100]) {
    const changed = message(family, size)
    const backwards = fragment(message(family, 3000), 1200).reverse()
    const arrived = await replace(net, sock, backwards, changed)
    const body = arrived.length > 1 ? joined(arrived) : parse(arrived[0]).body
    sameBytes(t, [body], [parse(changed).body], `${size} bytes`)
  }
  counted(t, sock, { reinjected: 5 })
})

test('the TAP link has no address or route, is not told of, and can be removed', async (t, net) => {
  const changes = []
  const sock = holding(net).on('change', (change) => changes.push(change))
  const changed = alert(4, { destination: NEXT_HOP[4] })
  const names = () => sock.interfaces().map(({ name }) => name)
  const before = names()
  sameBytes(t, await replace(net, sock, alert(4), changed), [forwarded(changed)])
  t.notMatch(
    net.router.ip('address show pf-ipoption0\nroute show table all'),
    /inet|dev pf-ipoption/,
  )
  await turns()
  t.strictSame([names(), changes], [before, []])

  for (const command of ['link set pf-ipoption0 down', 'link delete pf-ipoption0']) {
    net.router.ip(command)
    sameBytes(t, await replace(net, sock, alert(4), changed), [forwarded(changed)], command)
  }
  sock.close()
  t.notMatch(net.router.ip('link show'), 'pf-ipoption')
})

test('it keeps a filter only for links that are there', async (t, net) => {
  const sock = holding(net)
  const changed = alert(4, { destination: NEXT_HOP[4] })
  for (let round = 0; round < 3; round++) {
    const wire = await addLink(net, 'dial0')
    sameBytes(t, await replace(net, sock, alert(4), changed, wire), [forwarded(changed)])
    t.equal(
      net.router.run('tc', 'filter show dev pf-ipoption0 ingress'.split(' ')).match(/mirred/g)
        .length,
      1,
    )
    net.router.ip('link delete dial0')
  }
})

test('IPv6: an IOAM trace can be changed, and never gets this node twice', async (t, net) => {
  const trace = (value) =>
    ip(6, {
      options: [[1, 0], option.other6(0x31, [0, 0, 0, 1, 8, 0, 0x80, 0, 0, 0, 0, 0, 0, value])],
    })
  const sock = holding(net, { family: 6 })
  sameBytes(t, await replace(net, sock, trace(1), trace(2)), [forwarded(trace(2))])
  sock.close()

  net.router.sysctl({ 'ipv6/conf/to-a/ioam6_enabled': 1 })
  const later = holding(net, { family: 6 })
  await net.cross(trace(1))
  const elsewhere = Buffer.from(trace(2)).fill(9, 39, 40)
  t.throws(() => later.got[0].reinject(elsewhere), { code: 'ENOTSUP', message: /ioam6_enabled/ })
})

const USER = ['unshare', '--user', '--map-root-user', '--net']

for (const [where, prefix, reenters] of [
  ['in a user namespace', USER, true],
  ['without /dev/net/tun', WITHOUT_TUN, false],
  ['in a user namespace without /dev/net/tun', [...USER, ...WITHOUT_TUN], false],
]) {
  testBoth(`${where}, a change is made or refused as features says`, async (t, net, family) => {
    const [command, ...args] = [...prefix, process.execPath, CHANGER, String(family)]
    const { features, refusals, lost, arrived } = JSON.parse(net.router.run(command, args))
    const lacking = Object.keys(features).filter((name) => !features[name])
    t.strictSame(Object.keys(refusals), lacking)
    t.equal(features.changeAddresses, reenters)
    for (const refusal of Object.values(refusals)) t.match(refusal, /^ENOTSUP .*\/dev\/net\/tun/)
    t.strictSame(
      [arrived, lost],
      reenters ? [1, 0] : [0, 1],
      'and a reload loses nothing uncounted',
    )
  })
}
