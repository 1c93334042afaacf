// ipodump as an operator uses it: several files, rotation, counts, signals and progress.
import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { gunzipSync } from 'node:zlib'
import { CaptureFile } from '../../dist/ipodump/capture-file.js'
import { fileName, strftime } from '../../dist/ipodump/file-names.js'
import { cannotChangeUser } from '../ipodump/programs.mjs'
import {
  alert,
  alerts,
  be16,
  bytes,
  GROUP,
  icmp6,
  ids,
  igmp,
  ip,
  option,
  pattern,
  rsvp,
  times,
  udp,
} from '../support/packets.mjs'
import { upTo } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { cooked2, ethernet, MACS, pcap, pcapng, TUNNELS } from './captures.mjs'
import { NEEDS_TABLES, TABLES } from './own-captures.mjs'
import { IPODUMP, ipodump, linesOf, read, scratch, startIpodump, test, tool } from './support.mjs'
import { onTerminal } from './support.mjs'

function checkTable(t, table) {
  for (const row of linesOf(readFileSync(table)).slice(1)) {
    const [[name], flags, [count], has, lacks] = row
      .split('\t')
      .map((cell) => cell.match(/\S+/g) ?? [])
    const { status, lines } = ipodump(['-v', '-r', join(dirname(table), name), ...flags])
    const says = (text) => new RegExp(text, 'i').test(lines.join('\n'))
    t.strictSame(
      [
        status,
        lines.filter((line) => line[0] !== ' ').length,
        has.filter(says),
        lacks.filter(says),
      ],
      [0, Number(count), has, []],
      name,
    )
  }
}

test('the sample inputs', NEEDS_TABLES, (t) => {
  for (const table of TABLES) checkTable(t, table)
})

test('--all, igmp and mld take packets without options, and what is left out is counted', (t) => {
  const input = pcap(
    [
      ...[
        alert(4),
        ip(4, { payload: rsvp() }),
        ip(6, { payload: rsvp() }),
        ip(4, { payload: rsvp(), options: [option.rr()] }),
        ip(4, { payload: igmp(0x12, GROUP[4]) }),
        ip(6, { payload: icmp6(131, Buffer.alloc(20)) }),
        ip(6, { payload: icmp6(135, Buffer.alloc(20)) }),
        TUNNELS.VXLAN(alert(4)),
      ].map(ethernet),
      bytes(MACS, be16(0x0806), pattern(28)),
      bytes(MACS, be16(0x1234), alert(4)),
    ],
    { link: 1 },
  )
  const run = (flags) => ipodump(['-r', '-', ...flags.split(' ')], { input })
  t.strictSame(run('-nlU -T rsvp').errors, [
    '1 packet matched, of 10 read',
    '1 packet skipped: in a tunnel (VXLAN); use --tunnels',
    '1 packet skipped: unknown tag or Ethernet type 0x1234',
    '3 RSVP messages without router alert not shown: use --all',
  ])
  const all = run('-T rsvp --all --tunnels')
  t.strictSame([all.lines.length, all.errors.length], [5, 2])
  t.match(all.lines[1], /RSVP Path, ttl 64, length 44$/)
  t.match(run('-6').errors.at(-1), /^1 RSVP message /, 'only what --all would add')
  t.notMatch(run('-T rr').errors.join(), /RSVP/)
  t.match(run('-T igmp,mld').lines, { length: 2, 0: /IGMPv1 report/, 1: /MLDv1 report/ })
  const cut = ipodump(['-r', '-'], { input: bytes(input, 0) })
  t.match(
    cut,
    { status: 1, errors: [/VXLAN/, /0x1234/, /RSVP/, /cut short/] },
    'before an error too',
  )
})

const idsIn = (path) => {
  const file = readFileSync(path)
  const { packets, error } = read(path.endsWith('.gz') ? gunzipSync(file) : file)
  return error ?? ids(packets)
}
/** The ids of the packets in each file of a folder. */
const contents = (folder) =>
  Object.fromEntries(readdirSync(folder).map((name) => [name, idsIn(join(folder, name))]))

