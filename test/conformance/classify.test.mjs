// Which packets a socket gets: its types, and the filters that narrow them.
import { counted, open, passing, test, testBoth } from '../support/harness.mjs'
import { A, B, C, RSVP, TCP, UDP, alert, alerts, bytes, echo, ids } from '../support/packets.mjs'
import { fragment, ip, option, pattern, rsvp, rtcp, tcp, udp } from '../support/packets.mjs'
import { routerAlert } from '../support/packets.mjs'

/** Sends every sample past one socket at a time, and compares the names of those that it gets. */
async function selects(t, net, family, samples, expectations) {
  const names = Object.keys(samples)
  const packets = names.map((name, id) => ip(family, { ...samples[name], id }))
  const arrivals = ids(await net.cross(packets))
  for (const [options, wanted] of expectations) {
    const sock = passing(net, { family, ...options })
    const arrived = ids(await net.cross(packets)).sort((one, other) => one - other)
    t.strictSame(
      { got: ids(sock.got).map((id) => names[id]), arrived },
      { got: names.filter((name) => wanted.includes(name)), arrived: arrivals },
      JSON.stringify(options),
    )
    sock.close()
  }
}

test('IPv4: each type selects its own packets', async (t, net) => {
  const samples = {
    plain: {},
    'plain RSVP': { payload: rsvp() },
    'plain RTCP': { payload: rtcp() },
    padding: { options: [[1, 1, 1, 1]] },
    rr: { options: [option.rr()] },
    ts: { options: [option.ts()] },
    sec130: { options: [option.sec()] },
    sec133: { options: [option.other(133)] },
    sec134: { options: [option.other(134)] },
    lsrr: { options: [option.lsrr([B[4]])] },
    ssrr: { options: [option.ssrr([B[4]])] },
    ra: { options: [option.ra()] },
    'ra 65535': { options: [option.ra(65535)] },
    rsvp: { options: [option.ra()], payload: rsvp() },
    rtcp: { options: [option.ra()], payload: rtcp() },
    'rr RSVP': { options: [option.rr()], payload: rsvp() },
    'rr and ra': { options: [option.rr(), 1, option.ra()] },
    2: { options: [option.other(2)] },
    20: { options: [option.other(20)] },
    255: { options: [option.other(255)] },
  }
  const withOptions = Object.keys(samples).filter((name) => !name.startsWith('plain'))
  await selects(t, net, 4, samples, [
    [{}, withOptions],
    [{ types: [] }, withOptions],
    [{ types: ['rr'] }, ['rr', 'rr RSVP', 'rr and ra']],
    [{ types: ['ts'] }, ['ts']],
    [{ types: ['sec'] }, ['sec130', 'sec133', 'sec134']],
    [{ types: ['lsrr'] }, ['lsrr']],
    [{ types: ['ssrr'] }, ['ssrr']],
    [{ types: ['ra'] }, ['ra', 'ra 65535', 'rsvp', 'rtcp', 'rr and ra']],
    [{ types: ['rsvp'] }, ['rsvp']],
    [{ types: ['rtcp'] }, ['rtcp']],
    [{ types: ['rsvp', 'rtcp', 'ts'] }, ['rsvp', 'rtcp', 'ts']],
    [{ types: [130] }, ['sec130']],
    [{ types: [2, 255] }, ['2', '255']],
    // 20 is the router alert's number without its copied flag.
    [{ types: [20] }, ['20']],
  ])
})

test('IPv4: the walk ends at the end of the list, or at a malformed option', async (t, net) => {
  const samples = {
    'ra after NOPs': { options: [1, 1, 1, option.ra()] },
    'ra last of forty bytes': { options: [option.other(30, Array(34).fill(1)), option.ra()] },
    'ra after the end': { options: [0, option.ra()] },
    'ra inside another': { options: [option.other(30, option.ra())] },
    'ra before a bad one': { options: [option.ra(), [7, 40, 4, 0]] },
    'ra after length 0': { options: [[30, 0], option.ra()] },
    'ra after length 1': { options: [[30, 1], option.ra()] },
    'ra cut short': { options: [[1, 1, 148, 4]] },
    'ra without a length': { options: [[1, 1, 1, 148]] },
  }
  await selects(t, net, 4, samples, [
    [{ types: ['ra'] }, ['ra after NOPs', 'ra last of forty bytes', 'ra before a bad one']],
    [{ types: ['rr'] }, []],
    [{}, Object.keys(samples)],
  ])
})

