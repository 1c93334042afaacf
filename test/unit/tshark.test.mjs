// ipodump against independent readers and writers of captures.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { buildPacket } from '../../dist/index.js'
import { alert, ip, option } from '../support/packets.mjs'
import { PACKET } from './arbitraries.mjs'
import { cooked, ethernet, LINKS, pcap, pcapng, TUNNELS } from './captures.mjs'
import { ALL_MESSAGES } from './messages.mjs'
import { NEEDS_REAL, REAL } from './own-captures.mjs'
import { jsonOf, linesOf, root, sample, scratch, test, tool } from './support.mjs'
import { byTshark, likeTshark } from './tshark.mjs'

/** Gives how many packets have options. */
function agree(t, path, what) {
  const theirs = byTshark(path)
  const ours = jsonOf(path).map(likeTshark)
  const at = theirs.findIndex((packet, i) => JSON.stringify(packet) !== JSON.stringify(ours[i]))
  t.strictSame([ours.length, ours[at]], [theirs.length, theirs[at]], what)
  return ours.length
}

test('real captures', NEEDS_REAL, (t) => {
  const counts = REAL.map((path) => agree(t, path, path))
  t.ok(Math.max(...counts) > 0, 'some have options')
})

test('every field of every option, in random packets', (t) => {
  const simple = { protocol: 59, extensions: [], moreFragments: false, fragmentOffset: 0 }
  // tshark 4.0 reads past a Pad1, so that must not be a packet's last byte.
  const payload = Buffer.alloc(8)
  const packets = [4, 6]
    .flatMap((family) => sample(PACKET[family], 400))
    .map((init) => buildPacket({ ...init, ...simple, payload }))
  t.equal(agree(t, scratch(t)('random', pcap(packets)), 'they agree'), 800)
})

test('every link', (t) => {
  const ng = pcapng()
  const packets = [ip(4), alert(4), alert(6)]
  const links = Object.values(LINKS).filter(([, , onlyOurs]) => !onlyOurs)
  const blocks = links.flatMap(([link, frame], id) => [
    ng.link(link),
    ...packets.map((packet) => ng.packet(id, frame(packet), BigInt(id) * 1_000_000n)),
  ])
  const path = scratch(t)('links', Buffer.concat([ng.section(), ...blocks]))
  t.equal(agree(t, path, 'they agree'), 2 * links.length)
})

test('every tunnel', (t) => {
  const packets = Object.values(TUNNELS).flatMap((tunnel) => [tunnel(alert(4)), tunnel(alert(6))])
  const path = scratch(t)('tunnels', pcap(packets))
  const found = linesOf(tool('tshark', ['-r', path, '-T', 'fields', '-e', 'rsvp.msg']))
  t.strictSame(
    Object.keys(TUNNELS).filter((_, i) => found[2 * i] + found[2 * i + 1] !== '11'),
    [],
  )
  t.equal(jsonOf(path, '--tunnels', '-T', 'rsvp').length, packets.length)
})

const PACKETS = [...ALL_MESSAGES, ip(4), ip(4, { options: [option.rr(), option.ts()] }), ip(6)]
const WITH_OPTIONS = PACKETS.length - 2

test('files that tcpdump, editcap and mergecap make', (t) => {
  const file = scratch(t)
  const nano = file(
    'nano',
    pcap(PACKETS.map(ethernet), { link: 1, big: true, magic: 0xa1b23c4d, fraction: 123456789 }),
  )
  const sll = file(
    'sll',
    pcap(
      PACKETS.map((packet) => cooked(packet)),
      { link: 113 },
    ),
  )
  const made = (name, command, args, copies = 1) => {
    const output = tool(command, args, { encoding: 'buffer' })
    t.equal(agree(t, file(name, output), name), copies * WITH_OPTIONS)
    return output
  }
  // tcpdump gives up root before it writes, so all of them write to standard output.
  made('tcpdump', 'tcpdump', ['-r', nano, '-w', '-'])
  made('tcpdump nano', 'tcpdump', ['--time-stamp-precision=nano', '-r', nano, '-w', '-'])
  made('modified', 'editcap', ['-F', 'modpcap', nano, '-'])
  made('raw', 'editcap', ['-F', 'pcap', '-L', '-C', '14', '-T', 'rawip', nano, '-'])
  const snapped = made('snapped', 'editcap', [
    '-F',
    'pcapng',
    '-s',
    '70',
    '-a',
    '1:note',
    nano,
    '-',
  ])
  const merged = made('merged', 'mergecap', ['-w', '-', nano, sll, file('raw')], 3)
  const sections = gzipSync(Buffer.concat([merged, snapped]))
  t.equal(agree(t, file('sections', sections), 'two sections in gzip'), 4 * WITH_OPTIONS)
})

const FIXTURE = join(root, 'test/unit/fixtures/written-by-0.1.pcapng')

test('a capture that release 0.1 wrote still opens', (t) => {
  const wanted = linesOf(readFileSync(FIXTURE.replace('.pcapng', '.jsonl'), 'utf8'))
  const found = jsonOf(FIXTURE, '-i')
  t.equal(found.length, wanted.length)
  t.hasStrict(
    found,
    wanted.map((line) => JSON.parse(line)),
  )
  agree(t, FIXTURE, 'tshark agrees')
})

test('tcpdump and tshark open what -w writes', (t) => {
  const file = scratch(t)
  const count = (path) =>
    linesOf(tool('tcpdump', ['-n', '-r', '-'], { input: readFileSync(path) })).length
  const packets = jsonOf(FIXTURE, '-i', '-w', file('copy'))
  t.equal(count(file('copy')), packets.length, 'several interfaces')
  const fields = ['interface_name', 'packet_flags_direction', 'time_epoch'].flatMap((name) => [
    '-e',
    `frame.${name}`,
  ])
  t.strictSame(
    linesOf(tool('tshark', ['-r', file('copy'), '-T', 'fields', ...fields, '-e', 'sll.ifindex'])),
    packets.map((packet) =>
      [
        packet.interface,
        `0x0000000${packet.direction === 'out' ? 2 : 1}`,
        likeTshark(packet).time,
        packet.ifindex,
      ].join('\t'),
    ),
  )

  jsonOf(file('messages', pcap(ALL_MESSAGES)), '-w', file('both'))
  t.equal(count(file('both')), ALL_MESSAGES.length, 'both families')
  t.strictSame(byTshark(file('both')), byTshark(file('messages')))
  t.equal(tool('tshark', ['-r', file('both'), '-Y', '_ws.malformed']), '')

  jsonOf(FIXTURE, '-T', '255', '-w', file('empty'))
  t.strictSame([count(file('empty')), byTshark(file('empty'))], [0, []], 'no packets')
})
