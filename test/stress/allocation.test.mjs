// What the module does when its allocations fail.
import { writeSync } from 'node:fs'
import { open } from '../support/harness.mjs'
import { alerts, bytes, times } from '../support/packets.mjs'
import { ints } from '../support/syscall.mjs'
import { Traffic } from '../support/traffic.mjs'
import { until } from '../support/wait.mjs'
import {
  DEBUG_KERNEL,
  REINJECT,
  accountFor,
  endsWell,
  failAllocations,
  mixture,
} from './stress.mjs'
import { openDevice, sized, startReader, stressTest, totals } from './stress.mjs'

/** A verdict of the device for a packet that is not held, with a replacement of that length. */
const lateVerdict = (length = 0) => bytes(ints(0, 0, REINJECT, length), Buffer.alloc(length))

// Only the debug kernel can inject faults, and it does so in slabs: up to 8 KiB.
if (DEBUG_KERNEL) {
  stressTest('when allocations fail, packets take the fallback', async (t, net) => {
    const reader = await startReader(net)
    open(net, { mode: 'copy', queueBytes: 1 << 16 })
    // The kernel's own forwarding of these allocates nothing that it cannot do without.
    const traffic = new Traffic(net, mixture().slice(1), { window: 256 })
    await failAllocations(t, 20)
    await traffic.advance(sized(2000, 30_000))
    await traffic.stop()
    net.sockets.pop().close()
    const { failed, reinjected } = await accountFor(t, net, traffic)
    t.ok(failed > 0 && reinjected > 0)
    await endsWell(t, reader)
  })

  stressTest('a long batch of verdicts needs no memory', async (t, net) => {
    const reader = await startReader(net)
    reader.kill('SIGSTOP')
    net.a.send(alerts(4, 200))
    await until(() => totals(net).pending === 200, 'held packets')
    await failAllocations(t, 100)
    reader.kill('SIGCONT')
    await until(() => totals(net).pending === 0, 'verdicts')
    t.has(totals(net), { seen: 200, reinjected: 200 })
    await endsWell(t, reader)
  })

  stressTest('without memory, a write stops only at a long replacement', async (t) => {
    const fd = openDevice(t)
    const plain = Buffer.concat(Array(100).fill(lateVerdict()))
    await failAllocations(t, 100)
    t.equal(writeSync(fd, Buffer.concat([plain, lateVerdict(2000)])), plain.length)
    t.throws(() => writeSync(fd, lateVerdict(2000)), { code: 'ENOMEM' })
  })

  // The guest fails on any trace in the kernel's log.
  stressTest('a socket that finds no memory is refused without a trace', async (t, net) => {
    // These make the table of chains longer than a page, so that vmalloc is tried after the slab.
    const types = times(254, (i) => i + 2)
    open(net)
    await failAllocations(t, 40)
    const outcomes = new Set()
    for (let i = 0; i < 200; i++) {
      try {
        open(net, { types }).close()
        outcomes.add('opened')
      } catch (error) {
        outcomes.add(error.code)
      }
    }
    t.strictSame([...outcomes].sort(), ['ENOMEM', 'opened'])
  })
}