test('IPv6: each type selects its own packets', async (t, net) => {
  const ra = option.ra6(1)
  const padN = (length) => option.other6(1, Buffer.alloc(length - 2))
  const destinationOptions = [60, bytes(0, padN(6))]
  const longOptions = [60, bytes(31, option.other6(30, pattern(252)))]
  const routing = [43, [0, 253, 0, 0, 0, 0, 0]]
  const samples = {
    plain: { payload: rsvp() },
    'plain, alert in destination options': { extensions: [[60, bytes(0, ra, padN(2))]] },
    padding: { options: [padN(6)] },
    30: { options: [option.other6(30)] },
    'alert inside 30': { options: [option.other6(30, ra)] },
    ra: { options: [ra] },
    'ra after Pad1': { options: [0, 0, ra] },
    'ra after PadN': { options: [padN(6), ra] },
    'ra far in': { options: [option.other6(31, pattern(254)), ra] },
    rsvp: { options: [ra], payload: rsvp() },
    'rsvp behind headers': { options: [ra], extensions: [longOptions, routing], payload: rsvp() },
    rtcp: { options: [ra], payload: rtcp() },
    'rtcp behind headers': { options: [ra], extensions: [destinationOptions], payload: rtcp() },
  }
  const starting = (pattern) => Object.keys(samples).filter((name) => pattern.test(name))
  await selects(t, net, 6, samples, [
    [{}, starting(/^(?!plain)/)],
    [{ types: ['ra'] }, starting(/^r/)],
    [{ types: [5] }, starting(/^r/)],
    [{ types: ['rsvp'] }, starting(/^rsvp/)],
    [{ types: ['rtcp'] }, starting(/^rtcp/)],
    [{ types: [30] }, ['30', 'alert inside 30']],
    [{ protocols: [RSVP] }, starting(/^rsvp/)],
  ])
})

testBoth('RTCP is told by its first two bytes, on any port', async (t, net, family) => {
  const over = (payload) => ({ options: [routerAlert(family)], payload })
  const samples = {
    191: over(rtcp({ type: 191 })),
    192: over(rtcp({ type: 192 })),
    223: over(rtcp({ type: 223 })),
    224: over(rtcp({ type: 224 })),
    'odd port': over(rtcp({ from: 53, to: 65535 })),
    'version 1': over(rtcp({ version: 1 })),
    'version 3': over(rtcp({ version: 3 })),
    'one byte': over(udp([0x80])),
    'not UDP': over({ ...rtcp(), protocol: 136 }),
  }
  await selects(t, net, family, samples, [[{ types: ['rtcp'] }, ['192', '223', 'odd port']]])
})

testBoth('protocols and alertValues narrow the types', async (t, net, family) => {
  const over = (payload, value) => ({ options: [routerAlert(family, value)], payload })
  const samples = {
    'udp 0': over(udp(), 0),
    'udp 68': over(udp(), 68),
    'tcp 1': over(tcp(), 1),
    'rsvp 1': over(rsvp(), 1),
    'rsvp 256': over(rsvp(), 256),
    'echo 65535': over(echo(family), 65535),
    'udp, no alert': { options: [family === 4 ? option.rr() : option.other6(30)] },
  }
  await selects(t, net, family, samples, [
    [{ protocols: [UDP] }, ['udp 0', 'udp 68', 'udp, no alert']],
    [{ protocols: [TCP, RSVP] }, ['tcp 1', 'rsvp 1', 'rsvp 256']],
    [{ protocols: [UDP], types: ['ra'] }, ['udp 0', 'udp 68']],
    [{ protocols: [UDP], types: ['rsvp'] }, []],
    [{ alertValues: [0] }, ['udp 0']],
    [{ alertValues: [1] }, ['tcp 1', 'rsvp 1']],
    [{ alertValues: [68, 256, 65535] }, ['udp 68', 'rsvp 256', 'echo 65535']],
    [{ alertValues: [1], protocols: [RSVP] }, ['rsvp 1']],
  ])
})

testBoth('interface narrows by ingress', { hosts: ['a', 'b', 'c'] }, async (t, net, family) => {
  const byName = passing(net, { family, interface: 'to-c' })
  const byIndex = passing(net, { family, interface: net.a.ifindexAtRouter })
  const egress = passing(net, { family, interface: 'to-b' })
  net.c.send(alert(family, { id: 2, source: C[family] }))
  t.equal((await net.cross(alert(family, { id: 1, source: A[family] }))).length, 2)
  t.strictSame(ids(byName.got), [2], 'by name')
  t.strictSame(ids(byIndex.got), [1], 'by index')
  counted(t, egress, {}, 'the egress does not count')
})

testBoth('what no socket wants is not held', async (t, net, family) => {
  const idle = [
    open(net, { family: family === 4 ? 6 : 4 }),
    open(net, { family, types: [30] }),
    open(net, { family, types: ['rtcp'] }),
    open(net, { family, protocols: [TCP] }),
    open(net, { family, alertValues: [9] }),
  ]
  const packets = [...alerts(family, 3), ...fragment(alert(family, { id: 4 }), 16)]
  net.a.send(packets)
  t.strictSame(ids(await net.b.receive(5)), [1, 2, 3, 4, 4])
  for (const sock of idle) counted(t, sock, {}, 'nor counted')
})
