// The guest must pass on what its command does, and must never hide a kernel's complaint.
import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'

t.setTimeout(0)

const guest = (flags, ...command) =>
  spawnSync('test/rig/guest', [...flags, '--', ...command], {
    encoding: 'utf8',
    maxBuffer: 1 << 24,
  })

await t.test('arguments, variables, output and status', async (t) => {
  const share = t.testdir()
  const odd = `it's "$odd"\n\\`
  const script = `printf %s "$1$A" >"$IPOPTION_SHARE/file"
    touch /tmp/a /run/a && ! touch a 2>/dev/null && echo err >/dev/stderr
    head -c 1000000 /dev/zero; sleep 1000 </dev/ipoption & exit 7`
  const result = guest(['--share', share, '--env', `A=${odd}`], 'sh', '-c', script, 'sh', odd)
  t.equal(result.status, 7, 'a process left behind keeps neither the guest nor the module')
  t.equal(result.stdout.length, 1_000_000)
  t.match(result.stderr, /^err$/m)
  t.equal(readFileSync(join(share, 'file'), 'utf8'), odd + odd)
})

await t.test('slab debugging covers what the module allocates', async (t) => {
  const files = ['ipoption_queued', 'skbuff_head_cache', 'kmalloc-512'].flatMap((cache) =>
    ['sanity_checks', 'red_zone', 'poison'].map((check) => `/sys/kernel/slab/${cache}/${check}`),
  )
  t.equal(guest([], 'cat', ...files).stdout, '1\n'.repeat(files.length))
})

await t.test('one CPU can patch kernel code that the other is running', async (t) => {
  // The switch rewrites the scheduler's code, and the pipe keeps the scheduler busy.
  const script = `head -c 1T /dev/zero | cat >/dev/null &
    for i in $(seq 500); do echo $((i % 2)) >/proc/sys/kernel/sched_schedstats; done`
  for (const kernel of ['6.1', '6.12']) {
    const flags = ['--no-module', '--kernel', kernel, '--cpus', '2']
    const { status, stderr } = guest(flags, 'sh', '-ec', script)
    t.equal(status, 0, `${kernel} gets past every stale breakpoint`, { stderr })
  }
})

await t.test('only a guest that asks has the cmpxchg16b that QEMU gets wrong', async (t) => {
  const features = (...flags) => guest(['--no-module', ...flags], 'grep', '^flags', '/proc/cpuinfo')
  t.match(features().stdout, /^flags(?!.* cx16 ).* rdrand /)
  t.match(features('--cx16').stdout, / cx16 /)
})

await t.test('a kernel warning fails the run', async (t) => {
  const result = guest(['--no-module'], 'sh', '-c', 'echo "<4>WARNING: a test" >/dev/kmsg')
  t.match(result, { status: 125, stderr: /reported a fault:\n.*WARNING: a test\n$/ })
})

await t.test('a program that crashes is named, with the address', async (t) => {
  const result = guest(['--no-module'], 'bash', '-c', 'ulimit -s 200; deeper() { deeper; }; deeper')
  t.match(result, { status: 139, stderr: /bash\[\d+\]: segfault at \w+ ip \w+/ })
})

await t.test("lockdep's word on the lists of nf_tables is the only one excused", async (t) => {
  const report = (file, ...more) => [
    'WARNING: suspicious RCU usage',
    `${file}:1 RCU-list traversed in non-reader section!!`,
    'Call Trace:',
    ...more,
    '</TASK>',
  ]
  const logged = (lines) => {
    const script = 'for line; do echo "<4>$line" >/dev/kmsg; done'
    return guest(['--no-module'], 'sh', '-c', script, 'sh', ...lines)
  }
  const known = 'net/netfilter/nf_tables_api.c'
  t.equal(logged(report(known)).status, 0)
  const ours = logged(report(known, 'go_on+0x1/0x2 [ipoption]'))
  t.match(ours, { status: 125, stderr: /go_on.*\n$/ }, 'not with a frame of ours')
  const excused = [1, 2, 3].flatMap(() => report(known))
  const late = logged([...excused, ...report('socket/pcb.c'), 'BUG: a test'])
  t.match(late, { status: 125, stderr: /socket\/pcb\.c/ }, 'nor for another list')
  t.match(late.stderr, /reported a fault:\n(.*\n){2}.*BUG: a test\n$/, 'the faults are named')
  t.notMatch(late.stderr, known, 'and no excused report takes their place')
})

await t.test('the time limit', async (t) => {
  t.equal(guest(['--no-module', '--timeout', '1'], 'sleep', '1000').status, 124)
})

await t.test('bad options', async (t) => {
  for (const flags of ['--cpus x', '--kernel x', '--env 1=2', '--icount --cpus 2', '--nope']) {
    const [flag] = flags.split(' ')
    t.match(guest(flags.split(' '), 'true'), { status: 1, stderr: flag }, flags)
  }
})
