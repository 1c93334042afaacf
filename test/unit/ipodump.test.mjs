// The command, as far as it needs no socket.
import { once } from 'node:events'
import { closeSync, existsSync, openSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { A, alert, bytes, ip, option, pattern, rtcp, times, udp } from '../support/packets.mjs'
import { cannotChangeUser } from '../ipodump/programs.mjs'
import { until } from '../support/wait.mjs'
import { cooked2, pcap, pcapng } from './captures.mjs'
import {
  IPODUMP,
  ipodump,
  jsonOf,
  linesOf,
  read,
  root,
  scratch,
  startIpodump,
  test,
  tool,
} from './support.mjs'
import { onTerminal } from './support.mjs'

const KINDS = {
  rr: ip(4, { options: [option.rr()] }),
  ts: ip(4, { options: [option.ts()] }),
  sec: ip(4, { options: [option.sec()] }),
  lsrr: ip(4, { options: [option.lsrr([A[4]])] }),
  ssrr: ip(4, { options: [option.ssrr([A[4]])] }),
  ra: alert(4, { payload: udp(pattern(300)) }),
  rsvp: alert(4),
  rtcp: alert(4, { payload: rtcp() }),
  rsvp6: alert(6),
  plain: ip(4),
}
const MIXED = pcap(Object.values(KINDS))
const ALL = Object.keys(KINDS).slice(0, -1)
/** Its text is more than any pipe and ipodump's own buffer hold. */
const LONG = pcap(Array(60_000).fill(alert(4)))
const ng = pcapng()

const kindsIn = (file) =>
  read(file).packets.map(({ data }) => ALL.find((kind) => KINDS[kind].equals(data)))
const chosen = (...flags) =>
  kindsIn(ipodump(['-r', '-', '-w', '-', ...flags], { input: MIXED }).stdout)

function fails(t, args, message, options) {
  const { status, errors, lines } = ipodump(args, options)
  t.match({ status, errors }, { status: 1, errors: [message] }, args.join(' '))
  t.equal(errors.length, 1, 'one line')
  return lines
}

test('-r prints packets on standard output, and the counts on standard error', (t) => {
  const { status, lines, errors } = ipodump(['-r', scratch(t)('named.txt', MIXED)])
  t.strictSame([status, lines.length, errors], [0, 9, ['9 packets matched, of 10 read']])
  t.equal(
    lines[6],
    '22:13:26.123456 IP 192.0.2.2 > 198.51.100.2: RSVP Path, ttl 64, length 48, options [RA(0)]',
  )
  t.strictSame(ipodump(['-r', '-'], { input: gzipSync(MIXED) }).lines, lines, 'gzip from a pipe')
  const local = ipodump(['-r', '-'], { input: MIXED, env: { TZ: 'Asia/Kolkata' } })
  t.match(local.lines[0], /^03:43:20\./, 'the time is local')
})

test('-T, -6 and -c choose packets', (t) => {
  t.strictSame(chosen(), ALL)
  for (const kind of ['rr', 'ts', 'sec', 'lsrr', 'ssrr', 'rtcp'])
    t.strictSame(chosen('-T', kind), [kind])
  t.strictSame(chosen('-T', 'ra'), ['ra', 'rsvp', 'rtcp', 'rsvp6'])
  t.strictSame(chosen('-T', 'RSVP, Ts', '-T', '7'), ['rr', 'ts', 'rsvp', 'rsvp6'])
  t.strictSame(chosen('-6'), ['rsvp6'])
  t.strictSame(chosen('-Tra', '-c2', '-s', '10'), ['ra', 'rsvp'], '-s does not cut what -w writes')
})

test('-x and -s', (t) => {
  const shown = (...flags) =>
    ipodump(['-r', '-', '-T', 'ra', '-c', '1', ...flags], { input: MIXED })
      .lines.slice(1)
      .join('')
      .replace(/\s|0x....:/g, '')
  t.equal(shown('-x'), KINDS.ra.toString('hex', 0, 128))
  t.equal(shown('-ixs', '33'), KINDS.ra.toString('hex', 0, 33))
  t.equal(shown('-x', '-s', '0'), KINDS.ra.toString('hex'))
})

test('-I goes by what the file says of its interfaces', (t) => {
  const links = ['eth0', 'eth1'].map((name) => ng.link(276, [ng.name(name)]))
  const packets = [ng.packet(0, cooked2(KINDS.rr, 0, 2)), ng.packet(1, cooked2(KINDS.ts, 0, 3))]
  const input = bytes(ng.section(), ...links, ...packets)
  t.match(
    ipodump(['-r', '-', '-iI', 'eth1'], { input }).lines.join(),
    /^\S+ ifindex 3 \(eth1\) in IP .*TS\(/,
  )
  t.match(ipodump(['-r', '-', '-I', '2'], { input }).errors, [/^1 packet matched/])
  fails(t, ['-r', '-', '-I', 'eth0'], /does not name its interfaces/, { input: MIXED })
})

test('--help and --version', (t) => {
  const help = ipodump(['--help'])
  t.strictSame([help.status, help.errors], [0, []])
  const flags = help.lines.flatMap((line) => /^ {2}(?:-h, )?(-[-\w]+)/.exec(line)?.[1] ?? [])
  t.equal(flags.length, 27)
  for (const page of ['docs/ipodump.md', 'docs/man/ipodump.8']) {
    const text = readFileSync(join(root, page), 'utf8').replaceAll('\\-', '-')
    t.strictSame(
      flags.filter((flag) => !new RegExp(`[ \`]${flag}\\b`).test(text)),
      [],
      `${page} has each flag`,
    )
  }
  const { version } = JSON.parse(readFileSync(join(root, 'package.json')))
  t.strictSame(ipodump(['--version']).lines, [`ipodump ${version}`])
})

test('a wrong command line gets one line', (t) => {
  for (const [args, message] of [
    [['-i', 'eth0'], /^ipodump: .*use -I eth0$/],
    [['-xi', 'eth0'], /use -I eth0$/],
    [['-ieth0'], /use -I eth0$/],
    [['-i', 'any'], /without -I, all interfaces are taken$/],
    [['a.pcap'], /use -r a.pcap/],
    [['rr'], /use -T rr$/],
    [['-i', 'host', 'ann'], /'ann' is no IP address; names are not looked up/],
    [['-T', 'rr', '--all'], /--all needs -T rsvp/],
    [['-6', '-T', 'igmp'], /igmp is for IPv4/],
    [['-r', '-'], /standard input can be read only once/],
    [['-C', '1'], /-C needs -w with the name of a file/],
    [['-C', '0.5'], /-C <size>.*whole number/],
    [['-W', '2'], /-W needs -C or -G/],
    [['-G', '1', '-w', '%q'], /may hold %% %a .* but not '%q'/],
    [['-C', '1', '-w', '/dev/null'], /regular file/],
    [['-w', '-', '--sessions'], /-w - and --sessions cannot share/],
    [['--check'], /--check is for live capture/],
    [
      ['-T', 'rr,bogus'],
      /filters are rr, ts, sec, lsrr, ssrr, ra, rsvp, rtcp, igmp, mld .* not 'bogus'/,
    ],
    [['-T', '1'], /from 2 to 255/],
    [['-6', '-T', 'rr'], /rr is an IPv4 option/],
    [['-c', '0'], /-c <count>.*whole number from 1/],
    [['-s', '1e3'], /-s <snaplen>.*whole number/],
    [['--jsno'], /unknown option '--jsno' \(Did you mean --json\?\)/],
    [['--backend', 'bpf'], /auto, module, nfqueue/],
    [['--local'], /--local is for live capture/],
    [['-w', '-', '--json'], /cannot share standard output/],
    [['-Z', 'no such user'], /^ipodump: -Z no such user: no such user$/],
  ]) {
    fails(t, ['-r', '-', ...args], message)
  }
})

test('a file that cannot be read gets one line, after the packets that it has', (t) => {
  const file = scratch(t)
  fails(t, ['-r', file('a\nb')], /a\\x0ab: No such file or directory$/)
  fails(t, ['-r', root], /is a directory/)
  fails(t, ['-r', IPODUMP], /main.js: not a pcap or pcapng capture file$/)
  fails(t, ['-r', '-'], /^ipodump: standard input: .* empty$/)
  t.equal(fails(t, ['-r', file('cut', MIXED.subarray(0, -3))], /cut: cut short/).length, 9)
  t.equal(fails(t, ['-r', file('gz', gzipSync(MIXED).subarray(0, -3))], /cut short/).length, 9)

  const usb = bytes(ng.section(), ng.link(189), ng.packet(0, pattern(50)))
  fails(t, ['-r', file('usb', usb)], /unknown link type 189/)
  const both = ipodump(['-r', file('both', bytes(usb, ng.link(101), ng.packet(1, KINDS.rr)))])
  t.match(both, {
    status: 0,
    lines: [/RR/],
    errors: [/^1 packet m/, /^1 packet skipped: unknown link type 189/],
  })
})

test('an absurd length is refused without waiting for the bytes', async (t) => {
  const child = startIpodump(t, ['-r', '-'])
  child.stdin.write(pcap([KINDS.rr]).fill(0x7f, 32, 36))
  t.equal(await child.ended, 1)
  await until(() => /absurd length/.test(child.errors))
})

test('-w replaces a file only once there is something to put there', (t) => {
  const file = scratch(t)
  const [input, old] = [file('in', MIXED), file('old', LONG)]
  fails(t, ['-r', IPODUMP, '-w', old], /not a pcap/)
  t.ok(readFileSync(old).equals(LONG))
  fails(t, ['-r', IPODUMP, '-w', file('new')], /not a pcap/)
  t.notOk(existsSync(file('new')))
  fails(t, ['-r', input, '-w', input], /the file that -r reads/)
  t.ok(readFileSync(input).equals(MIXED))

  t.strictSame(ipodump(['-r', input, '-w', old]).lines, [], 'nothing is printed')
  t.strictSame(jsonOf(old), jsonOf(input))
  t.equal(jsonOf(input, '-w', old).length, 9, 'unless that is asked for')
})

test('a failure to write is an error', (t) => {
  const full = openSync('/dev/full', 'w')
  t.teardown(() => closeSync(full))

  const path = scratch(t)('in', LONG)
  fails(
    t,
    ['-r', path, '-w', '/dev/full'],
    /^ipodump: cannot write \/dev\/full: No space left on device$/,
  )
  fails(t, ['-r', path], /standard output: No space left/, { stdio: ['ignore', full, 'pipe'] })
  fails(t, ['-r', path, '-w', `${path}/x`], /cannot write .*: Not a directory/)
})

test('a closed pipe ends it quietly', (t) => {
  const script = '{ "$0" "$1" -r "$2"; echo "status $?" >&3; } 2>&3 | head -n 1 >/dev/null'
  const args = ['-c', `exec 3>&1; ${script}`, process.execPath, IPODUMP, scratch(t)('in', LONG)]
  t.equal(tool('sh', args), 'status 0\n')
})

test('a pipe is read as it comes, until a signal', async (t) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    const saved = scratch(t)('saved')
    const child = startIpodump(t, ['-r', '-', '-v', '-w', saved])
    child.stdin.write(pcap([KINDS.rr]))
    t.match(String(await once(child.stdout, 'data')), /RR/)
    child.kill(signal)
    t.equal(await child.ended, 0, signal)
    t.strictSame(kindsIn(readFileSync(saved)), ['rr'])
  }
})

