// A kernel that lacks a module is told so by name. This runs alone in a new guest, which has loaded
// none of them yet: it forbids them all, and allows one after another.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { test } from '../../support/harness.mjs'
import { alert } from '../../support/packets.mjs'
import { open, passing } from '../support.mjs'

if (!process.env.IPOPTION_GUEST)
  throw new Error('this changes the whole kernel: use test/rig/guest')

const FOLDER = '/run/modprobe.d'

/** The modules that cure it, the socket's options, and the refusal until then. */
const STEPS = [
  [['nfnetlink_queue'], {}, { code: 'EPROTONOSUPPORT', message: /nfnetlink_queue/ }],
  [['nft_fib_ipv4'], {}, { code: 'EPROTONOSUPPORT', message: /nft_fib/ }],
  [['nft_queue', 'xt_NFQUEUE'], {}, { code: 'EPROTONOSUPPORT', message: /nft_queue/ }],
  [[], { mode: 'copy' }, { code: 'ENOTSUP', message: /option mode/ }],
  [['nft_log', 'xt_NFLOG'], { recvLocal: true }, { code: 'ENOTSUP', message: /option recvLocal/ }],
  [['nft_hash'], { group: 1 }, { code: 'ENOTSUP', message: /option group/ }],
]

test('what the kernel lacks is named, and found once it is there', async (t, net) => {
  mkdirSync(FOLDER, { recursive: true })
  t.teardown(() => rmSync(FOLDER, { recursive: true }))
  for (const name of STEPS.flatMap(([modules]) => modules)) {
    writeFileSync(`${FOLDER}/${name}.conf`, `blacklist ${name}\n`)
  }
  for (const [modules, options, refusal] of STEPS) {
    t.throws(() => open(net, options), refusal)
    for (const name of modules) rmSync(`${FOLDER}/${name}.conf`)
  }
  const sock = passing(net, { group: 1, recvLocal: true })
  t.equal((await net.cross(alert(4))).length, 1)
  t.equal(sock.got.length, 1)
})
