import { spawnSync } from 'node:child_process'
import t from 'tap'

const run = (args, env) =>
  spawnSync(process.execPath, ['test/rig/run.mjs', '--list', ...args], { encoding: 'utf8', env })

t.match(run(['routers'], { IPOPTION_JOBS: '1' }), { status: 0, stdout: /^routers and / })
t.match(run(['nothing'], {}), { status: 2, stderr: "no job matches 'nothing'" })
for (const IPOPTION_JOBS of ['0', '1.5', 'many']) {
  t.match(run([], { IPOPTION_JOBS }), { status: 2, stderr: 'IPOPTION_JOBS' }, IPOPTION_JOBS)
}
