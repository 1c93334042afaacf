// Where the back end differs from the module: each limit is reported, and loses nothing unasked.
import { counted, taken, test, testBoth } from '../support/harness.mjs'
import { alert, alerts, forwarded, ids, pattern, rsvp, times } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { holding, passing, queues, start, stop } from './support.mjs'

const ofLength = (family, length) =>
  alert(family, { payload: rsvp(pattern(length - alert(family, { payload: rsvp([]) }).length)) })

testBoth('a packet too long for netlink is never cut', { mtu: 65535 }, async (t, net, family) => {
  const copies = passing(net, { family, mode: 'copy' })
  const sock = holding(net, { family })
  const [longest, tooLong] = [65531, 65532].map((length) => ofLength(family, length))
  t.ok((await net.cross([longest, tooLong]))[0].equals(forwarded(tooLong)), 'it takes the fallback')
  const [packet] = await taken(sock, 1)
  t.ok(packet.data.equals(longest) && copies.got[0].data.equals(longest))
  packet.reinject(tooLong)
  t.ok((await net.b.receive(1))[0].equals(forwarded(tooLong)), 'though a replacement may be')
  counted(t, sock, { reinjected: 1, failed: 1 })
  counted(t, copies, { copied: 1, failed: 1 })
})

for (const fallback of ['forward', 'drop']) {
  test(`a stopped reader's overflow takes the fallback: ${fallback}`, async (t, net) => {
    const child = await start(net, 'pass', { fallback, queueBytes: 256 * 1024 })
    await stop(child)
    const sent = 600
    const passed = (await net.cross(times(sent, (id) => alert(4, { id })))).length
    const [{ waiting }] = queues(net)
    t.ok(waiting > 0 && waiting < sent)
    t.equal(passed, fallback === 'drop' ? 0 : sent - waiting)

    child.kill('SIGCONT')
    await until(() => queues(net)[0].waiting === 0)
    const late = (await net.arrivals()).length
    t.ok(fallback === 'drop' ? late > 0 && late <= waiting : late === waiting)
    net.a.send(alert(4, { id: sent }))
    t.strictSame(ids(await net.b.receive(1)), [sent], 'and the reader goes on')
  })
}

test("the kernel's own overflow is counted", async (t, net) => {
  const sock = holding(net, { queueBytes: 4096 })
  const passed = (await net.cross(alerts(4, 2000))).length
  counted(t, sock, { pending: 2000 - passed, queueFull: passed })
})