test('-r and -I may be repeated', (t) => {
  const file = scratch(t)
  const [one, two, three] = alerts(4, 3)
  const files = [file('a', pcap([one, two]).subarray(0, -1)), '-', file('c', pcap([three, one]))]
  const args = [...files.flatMap((name) => ['-r', name]), '-c', '3', '-w', file('out')]
  t.match(ipodump(args, { input: pcap([two]) }), {
    status: 1,
    errors: ['3 packets matched, of 3 read', /^ipodump: .*a: cut short/],
  })
  t.strictSame(idsIn(file('out')), [1, 2, 3], 'a damaged file does not cost the others')

  const ng = pcapng()
  const links = times(3, (i) => [
    ng.link(276, [ng.name(`eth${i}`)]),
    ng.packet(i, cooked2(one, 0, 7 + i)),
  ])
  const { lines } = ipodump(['-ir', '-', '-I', 'eth0', '-I', '9'], {
    input: bytes(ng.section(), ...links.flat()),
  })
  t.match(lines, { length: 2, 0: /eth0/, 1: /eth2/ })
})

/** Two of these are more than 1k in a file, and one is not. */
const LARGE = pcap(alerts(4, 9, { payload: udp(pattern(500)) }))

test('-C, -W and .gz', (t) => {
  const written = (name, ...flags) => {
    const path = scratch(t)(name)
    t.equal(ipodump(['-r', '-', '-w', path, ...flags], { input: LARGE }).status, 0)
    return contents(dirname(path))
  }
  t.strictSame(written('x.gz'), { 'x.gz': upTo(9) })
  t.strictSame(written('x%', '-C', '1k'), {
    'x%': [1, 2],
    'x%1': [3, 4],
    'x%2': [5, 6],
    'x%3': [7, 8],
    'x%4': [9],
  })
  t.strictSame(written('x.gz', '-C', '1k', '-W', '3'), {
    'x0.gz': [7, 8],
    'x1.gz': [9],
    'x2.gz': [5, 6],
  })
  t.strictSame(written('x', '-C', '1k', '-W', '1'), { x: [9] })
  t.strictSame(written('x', '-C', '1', '-W', '11'), { x00: upTo(9) })
})

test('rotation keeps nothing of the files that it has completed', async (t) => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const rotation = { bytes: 1, seconds: 0, files: 2 }
  const file = new CaptureFile({ path: scratch(t)('x'), rotation, application: 'test', inputs: [] })
  file.begin()
  const sinks = times(10, () => {
    file.add({ data: alert(4), seconds: 0, nanoseconds: 0 })
    return new WeakRef(file.targets.at(-1).sink)
  })
  await until(() => file.targets.length === 1, 'the earlier files to be closed')
  collect()
  t.strictSame(
    sinks.flatMap((sink, i) => (sink.deref() ? i : [])),
    [9],
  )
  await file.finish()
})

test('rotation stops at a file that it cannot or must not write', (t) => {
  const file = scratch(t)
  const input = file('x1', LARGE)
  t.match(ipodump(['-r', input, '-w', file('x'), '-C', '1k']), {
    status: 1,
    errors: [/x1: it is the file that -r reads$/],
  })
  t.strictSame(contents(dirname(input)), { x: [1, 2], x1: upTo(9) })
  mkdirSync(file('y2'))
  t.match(ipodump(['-r', input, '-w', file('y'), '-C', '1k']).errors, [
    /y2: Illegal operation on a directory$/,
  ])
  t.strictSame(idsIn(file('y1')), [3, 4])
})

test('rotation after -Z needs a folder of that user', { skip: cannotChangeUser }, (t) => {
  const { errors } = ipodump(['-r', '-', '-w', scratch(t)('x'), '-C', '1', '-Z', 'nobody'], {
    input: LARGE,
  })
  t.match(errors, [/cannot make further files in .*: Permission denied/])
})

