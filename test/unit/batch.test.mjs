// A batch reaches the module in order and once, whatever fails in it. batch.cc has the notation.
import { constants } from 'node:os'
import { join } from 'node:path'
import { root, scratch, test, tool } from './support.mjs'

const { EAGAIN, ENOMEM, EPERM, EPROTO } = constants.errno
const ALL_FEATURES = '7'

test('the addon, on a scripted module', (t) => {
  const driver = scratch(t)('batch')
  const flags = ['-std=c++17', '-Wall', '-Wextra', '-Werror', '-o', driver]
  tool(process.env.CXX ?? 'c++', [...flags, join(root, 'test/unit/batch.cc')])
  for (const [entries, wanted] of [
    ['', '+read|'],
    ['rsrcsr', '012345+read|'],
    ['sSs', `02+read| 1:${EPERM}`],
    ['sArso', `024+read| 1:${EAGAIN} 3:${EAGAIN}`],
    ['rCc', `0||2|+read| 1:${ENOMEM}`],
    ['sMs', `0||2|+read| 1:${ENOMEM}`],
    ['sSCsr', `0||3|4|+read| 1:${EPERM} 2:${ENOMEM}`],
    ['ACso', `||3|+read| 0:${EAGAIN} 1:${ENOMEM} 2:${EAGAIN}`],
    ['CAs', `|||+read| 0:${ENOMEM} 1:${EAGAIN} 2:${EAGAIN}`],
  ]) {
    t.equal(`${tool(driver, [ALL_FEATURES, entries])}`, wanted, `goes on in "${entries}"`)
  }
  for (const features of ['0', '1', '3']) {
    const wanted = `${EPROTO}: the loaded ipoption module is too old for this library`
    t.equal(`${tool(driver, [features, ''])}`, wanted, 'refuses an older module at open')
  }
})
