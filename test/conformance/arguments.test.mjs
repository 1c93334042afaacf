// A wrong argument names itself, and a system error says what to do.
import { IPOPT_RA, IPOPT_RECVRSVP, IPPROTO_IP, PF_IPOPTION, SOCK_RAW } from '../../dist/index.js'
import { IpOptionSocket, socket } from '../../dist/index.js'
import { backend } from '../support/capabilities.mjs'
import { open, passing, test } from '../support/harness.mjs'
import { alert } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { startProcess } from './children.mjs'
import { warnings } from './warnings.mjs'

const WRONG = {
  types: ['rsvp', 7, ['nonsense'], [0], [1], [256], [7.5], [null], ['constructor']],
  recvLocal: ['yes', 1],
  listen: ['yes', 1],
  mode: ['tap', 1],
  fallback: ['accept', true],
  holdMs: [0, -1, NaN, Infinity, '5', 2 ** 32 + 5],
  queueBytes: [0, -1, 1.5, '8M', 2 ** 32 + 65536],
  interface: [-1, 1.5, {}, '', 'nowhere0', 'to-a\0', 2 ** 32 + 1],
  protocols: [46, [256], [-1], ['udp']],
  alertValues: [0, [65536], [-1], ['0'], Array.from({ length: 65 }, (_, i) => i)],
  rateLimit: [100, {}, { packetsPerSecond: 0, burst: 1 }, { packetsPerSecond: 5, burst: 0 }],
  family: [5, '4', 0],
  group: [{}, '', 'x'.repeat(32), 'é'.repeat(16), 'a\0b'],
  backend: ['pcap', 1],
  signal: [{}, 'abort'],
}

test('a wrong option names itself, and opens nothing', async (t, net) => {
  for (const [name, values] of Object.entries(WRONG)) {
    for (const value of values) {
      const label = `${name}: ${JSON.stringify(value).slice(0, 40)}`
      t.throws(() => open(net, { [name]: value }), new RegExp(name), label)
    }
  }
  t.throws(() => open(net, { family: 6, types: ['rr'] }), /rr/, 'an IPv4 type with IPv6')
  t.throws(() => open(net, { holdMS: 5 }), /holdMS/, 'a misspelt option')
  for (const options of [null, 'rsvp', 5]) t.throws(() => new IpOptionSocket(options), /options/)
  t.throws(() => open(net, { holdMs: '5' }), TypeError)
  t.throws(() => open(net, { holdMs: 0 }), RangeError)
  t.equal((await net.cross(alert(4))).length, 1)
})

test('an option that is undefined has its default', async (t, net) => {
  const unset = Object.keys(WRONG).filter((name) => name !== 'holdMs')
  const sock = passing(net, Object.fromEntries(unset.map((name) => [name, undefined])))
  await net.cross(alert(4))
  t.equal(sock.got.length, 1)
})

test("wrong arguments of the paper's calls name themselves", async (t, net) => {
  t.throws(() => socket(2, SOCK_RAW, IPOPT_RA), /domain|family/)
  t.throws(() => socket(PF_IPOPTION, 1, IPOPT_RA), /SOCK_RAW/)
  for (const type of [1, 256, -1, 1.5])
    t.throws(() => socket(PF_IPOPTION, SOCK_RAW, type), /type|protocol|option/)

  const sock = open(net)
  t.throws(() => sock.setsockopt(6, IPOPT_RECVRSVP, 1), /level/)
  t.throws(() => sock.setsockopt(IPPROTO_IP, 9999, 1), /9999/)
  t.throws(() => sock.getsockopt(IPPROTO_IP, 9999), /9999/)
  t.throws(() => sock.setsockopt(IPPROTO_IP, IPOPT_RECVRSVP, 'on'), /value/)

  await t.rejects(sock.sendmsg('text'), /data/)
  await t.rejects(sock.sendmsg(alert(4).subarray(0, 10)), /data|packet/)
  await t.rejects(sock.sendmsg(alert(6)), /IPv4|family/)
  for (const options of [null, 5, { signal: 'abort' }, { timeout: 5 }]) {
    await t.rejects(sock.recvmsg(options), /options|signal/)
  }
  await t.rejects(sock.sendmsg(alert(4), { interface: 'to-b', ifindex: 1 }), /ifindex.*interface/)
  const wrong = {
    interface: [0, -1, 1.5, {}, null, '', 'to-b\0'],
    nextHop: ['b', '2001:db8::1', 5],
    ifindex: [-1, 'x'],
    mark: [-1, 2 ** 32, '1'],
  }
  for (const [name, values] of Object.entries(wrong)) {
    for (const value of values) {
      await t.rejects(
        sock.sendmsg(alert(4), { [name]: value }),
        new RegExp(name),
        `${name}: ${value}`,
      )
    }
  }
  t.strictSame(await net.arrivals(), [])
})

test('the backend option outranks IPOPTION_BACKEND', async (t, net) => {
  t.teardown(() => (process.env.IPOPTION_BACKEND = backend))
  process.env.IPOPTION_BACKEND = 'nonsense'
  t.throws(() => open(net), /IPOPTION_BACKEND/)
  t.equal(open(net, { backend }).backend, backend)
})

test('IPOPTION_HOLD_MS is the default of holdMs', async (t, net) => {
  t.teardown(() => delete process.env.IPOPTION_HOLD_MS)
  for (const wrong of ['1s', '0', '1e3', '-5', '3600001']) {
    process.env.IPOPTION_HOLD_MS = wrong
    t.throws(() => open(net, { holdMs: undefined }), /IPOPTION_HOLD_MS/, wrong)
  }
  open(net).close()
  process.env.IPOPTION_HOLD_MS = ' 7 '
  const raised = warnings(t, 'IPOPTION_HOLD_EXPIRED')
  open(net, { holdMs: undefined })
  net.a.send(alert(4))
  await until(() => raised.length)
  t.match(raised[0], /holdMs \(7\)/)
})

test('without CAP_NET_ADMIN, opening fails and says so', async (t, net) => {
  const prefix = ['setpriv', '--bounding-set=-net_admin', '--inh-caps=-net_admin']
  const child = await startProcess(net, 'refused', {}, { prefix })
  const error = JSON.parse(child.output.split('\n')[0])
  t.match(error, { code: 'EPERM', errno: -1, syscall: String, message: /CAP_NET_ADMIN/ })
})