test('a reader that stops holds the input back, and a signal still ends it', async (t) => {
  const child = startIpodump(t, ['-r', scratch(t)('in', LONG)])
  await once(child.stdout, 'readable')
  child.kill('SIGTERM')
  t.equal(await child.ended, 0)
  await until(() => /not written: the output is blocked/.test(child.errors))
  t.ok(parseInt(child.errors) < 30_000, child.errors)
})

test('after a signal, a reader that is slow but reads gets all that was matched', async (t) => {
  const child = startIpodump(t, ['-r', scratch(t)('in', LONG)])
  await once(child.stdout, 'readable')
  child.kill('SIGTERM')
  const slowUntil = Date.now() + 5000
  let text = ''
  for await (const piece of child.stdout) {
    text += piece
    if (Date.now() < slowUntil) await delay(400)
  }
  await until(() => /matched/.test(child.errors))
  t.equal(linesOf(text).length, parseInt(child.errors))
  t.notMatch(child.errors, /blocked/)
})

test('a slow reader gets every line, in order', async (t) => {
  const packets = times(20_000, (i) => alert(4, { ttl: i % 256 }))
  const child = startIpodump(t, ['-r', scratch(t)('in', pcap(packets)), '--json'])
  let text = ''
  for await (const piece of child.stdout) text += piece
  t.equal(
    linesOf(text)
      .map((line) => JSON.parse(line).ttl)
      .join(),
    times(20_000, (i) => i % 256).join(),
  )
})

