// The rules that the back end sets up for itself, and what they keep inside the kernel.
import { readdirSync } from 'node:fs'
import { counted, sameBytes, sum, taken, test, testBoth } from '../support/harness.mjs'
import { A, B, ROUTER_A, ROUTER_B, TCP, alert, alerts, be16, bytes } from '../support/packets.mjs'
import { echo, fragment, ids, ip, option, pattern, rtcp, times, udp } from '../support/packets.mjs'
import { SOCK_RAW, ints, shorts } from '../support/syscall.mjs'
import { sendOn } from '../support/transport.mjs'
import { until } from '../support/wait.mjs'
import { everQueued, guardians, holding, open, passing, queues, start, tables } from './support.mjs'

test('the rules vanish with the socket, and with a killed process', async (t, net) => {
  const sock = open(net, { recvLocal: true })
  t.match(tables(net), [/^table ip pf-ipoption-\d+$/])
  sock.close()
  t.strictSame([tables(net), queues(net)], [[], []], 'on close')

  const child = await start(net, 'hold', { family: 6, fallback: 'drop' })
  t.match(tables(net), [/^table ip6 pf-ipoption-\d+$/])
  await child.stop('SIGKILL')
  await until(() => tables(net).length === 0)
  t.strictSame(queues(net), [], 'on kill -9')
  t.strictSame(ids(await net.cross(alerts(6, 2))), [1, 2])
})

test("the user's rules stay as they are, and cannot disturb ours", async (t, net) => {
  net.filter('forward', 'udp dport 22 drop')
  const before = net.router.nft('list ruleset')
  const sock = passing(net)
  t.strictSame(await net.cross(alert(4, { payload: udp([], { to: 22 }) })), [], 'and still apply')
  sock.close()
  t.equal(net.router.nft('list ruleset'), before)

  const later = passing(net)
  net.router.nft('flush ruleset')
  const [, handle] = /# handle (\d+)/.exec(net.router.run('nft', ['-a', 'list ruleset']))
  t.throws(() => net.router.nft(`delete table ip handle ${handle}`), /not permitted/)
  await net.cross(alert(4))
  counted(t, later, { reinjected: 1 })
})

test('queue numbers that are taken are passed over', async (t, net) => {
  const [AF_NETLINK, NETLINK_NETFILTER, FREE] = [16, 12, 62_000]
  const fd = net.router.socket(AF_NETLINK, SOCK_RAW, NETLINK_NETFILTER)
  const taken = times(65_536 - 61_000, (i) => 61_000 + i).filter((number) => number !== FREE)
  for (const number of taken) {
    const bind = bytes(0, 0, be16(number), shorts(8, 1), 1, 0, 0, 0)
    sendOn(fd, bytes(ints(16 + bind.length), shorts(0x302, 1), ints(0, 0), bind))
  }
  const sock = passing(net)
  t.strictSame(ids(await net.cross(alert(4))), [1])
  counted(t, sock, { reinjected: 1 })
  t.strictSame(
    queues(net).filter(({ ever }) => ever),
    [{ number: FREE, waiting: 0, ever: 1 }],
  )
  t.throws(() => open(net), { code: 'EADDRINUSE' })
})

test('the rules do not grow with the bridges, nor descriptors with a group', async (t, net) => {
  const descriptors = () =>
    sum([process.pid, ...guardians(net)].map((pid) => readdirSync(`/proc/${pid}/fd`).length))
  const rules = () => net.router.nft('list ruleset').match(/accept|goto|queue/g).length
  net.router.ip('link add first type bridge')
  const sock = open(net, { types: ['rsvp'] })
  const few = rules()
  sock.close()
  net.router.ip(times(20, (i) => `link add br${i} type bridge`).join('\n'))
  open(net, { types: ['rsvp'] })
  t.equal(rules(), few)

  const [, second, ...later] = times(8, () => {
    const before = descriptors()
    open(net, { group: 'pool' })
    return descriptors() - before
  })
  t.ok(Math.max(...later) <= second + 1, `each member takes ${later}`)
})

testBoth('plain, local and unwanted packets never leave the kernel', async (t, net, family) => {
  const other = family === 4 ? option.rr() : option.other6(30)
  holding(net, { family, types: ['rtcp'] })
  holding(net, { family, types: [31] })
  holding(net, { family, alertValues: [9] })
  holding(net, { family, protocols: [TCP] })
  holding(net, { family, interface: 'to-b' })
  const unwanted = [
    ip(family),
    ip(family, { options: [other] }),
    alert(family),
    alert(family, { payload: udp() }),
    ...fragment(alert(family), 16),
  ]
  t.equal((await net.cross(unwanted)).length, unwanted.length)

  holding(net, { family })
  const local = { destination: ROUTER_B[family], payload: echo(family) }
  await net.cross([ip(family), alert(family, local), ip(family, { ...local, options: [other] })])
  t.equal(net.a.take().length, 2)
  t.equal(everQueued(net), 0)
})

testBoth('an option behind many others is still found', async (t, net, family) => {
  const make = family === 4 ? option.other : option.other6
  const many = times(7, (i) => make(20 + i))
  const sock = passing(net, { family, types: [30] })
  const [wanted, unwanted] = [30, 31].map((type) => ip(family, { options: [...many, make(type)] }))
  t.equal((await net.cross([wanted, unwanted])).length, 2)
  sameBytes(t, sock.got, [wanted])
  counted(t, sock, { reinjected: 1 })
})

test('IPv4: so is a source route, and a local packet with many options is not held', async (t, net) => {
  const nops = Buffer.alloc(12, 1)
  const sock = holding(net)
  const destination = ROUTER_A[4]
  const routed = ip(4, { destination, options: [nops, option.lsrr([B[4]])] })
  await net.cross([ip(4, { destination, options: [nops], payload: echo() }), routed])
  sameBytes(t, await taken(sock, 1), [routed])
  t.equal(net.a.take().length, 1, 'the router answers')
})

testBoth('filters too long for the rules still hold', async (t, net, family) => {
  const sock = passing(net, {
    family,
    types: ['rtcp', ...times(40, (i) => 8 + i)],
    protocols: times(100, (i) => 17 + i),
    alertValues: times(64, (i) => i),
  })
  const report = (fields) => alert(family, { payload: rtcp(), source: A[family], ...fields })
  const wanted = report({ value: 63 })
  const others = [report({ value: 64 }), alert(family, { payload: udp(pattern(8)) })]
  t.equal((await net.cross([wanted, ...others])).length, 3)
  sameBytes(t, sock.got, [wanted])
})
