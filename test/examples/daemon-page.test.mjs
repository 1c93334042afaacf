// docs/daemon.md, as printed.
import { spawnSync } from 'node:child_process'
import { chmodSync, cpSync, mkdirSync, readFileSync } from 'node:fs'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import tap from 'tap'
import { buildPacket, buildRsvp, decodePacket } from '../../dist/index.js'
import { stop } from '../conformance/children.mjs'
import { cannotChangeUser, listening, PATIENT } from '../ipodump/programs.mjs'
import { root } from '../support/build.mjs'
import { temporary } from '../support/files.mjs'
import { bareTest, sameBytes, test } from '../support/harness.mjs'
import { A, B, forwarded, ROUTER_A, ROUTER_B, RSVP, upTo } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { pcap } from '../unit/captures.mjs'
import { lsp, Peer } from './rsvp-peers.mjs'

const ADDON = 'build/Release/ipoption.node'
const NOBODY = { uid: 65534, gid: 65534 }

const page = readFileSync(join(root, 'docs/daemon.md'), 'utf8')
const blocks = [...page.matchAll(/^```(\w+)\n(.*?)^```$/gms)]
const first = (language) => blocks.find((block) => block[1] === language)[2]

// A copy of the package, since another user may not be able to reach the checkout.
const cwd = temporary(tap)
chmodSync(cwd, 0o755)
const installed = join(cwd, 'node_modules/pf-ipoption')
mkdirSync(installed, { recursive: true })
for (const part of ['package.json', 'dist', ADDON, 'node_modules/node-gyp-build']) {
  cpSync(join(root, part), join(installed, part), { recursive: true, dereference: true })
}
for (const [, language, code] of blocks) {
  if (language === 'js') writeFileSync(join(cwd, /^\/\/ (\S+)/.exec(code)[1]), code)
}

const session = { name: 'session', destination: B[4], protocol: 17, port: 5004 }
const hop = (address, handle) => ({ name: 'hop', address, handle })
const packet = (source, destination, type, objects) => {
  const options = type === 1 ? [{ name: 'ra' }] : []
  const payload = buildRsvp({ type, objects })
  return buildPacket({ source, destination, options, protocol: RSVP, payload })
}
const PATH = packet(A[4], B[4], 1, [session, hop(A[4], 77)])
const RESV = packet(B[4], ROUTER_B[4], 2, [session, hop(B[4])])

const startDaemon = (net) => listening(net.router, process.execPath, ['daemon.mjs'], { cwd })

test('daemon.md: watch.mjs prints both kinds of message', async (t, net) => {
  const watch = net.router.spawn(process.execPath, ['watch.mjs'], { cwd, env: PATIENT })
  await until(() => {
    net.a.send(PATH)
    net.b.send(RESV)
    return watch.errors || /to-a transit 1 .*to-b in 2 .*'hop'/s.test(watch.output)
  }, 'a Path and a Resv')
  t.equal(watch.errors, '')
})

test('daemon.md: daemon.mjs is a hop, and passes on what is not its business', async (t, net) => {
  const daemon = await startDaemon(net)
  const [head, tail] = [new Peer(net.a.wire, A[4]), new Peer(net.b.wire, B[4])]
  const tunnel = packet(A[4], B[4], 1, Object.values(lsp(4).path))
  const cut = buildPacket({ ...decodePacket(PATH), payload: Buffer.alloc(3) })
  net.a.send([tunnel, cut])
  sameBytes(t, await net.b.receive(2), [tunnel, cut].map(forwarded))

  // Each names a hop of the other family.
  const other = { ...session, port: 5006 }
  net.a.send([packet(A[4], B[4], 1, [other, hop(A[6])]), PATH])
  const path = await tail.next('path', (message) => message.session.port === session.port)
  t.hasStrict(path, { hop: { address: ROUTER_B[4] }, sendTtl: 63, packet: { ttl: 63 } })
  net.b.send([packet(B[4], ROUTER_B[4], 2, [other, hop(B[6])]), RESV])
  t.hasStrict(await head.next('resv'), { session, hop: hop(ROUTER_A[4], 77) })

  daemon.kill('SIGUSR1')
  await until(() => /seen: 6,/.test(daemon.errors), 'the counts')
  t.equal(await daemon.stop('SIGTERM'), 0)
  t.notMatch(daemon.errors, /Debugger|Error/)
})

test('daemon.md: no Path passes undecided during a restart', async (t, net) => {
  const tail = new Peer(net.b.wire, B[4])
  let sent = 0
  /** Sends Paths of several flows, each for a session of its own, until `step` is over. */
  async function underTraffic(step) {
    let over = false
    const result = step.finally(() => (over = true))
    await until(() => {
      // At most one round is under way, so a slow daemon's queue does not overflow.
      if (tail.waiting.length < sent) return false
      for (let flow = 0; flow < 8; flow++) {
        const objects = [{ ...session, port: ++sent }, hop(A[4])]
        net.a.send(packet(`192.0.2.${100 + flow}`, B[4], 1, objects))
      }
      return over
    }, 'a step of the restart')
    return result
  }

  const old = await startDaemon(net)
  const next = await underTraffic(startDaemon(net))
  t.equal(await underTraffic(old.stop('SIGTERM')), 0)
  await until(() => tail.waiting.length >= sent, 'the last Paths')
  t.equal(await next.stop('SIGTERM'), 0)

  const ports = tail.waiting.map((path) => path.session.port).sort((one, other) => one - other)
  t.strictSame(ports, upTo(sent), 'each arrives once')
  const hops = new Set(tail.waiting.map((path) => path.hop.address))
  t.strictSame([...hops], [ROUTER_B[4]], 'with the router as its hop')
})

test('daemon.md: the new process gets what a hung one has not decided', async (t, net) => {
  const old = await startDaemon(net)
  await stop(old)
  t.strictSame(await net.cross(PATH), [], 'the Path is held')
  await startDaemon(net)
  await old.stop('SIGKILL')
  const path = await new Peer(net.b.wire, B[4]).next('path')
  t.equal(path.hop.address, ROUTER_B[4])
})

bareTest('daemon.md: the test with real sockets needs no root', {}, async (t) => {
  const user = cannotChangeUser ? {} : NOBODY
  const env = { ...process.env, PATH: `${join(process.execPath, '..')}:${process.env.PATH}` }
  const ran = spawnSync('sh', ['-c', first('sh')], { cwd, env, encoding: 'utf8', ...user })
  t.equal(ran.stderr + ran.stdout, first('text'))
  t.equal(ran.status, 0)
})

bareTest('daemon.md: replay.mjs drives the hop from a capture', {}, async (t) => {
  writeFileSync(join(cwd, 'rsvp.pcap'), pcap([RESV, PATH, RESV]))
  const ran = spawnSync(process.execPath, ['replay.mjs', 'rsvp.pcap'], { cwd, encoding: 'utf8' })
  const line = (type, to) => `type ${type} to ${to}, with the hop 203.0.113.1\n`
  t.equal(ran.stderr + ran.stdout, line(1, B[4]) + line(2, A[4]))
})
