// ipodump on a router. Starting Node in the guest is slow, so each run is asked several things.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import tap from 'tap'
import { CaptureReader } from '../../dist/capture/reader.js'
import { sendWhileStopped } from '../conformance/children.mjs'
import { backend } from '../support/capabilities.mjs'
import { temporary } from '../support/files.mjs'
import { dropping, holding, passing, sameBytes, taken, test } from '../support/harness.mjs'
import { network } from '../support/network.mjs'
import {
  A,
  address,
  B,
  C,
  ROUTER_A,
  alert,
  alerts,
  echo,
  GROUP,
  icmp6,
  igmp,
  rsvp,
  forwarded,
  ip,
  option,
  pattern,
  udp,
} from '../support/packets.mjs'
import { PATIENCE_MS, until } from '../support/wait.mjs'
import { cannotChangeUser, IPODUMP, ipodump, linesOf } from './programs.mjs'

const objects = (lines) => lines.map((line) => JSON.parse(line))

test('ipodump prints what crosses, which arrives as it would have anyway', async (t, net) => {
  const long = alert(4, { payload: udp(pattern(1000)) })
  const packets = [ip(4), ip(4, { options: [option.rr()], payload: echo() }), alert(4), long]
  const alone = await net.cross(packets)
  const dump = await ipodump(net.router, '-ix', '-s', '16')
  net.a.send(packets.slice(0, 1))
  const plain = await net.b.receive(1)
  net.a.send(packets.slice(1))
  sameBytes(t, [...plain, ...(await net.b.receive(3))], alone)

  const lines = await dump.lines(6)
  const start = `ifindex ${net.a.ifindexAtRouter} (to-a) IP ${A[4]} > ${B[4]}:`
  t.strictSame(
    lines.map((line) =>
      line
        .replace(/^\d\d:\d\d:\d\d\.\d{6} /, '')
        .replace(/\s|0x0000:/g, (found) => (line[0] === '\t' ? '' : found)),
    ),
    [
      `${start} ICMP echo request, id 1, seq 1, ttl 64, length 60, options [RR(3 free), EOL]`,
      `${start} RSVP Path, ttl 64, length 48, options [RA(0)]`,
      `${start} UDP 4000 > 5000, ttl 64, length 1032, options [RA(0)]`,
    ].flatMap((line, i) => [line, packets[i + 1].toString('hex', 0, 16)]),
  )
  t.equal(await dump.stop('SIGTERM'), 0)
  t.strictSame(linesOf(dump.errors), [
    `ipodump: listening on all interfaces for IPv4 all options, intercepting with the ${backend} back end`,
    '3 packets captured',
    '3 packets received by filter',
  ])
})

test('ipodump -c 1 during a burst loses none of the rest', async (t, net) => {
  const dump = await ipodump(net.router, '-c', '1')
  const burst = alerts(4, 300)
  await sendWhileStopped(net, dump, burst)
  t.equal(await dump.ended, 0)
  t.equal(linesOf(dump.output).length, 1)
  t.match(dump.errors, /^1 packet captured$/m)
  const arrived = await net.b.receive(burst.length)
  sameBytes(t, [...arrived, ...(await net.arrivals())], burst.map(forwarded))
})

test('ipodump -6 -T -I --json, beside a daemon', async (t, net) => {
  const daemon = dropping(net, { family: 6, protocols: [46] })
  const dump = await ipodump(net.router, '-6', '-T', 'RSVP', '-I', 'to-a', '--json')
  const before = Date.now()
  net.b.send(alert(6, { source: B[6], destination: A[6] }))
  net.a.send([alert(4), alert(6, { payload: udp() }), alert(6, { value: 1 })])
  await taken(daemon, 2)
  const [{ time, ...packet }] = objects(await dump.lines(1))
  t.strictSame(packet, {
    family: 6,
    direction: 'transit',
    ifindex: net.a.ifindexAtRouter,
    source: A[6],
    destination: B[6],
    protocol: 46,
    ttl: 64,
    length: 72,
    options: [
      { type: 5, name: 'ra', value: 1 },
      { type: 1, name: 'padn', length: 2 },
    ],
  })
  t.ok(Date.parse(time) >= before - 1000 && Date.parse(time) <= Date.now() + 1000, time)
  t.equal(await dump.stop('SIGHUP'), 0)
  t.equal(linesOf(dump.output).length, 1)
})