test('colour is for terminals, unless NO_COLOR is set', (t) => {
  const path = scratch(t)('in', MIXED)
  const inTerminal = (flags, env) =>
    onTerminal(`"$NODE" "$IPODUMP" -r "$FILE" ${flags} || true`, { FILE: path, ...env })
  t.ok(inTerminal('').includes('\x1b[33mRR\x1b[0m('))
  for (const text of [
    inTerminal('', { NO_COLOR: '1' }),
    inTerminal('', { TERM: 'dumb' }),
    inTerminal('--json'),
  ]) {
    t.ok(text.includes('192.0.2.2') && !text.includes('\x1b'))
  }
  t.notOk(ipodump(['-r', path], { env: { FORCE_COLOR: '1' } }).stdout.includes(0x1b))
  t.match(inTerminal('-w -'), /binary data to a terminal/)
})

test('-r loads neither the socket nor the addon', (t) => {
  const file = scratch(t)
  const spy = file(
    'spy.cjs',
    'process.on("exit", () => require("fs").writeFileSync(process.env.LOG, Object.keys(require.cache).join("\\n")))',
  )
  const args = ['--require', spy, IPODUMP, '-v', '-r', file('in', MIXED), '-w', file('out')]
  tool(process.execPath, args, { env: { LOG: file('log') } })
  const loaded = readFileSync(file('log'), 'utf8')
  t.match(loaded, /dist\/capture\/reader/)
  t.notMatch(loaded, /dist\/socket|node-gyp-build|\.node$/m)
})

test('-Z gives a new capture file to that user', { skip: cannotChangeUser }, (t) => {
  const path = scratch(t)('out')
  t.equal(ipodump(['-r', '-', '-w', path, '-Z', 'nobody'], { input: MIXED }).status, 0)
  t.equal(statSync(path).uid, Number(tool('id', ['-u', 'nobody'])))
  t.strictSame(kindsIn(readFileSync(path)), ALL)
})
