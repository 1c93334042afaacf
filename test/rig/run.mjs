// Runs the jobs of a plan side by side, and adds up their TAP.
//
//   node test/rig/run.mjs [--plan NAME] [--list] [WORD...]
//
// With words, only the jobs whose names hold one of them run. IPOPTION_JOBS says how many at once.
import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { plans } from './jobs.mjs'
import { runJob } from './tally.mjs'

function refuse(message) {
  console.error(message)
  process.exit(2)
}

const { values, positionals: words } = parseArgs({
  options: {
    plan: { type: 'string', default: 'everyday' },
    list: { type: 'boolean' },
  },
  allowPositionals: true,
})
if (!Object.hasOwn(plans, values.plan)) {
  refuse(`--plan is one of ${Object.keys(plans).join(', ')}`)
}

const { IPOPTION_JOBS: atOnce = String(availableParallelism()) } = process.env
if (!/^[1-9]\d{0,3}$/.test(atOnce)) refuse(`IPOPTION_JOBS is from 1 to 9999, not '${atOnce}'`)

const all = plans[values.plan]()
for (const word of words) {
  if (!all.some(({ name }) => name.includes(word))) refuse(`no job matches '${word}' (see --list)`)
}
const waiting = all.filter(({ name }) => !words.length || words.some((w) => name.includes(w)))
if (values.list) {
  for (const { name, command } of waiting) console.log(`${name}\n    ${command.join(' ')}`)
  process.exit()
}

const total = { passed: 0, failed: 0, skipped: 0 }
const counts = ({ passed, failed, skipped }) =>
  `${passed} passed, ${failed} failed, ${skipped} skipped`

/** The CPU time of the children that have ended. It grows by a job's when that ends. */
function childrenSeconds() {
  const fields = readFileSync('/proc/self/stat', 'utf8').split(') ').at(-1).split(' ')
  return (Number(fields[13]) + Number(fields[14])) / 100
}
let cpuBefore = 0

const reports = []

async function work() {
  for (let job; (job = waiting.shift());) {
    const log = `out/log/${job.name.replace(/[^\w.]+/g, '-')}.log`
    if (job.command[0] !== 'node') console.log(`...   ${job.name} (output in ${log})`)
    const started = performance.now()
    const result = await runJob(job.command, log)
    const seconds = Math.round((performance.now() - started) / 1000)
    const time = `${seconds} s, ${Math.round(childrenSeconds() - cpuBefore)} s of CPU`
    cpuBefore = childrenSeconds()
    const line = `${result.failed ? 'FAIL' : 'ok  '}  ${job.name} (${counts(result)}; ${time})`
    console.log(line)
    for (const [reason, n] of result.skips) console.log(`      skipped ${n}: ${reason}`)
    if (result.failed) {
      console.log(`      its output is in ${log}`)
      reports.push(`${line}\n${result.details.join('\n').replace(/^/gm, '      ')}`)
    }
    for (const key of Object.keys(total)) total[key] += result[key]
  }
}

await Promise.all(Array.from({ length: Number(atOnce) }, work))
// Last, since the end is what is kept of a long log.
for (const report of [...reports, counts(total)]) console.log(`\n${report}`)
process.exitCode = total.failed > 0 || total.passed === 0 ? 1 : 0