test('ipodump --passive --local -w', async (t, net) => {
  const file = join(temporary(t), 'saved.pcapng')
  const dump = await ipodump(
    net.router,
    ...'--passive --local -T rr -s 20 --json -w'.split(' '),
    file,
  )
  t.match(dump.errors, /copying/)

  const crossing = ip(4, { options: [option.rr()], payload: udp(pattern(900)) })
  const ping = ip(4, { destination: ROUTER_A[4], options: [option.rr()], payload: echo() })
  net.a.send(crossing)
  await net.b.receive(1)
  await dump.lines(1)
  net.a.send(ping)
  const [reply] = await net.a.receive(1)
  const printed = objects(await dump.lines(3))
  t.equal(await dump.stop(), 0)

  const reader = new CaptureReader()
  reader.push(readFileSync(file))
  const saved = [reader.next(), reader.next(), reader.next()]
  t.equal(reader.next(), undefined)
  reader.finish()
  const [transit, request, answer] = saved.map(({ data }) => Buffer.from(data))
  sameBytes(t, [transit, answer], [crossing, reply], 'whole packets')
  t.strictSame(request.subarray(36), ping.subarray(36), 'the kernel has written into its options')
  t.hasStrict(
    saved,
    ['transit', 'in', 'out'].map((direction, i) => ({
      direction,
      ifindex: net.a.ifindexAtRouter,
      interfaceName: 'to-a',
      nanoseconds: Number(printed[i].time.slice(20, 29)),
    })),
  )
})

test('ipodump --all --local with two links and an expression shows each message once', async (t, net) => {
  const links = ['-I', 'to-a', '-I', 'to-b', '-I', `${net.a.ifindexAtRouter}`]
  const dump = await ipodump(
    net.router,
    ...'-T rsvp --all --local --json'.split(' '),
    ...links,
    'not',
    'host',
    C[4],
  )
  const daemon = passing(net, { types: ['rsvp'], listen: true })
  const toRouter = { destination: ROUTER_A[4], payload: rsvp() }
  const steps = [
    () => net.a.send([alert(4, { destination: C[4] }), alert(4, { ttl: 9 })]),
    () => net.b.send(alert(4, { source: B[4], destination: A[4], ttl: 10 })),
    () => net.a.send(ip(4, { ...toRouter, ttl: 11 })),
    () => net.a.send(alert(4, { ...toRouter, ttl: 12 })),
    () => daemon.sendmsg(ip(4, { source: ROUTER_A[4], payload: rsvp(), ttl: 13 })),
  ]
  for (const [i, step] of steps.entries()) {
    await step()
    await dump.lines(i + 1)
  }
  await net.settle()
  t.equal(await dump.stop(), 0)
  t.strictSame(
    objects(linesOf(dump.output)).map(({ direction, ttl }) => `${direction} ${ttl}`),
    ['transit 9', 'transit 10', 'in 11', 'in 12', 'out 13'],
  )
  t.match(dump.errors, /\n5 packets captured\n5 packets received by filter\n$/)
})

test('ipodump -T igmp,mld', async (t, net) => {
  const dump = await ipodump(net.router, '-T', 'igmp,mld', 'dst', GROUP[4], 'or', GROUP[6])
  t.match(dump.errors, /for IPv4 igmp and IPv6 mld, copying/)
  const report = icmp6(131, Buffer.concat([Buffer.alloc(4), address(GROUP[6])]))
  net.a.send([
    ip(4, { destination: GROUP[4], ttl: 1, payload: igmp(0x16, GROUP[4]) }),
    alert(6, { source: 'fe80::2', destination: GROUP[6], ttl: 1, payload: report }),
  ])
  t.match(
    (await dump.lines(2)).sort((a, b) => a.length - b.length),
    [/ in IP .*IGMPv2 report/, / in IP6 .*MLDv1 report/],
  )
  t.equal(await dump.stop(), 0)
})

