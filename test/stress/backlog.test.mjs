// A virtual link puts what leaves into a CPU's backlog, which must neither drop nor reorder it.
import { holding, open, taken } from '../support/harness.mjs'
import { stayOnCpu, thisCpu } from '../support/network.mjs'
import { alert, ids, times, upTo } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { stressTest } from './stress.mjs'

const CAPTURE = { capture: true }

/**
 * While `action` runs, the end of a burst moves a few frames and leaves the rest to ksoftirqd,
 * which gets this thread's CPU only when the thread sleeps or leaves.
 */
function withSlowBacklog(net, action) {
  const core = (...args) => net.router.run('nsenter', ['-t', '1', '-n', 'sh', '-ec', ...args])
  const settings = '/proc/sys/net/core/netdev_budget /proc/sys/net/core/dev_weight'
  const before = core(`cat ${settings}`).trim().split('\n')
  const set = (values) => core(`for f in ${settings}; do echo $1 >$f; shift; done`, 'sh', ...values)
  set(['1', '1'])
  net.router.run('chrt', ['--fifo', '--pid', '1', `${process.pid}`])
  try {
    action()
  } finally {
    net.router.run('chrt', ['--other', '--pid', '0', `${process.pid}`])
    set(before)
  }
}

/** Each frame then costs far more to receive on that link than to send. */
function slowDown(namespace, link = 'eth0') {
  namespace.nft(`table netdev slow { chain in { type filter hook ingress device ${link} priority 0
    ${times(300, (i) => `meta mark ${i + 1} drop`).join('\n')}
  }; }`)
}

/** This thread is bound to one CPU, and RPS gives the link's frames to the other. */
function receiveElsewhere(namespace, link = 'eth0') {
  const other = 1 << (1 - thisCpu())
  namespace.withSysfs(`echo ${other} >/sys/class/net/${link}/queues/rx-0/rps_cpus`)
}

stressTest('a large release waits for a backlog that drains slowly', CAPTURE, async (t, net) => {
  const sock = holding(net, { queueBytes: 64 << 20 })
  for (let i = 0; i < 15; i++) await net.cross(times(200, () => alert(4)))
  withSlowBacklog(net, () => sock.close())
  t.equal((await net.arrivals()).length, 3000)
})

stressTest("a large release waits for another CPU's backlog", CAPTURE, async (t, net) => {
  const sock = holding(net, { queueBytes: 64 << 20 })
  for (let i = 0; i < 30; i++) await net.cross(times(200, () => alert(4)))
  receiveElsewhere(net.b)
  slowDown(net.b)
  sock.close()
  t.equal((await net.arrivals()).length, 6000)
})

stressTest('a flood that has been stopped leaves nothing in a backlog', async (t, net) => {
  slowDown(net.router, 'to-a')
  const sock = open(net, { mode: 'copy' })
  const traffic = new Traffic(net, [alert(4)])
  stayOnCpu((await traffic.report()).cpu)
  receiveElsewhere(net.router, 'to-a')
  await traffic.advance(3000)
  const { sent } = await traffic.stop()
  t.ok(sock.stats().seen >= sent - 1, 'but for the frame that the CPU may have in hand')
})

const WAYS_OUT = {
  reinjected: (packet) => packet.reinject(),
  sent(packet, sock) {
    packet.drop()
    sock.sendmsg(packet.data)
  },
}

for (const [name, pass] of Object.entries(WAYS_OUT)) {
  stressTest(
    `${name} packets stay in order when the reader changes CPU`,
    CAPTURE,
    async (t, net) => {
      const sock = holding(net)
      const wanted = upTo(800)
      for (let i = 0; i < wanted.length; i += 200) {
        await net.cross(wanted.slice(i, i + 200).map((id) => alert(4, { id })))
      }
      const packets = await taken(sock, wanted.length)
      slowDown(net.b)
      withSlowBacklog(net, () => {
        for (let round = 0; packets.length; round++) {
          // The few come soon after the many.
          for (const packet of packets.splice(0, round % 2 ? 2 : 198)) pass(packet, sock)
          // This delivers the verdicts.
          sock.stats()
          stayOnCpu(1 - thisCpu())
        }
      })
      t.strictSame(ids(await net.b.receive(wanted.length)), wanted)
    },
  )
}
