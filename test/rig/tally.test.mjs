import { join } from 'node:path'
import t from 'tap'
import { runJob } from './tally.mjs'

const log = join(t.testdir(), 'log')

const cases = [
  ['a clean run', 'ok 1\nok 2\n1..2', 0, [2, 0, 0]],
  ['a failure', 'ok 1\nnot ok 2\n1..2', 1, [1, 1, 0]],
  ['a skip', 'ok 1\nok 2 # SKIP no captures\n1..2', 0, [1, 0, 1]],
  ['a skipped file', '1..0 # SKIP no captures', 0, [0, 0, 1]],
  ['subtests', '# Subtest: a\n    ok 1\n    ok 2\n    1..2\nok 1 - a\n1..1', 0, [2, 0, 0]],
  ['a kernel warning after passing tests', 'ok 1\n1..1', 125, [1, 1, 0]],
  ['output that stops early', '1..2\nok 1', 0, [1, 1, 0]],
  ['output without a plan', 'ok 1', 0, [1, 1, 0]],
  ['no tests', '1..0', 0, [0, 1, 0]],
  ['no output', '', 0, [0, 1, 0]],
]
for (const [name, tap, status, wanted] of cases) {
  const result = await runJob(['sh', '-c', `echo "$0"; exit ${status}`, tap], log)
  t.same([result.passed, result.failed, result.skipped], wanted, name)
}
t.equal((await runJob(['./no-such-program'], log)).failed, 1, 'a missing program')

const warning = '(node:1) [IPOPTION_HOLD_EXPIRED] Warning: a packet had no verdict'
const crash = `echo 'ok 1 - first'; echo "$0" >&2; echo 'out of memory' >&2; kill -ABRT $$`
t.strictSame(
  (await runJob(['sh', '-c', crash, warning], log)).details,
  ['out of memory', 'exit status SIGABRT after "first"'],
  'a crash is reported with its cause and its place',
)
