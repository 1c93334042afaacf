// The rule by which FreeBSD's module and its addon refuse a replacement. It runs on any host.
import { join } from 'node:path'
import { alert, hex, ip } from '../support/packets.mjs'
import { linesOf, root, scratch, test, tool } from './support.mjs'

// An address, and the fields in which it is refused.
const BOTH = ['source', 'destination']
const ADDRESSES = [
  ...['126.255.255.255', '128.0.0.1', '224.0.0.1'].map((address) => [address, []]),
  ...['::2', '::fffe:0:1', 'fe80::1', 'fec0:1::1'].map((address) => [address, []]),
  ...['127.0.0.1', '127.255.0.1', '::1', '::ffff:c000:202'].map((address) => [address, BOTH]),
  ...['fe80:1::1', 'febf:100::1', 'ff01::1', 'ff11::1', 'ff12:1::1'].map((scoped) => [
    scoped,
    BOTH,
  ]),
  ...['0.0.0.0', '::'].map((address) => [address, ['destination']]),
  ...['ff02::1', 'ff05:1::1'].map((address) => [address, ['source']]),
]

test('which replacements FreeBSD takes', (t) => {
  const driver = scratch(t)('replacement')
  const source = join(root, 'test/unit/replacement.c')
  tool(process.env.CC ?? 'cc', ['-Wall', '-Wextra', '-Werror', '-o', driver, source])
  const judge = (...packets) => linesOf(tool(driver, hex(packets)))

  for (const [address, refusedAs] of ADDRESSES) {
    const packets = BOTH.map((field) => ip(address.includes(':') ? 6 : 4, { [field]: address }))
    const wanted = BOTH.map((field) => (refusedAs.includes(field) ? 'refused' : 'taken'))
    t.strictSame(judge(...packets), wanted, address)
  }
  for (const family of [4, 6]) {
    const overlong = alert(family)
    overlong[family === 4 ? 21 : 43] = 9
    t.strictSame(judge(alert(family), overlong), ['taken', 'refused'], `IPv${family} options`)
  }
})
