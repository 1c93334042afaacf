// Readers that die, stall, multiply and come and go, with every packet accounted for.
import { deciding, holding } from '../support/harness.mjs'
import { alert, ip, pattern, rsvp, times } from '../support/packets.mjs'
import { readProc } from '../support/proc.mjs'
import { Traffic } from '../support/traffic.mjs'
import { until } from '../support/wait.mjs'
import { accountFor, endsWell, liveSkbs, mixture, seeded, sized } from './stress.mjs'
import { startProgram, startReader, stressTest, totals } from './stress.mjs'

const FALLBACK_DROP = 0x20
const WINDOW = { window: 256 }

stressTest('kill -9 of readers loses nothing', async (t, net) => {
  const below = seeded()
  const traffic = new Traffic(net, mixture(), WINDOW)
  for (let round = 0; round < sized(4, 100); round++) {
    const reader = await startReader(net)
    await traffic.advance(300 + below(500))
    // Every other one dies with a full window, and the rest in mid-stride.
    if (round % 2) {
      reader.kill('SIGSTOP')
      await until(() => totals(net).pending > 200)
    }
    await reader.stop('SIGKILL')
  }
  const { closed, reinjected } = await accountFor(t, net, traffic)
  t.ok(closed > 0 && reinjected > 0)
})

for (const flags of [0, FALLBACK_DROP]) {
  stressTest(
    `SIGSTOP of the reader, with fallback ${flags ? 'drop' : 'forward'}`,
    async (t, net) => {
      // The queue must fill before its oldest packet expires, however slow the sender is.
      const reader = await startReader(net, { flags, hold: 1000, queue: 1 << 15 })
      const traffic = new Traffic(net, mixture())
      for (let round = 0; round < sized(2, 30); round++) {
        const { reinjected } = totals(net)
        await until(() => totals(net).reinjected > reinjected)
        reader.kill('SIGSTOP')
        const before = totals(net)
        await until(() =>
          ['expired', 'queueFull'].every((fate) => totals(net)[fate] > before[fate]),
        )
        reader.kill('SIGCONT')
      }
      const lost = ({ expired, queueFull }) => (flags ? expired + queueFull : 0)
      const { sent, seen } = await accountFor(t, net, traffic, lost)
      t.equal(seen, sent)
      await endsWell(t, reader)
    },
  )
}

stressTest('one descriptor is shared by threads and forked processes', async (t, net) => {
  const reader = await startReader(net, { threads: 3, forks: 2 })
  const count = sized(4000, 200_000)
  const traffic = new Traffic(net, mixture(), { ...WINDOW, count })
  await traffic.until(({ sent }) => sent === count)
  const figures = await accountFor(t, net, traffic)
  t.has(figures, { reinjected: count, lateVerdicts: 0 }, 'each packet went to one of them')
  await endsWell(t, reader, 'a shutdown wakes them all')
})

stressTest('many threads open, change and close sockets', async (t, net) => {
  const traffic = new Traffic(net, [...mixture(4), ...mixture(6)], WINDOW)
  await traffic.advance(1)
  await endsWell(t, startProgram(net.router, 'churn', { threads: 8, rounds: sized(300, 20_000) }))
  const { reinjected, closed } = await accountFor(t, net, traffic)
  t.ok(reinjected > 0 && closed > 0)
})

stressTest('a steady socket sees every packet while others come and go', async (t, net) => {
  const steady = await startReader(net)
  const traffic = new Traffic(net, mixture(), WINDOW)
  await endsWell(t, startProgram(net.router, 'churn', { threads: 4, rounds: sized(200, 10_000) }))
  const { sent } = await accountFor(t, net, traffic)
  t.has(readProc(net.router).sockets, [{ seen: sent, reinjected: sent }])
  await endsWell(t, steady)
})

stressTest('members of a group die, and no packet takes the fallback', async (t, net) => {
  const member = () => startReader(net, { group: 1, flags: FALLBACK_DROP })
  const members = [await member(), await member()]
  const traffic = new Traffic(net, mixture(), WINDOW)
  for (let round = 0; round < sized(4, 100); round++) {
    members.push(await member())
    const [leaver] = members.splice(0, 1)
    await traffic.advance(300)
    await leaver.stop('SIGKILL')
  }
  const { sent, reinjected } = await accountFor(t, net, traffic)
  t.equal(reinjected, sent, 'a member decided each')
})

stressTest('a flood at ten times what the reader takes stays within queueBytes', async (t, net) => {
  const queueBytes = 1 << 18
  const alerts = times(9, () => alert(4, { payload: rsvp(pattern(1000)) }))
  const before = liveSkbs()
  const sock = holding(net, { queueBytes, fallback: 'drop' })
  const count = sized(10_000, 500_000)
  const traffic = new Traffic(net, [...alerts, ip(4, { payload: rsvp() })], { count, lead: 500 })

  let [decided, peak] = [0, 0]
  await traffic.until(({ sent }) => {
    const { seen, pendingBytes } = sock.stats()
    peak = Math.max(peak, pendingBytes)
    for (; sock.got.length > 0 && decided < seen / 10; decided++) sock.got.shift().reinject()
    return sent === count
  })
  await until(() => sock.stats().seen === 0.9 * count)
  // This tops the queue up, whatever the last verdicts freed.
  await net.cross(times(300, () => alerts[0]))
  t.ok(peak <= queueBytes && sock.stats().pendingBytes > queueBytes / 2, `at most ${peak} bytes`)
  const pinned = liveSkbs() - before
  t.ok(pinned < (2 * queueBytes) / alerts[0].length, `the allocator has ${pinned} more packets`)

  sock.close()
  const { kinds } = await traffic.until(({ kinds }) => kinds.at(-1).received >= count / 10)
  t.equal(kinds.at(-1).received, count / 10, 'ordinary traffic kept flowing')
  await accountFor(t, net, traffic, ({ queueFull, closed }) => queueFull + closed - 300)
})

stressTest('verdicts race with expiry, and nothing is sent twice', async (t, net) => {
  const below = seeded()
  const sock = deciding(net, { holdMs: 4 }, (packet) => {
    sock.got.length = 0
    if (below(2)) packet.reinject()
    else setTimeout(() => packet.reinject(), below(20))
  })
  const traffic = new Traffic(net, mixture(), { window: 32 })
  await traffic.advance(sized(1500, 50_000))
  await until(() => ['reinjected', 'lateVerdicts'].every((name) => sock.stats()[name] > 0))
  await accountFor(t, net, traffic)
})