test('ipodump --check names each obstacle and its cure, and changes nothing', async (t, net) => {
  const check = async (...command) => {
    const child = net.router.spawn(command[0], [...command.slice(1), IPODUMP, '--check'])
    return { status: await child.ended, lines: linesOf(child.output) }
  }
  net.router.sysctl({
    'ipv4/conf/to-b/forwarding': 0,
    'ipv4/conf/to-a/rp_filter': 1,
    'ipv4/conf/all/accept_source_route': 0,
  })
  const held = holding(net)
  net.a.send(alert(4))
  await until(() => held.got.length, 'a packet to be held')
  const { status, lines } = await check(process.execPath)
  t.equal(status, 0)
  t.match(lines, [
    new RegExp(`^ok +back end: ${backend}, because`),
    /^ok +module: /,
    /^ok +library: version \d/,
    /^ok +privileges: user 0 has CAP_NET_ADMIN$/,
    /^note forwarding: off for IPv4 on to-b,.*sysctl -w net.ipv4.conf.to-b.forwarding=1"$/,
    /^note rp_filter: strict on to-a:.*net.ipv4.conf.to-a.rp_filter=0"$/,
    /^note source routing: off.*net.ipv4.conf.all.accept_source_route=1/,
    /^note other sockets: (process \d+|NFQUEUE \d+)/,
    /^(ok|note) +features: a program can change payload, options and addresses/,
  ])
  held.got[0].reinject()
  sameBytes(t, await net.b.receive(1), [forwarded(alert(4))])

  for (const line of lines.slice(4, 7)) {
    const [command, ...args] = /"sudo (.*)"$/.exec(line)[1].split(' ')
    t.equal(await net.router.spawn(command, args).ended, 0)
  }
  const weak = await check('setpriv', '--bounding-set=-net_admin', process.execPath)
  t.equal(weak.status, 1)
  t.match(weak.lines.slice(3), [
    /^fail privileges: .*lacks CAP_NET_ADMIN; run it with sudo/,
    /^ok/,
    /^ok/,
    /^ok/,
  ])
})

test('ipodump says which family is not forwarded', async (t, net) => {
  net.router.sysctl({ 'ipv6/conf/all/forwarding': 0, 'ipv4/conf/to-b/forwarding': 0 })
  const errors = async (...flags) => {
    const dump = await ipodump(net.router, ...flags)
    await dump.stop()
    return dump.errors
  }
  const [six, link, local] = await Promise.all([
    errors('-6'),
    errors('-I', 'to-b'),
    errors('-6', '--local'),
  ])
  t.match(six, /IPv6 forwarding is off \(net.ipv6.conf.all.forwarding\), so --local is needed/)
  t.match(link, /IPv4 forwarding is off \(net.ipv4.conf.to-b.forwarding\).*--local/)
  t.notMatch(local, /forwarding/)
})

test('ipodump fails with one line', async (t, net) => {
  const noLink = net.router.spawn(process.execPath, [IPODUMP, '-I', 'nowhere'])
  const weak = net.router.spawn('setpriv', ['--bounding-set=-net_admin', process.execPath, IPODUMP])
  t.strictSame(await Promise.all([noLink.ended, weak.ended]), [1, 1])
  t.match(noLink.errors, /^ipodump: .*no interface "nowhere".*\n$/)
  t.match(weak.errors, /^ipodump: .*CAP_NET_ADMIN.*\n$/)
})

tap.test('ipodump -Z', { skip: cannotChangeUser, timeout: 3 * PATIENCE_MS }, async (t) => {
  const net = await network(t)
  const later = holding(net)
  const dump = await ipodump(net.router, '-Z', 'nobody', '-i')
  const status = readFileSync(`/proc/${dump.pid}/status`, 'utf8')
  for (const ids of ['Uid', 'Gid']) t.match(status, new RegExp(`^${ids}:(\\t65534){4}$`, 'm'))
  t.match(status, /^Groups:\t65534 ?$/m)
  t.match(status, /^CapPrm:\t0+$/m)

  net.a.send(alert(4))
  await until(() => later.got.length, 'the packet to pass ipodump')
  t.match(await dump.lines(1), [/\(to-a\) IP .*RSVP Path/])
  dump.kill('SIGUSR1')
  await until(() => /ipodump: 1 packet captured; 1 packet received by filter\n/.test(dump.errors))
  t.equal(await dump.stop(), 0)
  t.notMatch(dump.errors, /debugger/i)
  t.match(dump.errors, /\n1 packet captured\n1 packet received by filter\n/)
})