test('-G names files by the clock, and -W ends it', async (t) => {
  const pattern = scratch(t)('%s.gz')
  const child = startIpodump(t, ['-r', '-', '--json', '-G', '1', '-W', '2', '-w', pattern])
  child.stdin.write(pcap([]))
  const [folder, sent] = [dirname(pattern), []]
  let printed = ''
  child.stdout.on('data', (text) => (printed += text))
  for (const packet of alerts(4, 3)) {
    child.stdin.write(pcap([packet]).subarray(24))
    await until(() => linesOf(printed).length > sent.length || child.exitCode !== null)
    if (child.exitCode !== null) break
    const second = Math.floor(Date.now() / 1000)
    sent.push(...ids([packet]))
    await until(() => Math.floor(Date.now() / 1000) > second)
  }
  t.equal(await child.ended, 0)
  // If it was slow to start, the first period was over before the first packet.
  t.strictSame(Object.values(contents(folder)), sent.length === 2 ? [[1], [2]] : [[], [1]])
  t.match(readdirSync(folder), [/^\d{10}\.gz$/, /^\d{10}\.gz$/])
})

test('a name has the time as strftime gives it', (t) => {
  const all = '%% %a %A %b %B %d %F %H %I %j %m %M %p %R %s %S %T %u %U %w %W %y %Y %z'
  for (const seconds of [1_672_531_200, 1_700_000_000, 1_735_646_405]) {
    const wanted = tool('date', [`--date=@${seconds}`, `+${all}`], {
      env: { ...process.env, LC_ALL: 'C' },
    })
    t.equal(`${strftime(all, new Date(seconds * 1000))}\n`, wanted)
  }
  t.equal(fileName('%Y', { bytes: 1, seconds: 1, files: 100 }, new Date(2030, 5), 7), '203007')
})

test('a compressed file can be read while it grows', async (t) => {
  const path = scratch(t)('x.gz')
  startIpodump(t, ['-r', '-', '-w', path]).stdin.write(pcap([alert(4)]))
  await until(() => existsSync(path) && statSync(path).size)
  t.match(ipodump(['-r', path]), { lines: [/RSVP Path/], errors: [/cut short/] })
})

test('SIGUSR1 prints the counts, and opens no debugger', async (t) => {
  const child = startIpodump(t, ['-r', '-', ...(cannotChangeUser ? [] : ['-Z', 'nobody'])])
  child.stdin.write(pcap([alert(4), ip(4, { payload: rsvp() })]))
  await once(child.stdout, 'data')
  for (const count of [1, 2]) {
    child.kill('SIGUSR1')
    await until(() => linesOf(child.errors).length >= count)
  }
  const line =
    'ipodump: 1 packet matched, of 2 read; 1 RSVP message without router alert not shown: use --all'
  t.strictSame(linesOf(child.errors), [line, line])
  child.stdin.end()
  t.equal(await child.ended, 0)
})

test('a debugger that was opened while Node started is closed', (t) => {
  const early = scratch(t)(
    'early.cjs',
    `const inspector = require('node:inspector')
    inspector.open(0)
    process.on('exit', () => console.log(inspector.url()))`,
  )
  // In a network of its own, so that nothing listens on this machine's.
  const script = 'ip link set lo up && exec "$0" --require "$1" "$2" --version'
  t.match(
    tool('unshare', ['-Urn', 'sh', '-c', script, process.execPath, early, IPODUMP]),
    /\nundefined\n$/,
  )
})

test('progress is shown on a terminal that the packets do not go to', async (t) => {
  const file = scratch(t)
  // The second packet is sent when the first has been read for longer than progress takes to show.
  const feed = 'cat "$FILE"; until [ -s "$OUT" ]; do sleep 0.1; done; sleep 1.2; cat "$FILE"'
  const inTerminal = (name, flags) =>
    onTerminal(`{ ${feed}; } | "$NODE" "$IPODUMP" -r - -w "$OUT" ${flags}`, {
      FILE: file('in', pcap([alert(4)])),
      OUT: file(name),
    })
  t.ok(
    inTerminal('a', '').endsWith(
      'ipodump: 0 MB, 2 packets read\r\x1b[K2 packets matched, of 2 read\r\n',
    ),
  )
  t.notMatch(inTerminal('b', '-v'), /packets read/)
})
