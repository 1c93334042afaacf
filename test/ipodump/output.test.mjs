// Whatever becomes of ipodump's output, the router forwards.
import { once } from 'node:events'
import { sendWhileStopped } from '../conformance/children.mjs'
import { sameBytes, test } from '../support/harness.mjs'
import { alert, alerts, forwarded, pattern, udp } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { IPODUMP, ipodump, linesOf, listening, PATIENT } from './programs.mjs'

/** 120 kB of JSON for each, so these are more than a pipe and the 8 MiB backlog hold. */
const FLOOD = { count: 110, packet: alert(4, { payload: udp(pattern(60_000)) }) }

async function flood(net) {
  for (let sent = 0; sent < FLOOD.count; sent += 2) {
    net.a.send([FLOOD.packet, FLOOD.packet])
    await net.b.receive(2)
  }
}

const countOf = (what, text) => Number(new RegExp(`(\\d+) packets? ${what}`).exec(text)?.[1] ?? 0)

test(
  'ipodump forwards while its pipe is blocked, with a bounded backlog',
  { mtu: 65000 },
  async (t, net) => {
    const dump = await ipodump(net.router, '--json', '-x', '-s', '0')
    dump.stdout.pause()
    await flood(net)
    dump.kill('SIGINT')
    await once(dump, 'exit')
    dump.stdout.resume()
    t.equal(await dump.ended, 0)
    const shown = countOf('captured', dump.errors)
    const missed = countOf('not shown: the output', dump.errors)
    t.ok(missed > 0, dump.errors)
    t.equal(shown + missed, FLOOD.count, 'each is counted')
    t.match(dump.errors, /bytes not written: the output is blocked/)
  },
)

test('ipodump forwards while its terminal is stopped', async (t, net) => {
  const env = { ...PATIENT, NODE: process.execPath, IPODUMP, NO_COLOR: '1', SHELL: '/bin/sh' }
  const command = '"$NODE" "$IPODUMP" -c 5 & read line; echo stopped >&3; wait $!'
  const stdio = Array(4).fill('pipe')
  const terminal = net.router.spawn('script', ['-qefc', command, '/dev/null'], { env, stdio })
  await until(() => /listening/.test(terminal.output))
  const [STOP, START] = ['\x13', '\x11']
  terminal.stdin.write(`${STOP}\n`)
  await once(terminal.stdio[3], 'data')
  // If a write blocked, the later packets would never arrive.
  for (const packet of alerts(4, 5)) {
    net.a.send(packet)
    await net.b.receive(1)
  }
  t.notMatch(terminal.output, /RSVP/, 'the terminal is stopped')
  terminal.stdin.write(START)
  t.equal(await terminal.ended, 0)
  t.equal(terminal.output.match(/RSVP Path/g).length, 5)
})

test('ipodump ends quietly when its pipe closes, and loses nothing', async (t, net) => {
  const dump = await ipodump(net.router)
  dump.stdout.destroy()
  await once(dump.stdout, 'close')
  const burst = alerts(4, 50)
  await sendWhileStopped(net, dump, burst)
  t.equal(await dump.ended, 0)
  t.match(dump.errors, /^[^\n]*listening[^\n]*\n$/)
  sameBytes(t, await net.b.receive(burst.length), burst.map(forwarded))
})

test('ipodump -w on a disk that fills says so, and loses nothing', async (t, net) => {
  const script = 'mount -t tmpfs -o size=8k none /mnt && exec "$0" "$1" -w /mnt/saved'
  const args = ['--mount', 'sh', '-c', script, process.execPath, IPODUMP]
  const dump = await listening(net.router, 'unshare', args)
  const burst = alerts(4, 100, { payload: udp(pattern(1000)) })
  await sendWhileStopped(net, dump, burst)
  t.equal(await dump.ended, 1)
  t.equal(linesOf(dump.errors).at(-1), 'ipodump: cannot write /mnt/saved: No space left on device')
  sameBytes(t, await net.b.receive(burst.length), burst.map(forwarded))
  sameBytes(t, await net.cross(burst[0]), [forwarded(burst[0])], 'and forwarding goes on')
})
