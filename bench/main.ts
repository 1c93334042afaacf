// Runs the parts of the benchmark, each where it belongs, and prints their tables.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'

import { Command, Argument } from 'commander'

import { chart } from './chart.js'
import { bars, REPORTS, type Figures } from './report.js'

type Part = keyof typeof REPORTS | 'capture'
const PARTS = [...Object.keys(REPORTS), 'capture'] as Part[]

const command = new Command('npm run bench --')
  .addArgument(new Argument('[parts...]', 'what to measure').choices(PARTS).default(PARTS, 'all'))
  .option('--only <pattern>', 'only measurements whose name matches, such as "^(hop|send)/64"', '')
  .option('--quick', 'shorter runs, for tuning')
  .option('--kernel <series>', "the guest's kernel: 6.1 or 6.12", '6.1')
  .option('--chart <file>', 'where the chart goes', 'out/performance.svg')
  .parse()
const options = command.opts<{ only: string; quick?: true; kernel: string; chart: string }>()

/** The guest's flags, or nothing for a part that runs on this host's own kernel. */
function guestFor(part: Part): string[] | undefined {
  if (part === 'instructions' || part === 'sizes') return ['--cx16', '--icount']
  if (part === 'native' || existsSync('/dev/ipoption')) return undefined
  return ['--cx16', '--no-debug', '--cpus', part === 'cores' ? '2' : '1']
}

async function measure(part: Part): Promise<Figures> {
  const guest = guestFor(part)
  // On one CPU, as in the guest, the sender's own cost can be subtracted.
  const pinned = part === 'cores' ? [] : ['taskset', '--cpu-list', '0']
  const [program, ...args] = [
    ...(guest ? ['test/rig/guest', '--timeout', '3600', '--kernel', options.kernel] : pinned),
    ...(guest ? [...guest, '--'] : []),
    ...[process.execPath, join(__dirname, 'measure.js'), part, options.only],
    ...(options.quick ? ['quick'] : []),
  ]
  console.log(`## ${part}, ${guest ? `in QEMU on Linux ${options.kernel}` : 'on this host'}\n`)
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'inherit'] })
  const closed = once(child, 'close')
  const figures: Figures = {}
  for await (const line of createInterface(child.stdout)) {
    const { name, value } = JSON.parse(line) as { name: string; value: number }
    figures[name] = value
    console.error(`${name} ${value.toFixed(0)}`)
  }
  await closed
  if (child.exitCode !== 0) {
    console.error(`the part "${part}" failed`)
    process.exitCode = 1
  }
  return figures
}

async function main(): Promise<void> {
  for (const part of new Set(command.processedArgs[0] as Part[])) {
    if (part === 'capture') {
      console.log('## capture, on this host\n')
      const run = spawnSync(process.execPath, [join(__dirname, 'capture.js')], { stdio: 'inherit' })
      if (run.status !== 0) command.error('the part "capture" failed')
      continue
    }
    const figures = await measure(part)
    process.stdout.write(REPORTS[part](figures))
    if (part === 'instructions' && !options.only && !process.exitCode) {
      writeFileSync(
        options.chart,
        chart('Guest instructions a packet, in bursts of 64', bars(figures)),
      )
      console.log(`The chart is in ${options.chart}.\n`)
    }
  }
}

void main()
