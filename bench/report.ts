// Turns the measurements of one part into Markdown tables.
import type { Bar } from './chart.js'
import type { ROWS } from './rows.js'

/** By the names that measure.ts gives them. What was not measured is absent. */
export type Figures = Record<string, number>

type Name = keyof typeof ROWS

const LABELS: Partial<Record<Name, string>> = {
  plain: 'plain forwarding, no reader',
  event: '`reinject()`, from the `packet` event',
  iterate: '`reinject()`, from `for await`',
  replace: 'one byte changed, `reinject(bytes)`',
  rewrite: 'rewritten in place, `reinject(bytes)`',
  indexed: 'the same, by index and not `readUInt16BE`',
  send: 'one byte changed, `drop()`, `sendmsg`',
  paper: '`await recvmsg()`, `await sendmsg()`',
  rebuild: 'decoded, rebuilt, `drop()`, `sendmsg`',
  typed: 'the same, through typed objects',
  device: 'the device from C: unchanged',
  'device-replace': 'the device from C: one byte changed',
  'device-send': 'the device from C: dropped and sent',
  nfqueue: '`nfqueue` back end: unchanged',
  'nfqueue-stateful': '`nfqueue` back end: unchanged, behind a stateful firewall',
  'nfqueue-rewrite': '`nfqueue` back end: rewritten',
  'nfqueue-rebuild': '`nfqueue` back end: rebuilt',
  hop: 'the C hop: `IP_ROUTER_ALERT`, rewritten',
  'router-alert': '`IP_ROUTER_ALERT` in C, unchanged',
  libnetfilter: 'libnetfilter_queue in C, unchanged',
  xdp: 'AF_XDP in C, rewritten; no routing or firewall',
  listen: 'a Resv through `listen`',
  raw: 'a Resv through a raw socket in C',
}

/** The most that one row may cost, as a multiple of another, in bursts. */
const TARGETS: [row: Name, limit: number, of: Name][] = [
  ['event', 0.37, 'hop'],
  ['replace', 0.6, 'hop'],
  ['rewrite', 0.9, 'hop'],
  ['indexed', 0.9, 'hop'],
  ['send', 0.9, 'hop'],
  ['paper', 1.4, 'hop'],
  ['rebuild', 2.5, 'hop'],
  ['listen', 1, 'raw'],
  ['event', 1.8, 'plain'],
  ['iterate', 0.5, 'libnetfilter'],
  ['nfqueue', 1.43, 'libnetfilter'],
  ['unwanted-bare', 1.03, 'plain-bare'],
  ['unwanted', 1.05, 'plain'],
  ['crowd', 1.02, 'event'],
  ['crowd-unwanted', 1.02, 'unwanted'],
]

type Format = (value: number) => string

const whole: Format = (value) => (isNaN(value) ? '' : Math.round(value).toLocaleString('en-US'))
const fixed = (value: number, digits = 2): string => (isNaN(value) ? '' : value.toFixed(digits))

/** Leaves out the rows that have no figure. */
function table(header: string[], rows: string[][]): string {
  const measured = rows.filter((row) => row.slice(1).some(Boolean))
  if (!measured.length) return ''
  const lines = [header, header.map(() => '---'), ...measured]
  return lines.map((cells) => `| ${cells.join(' | ')} |\n`).join('') + '\n'
}

function costs(f: Figures, unit: string, show: Format): string {
  const cells = (name: string, burst: number): string[] => {
    const value = f[`${name}/${burst}`]
    const comparable = name !== 'listen' && name !== 'raw'
    return [show(value), comparable ? fixed(value / f[`hop/${burst}`]) : '']
  }
  return table(
    [unit, 'row', 'bursts of 64', '× the C hop', 'one at a time', '× the C hop'],
    Object.entries(LABELS)
      .filter(([name]) => `${name}/64` in f || `${name}/1` in f)
      .map(([name, label]) => [label, `\`${name}\``, ...cells(name, 64), ...cells(name, 1)]),
  )
}

function targets(f: Figures): string {
  const row = (name: string, value: number, limit: number): string[] =>
    isNaN(value) ? [] : [name, fixed(value, 3), `${limit}`, value <= limit ? 'yes' : '**no**']
  const bestSingly = Math.min(f['router-alert/1'], f['libnetfilter/1'])
  return table(
    ['case', 'measured', 'at most', 'met'],
    [
      ...TARGETS.map(([name, limit, of]) =>
        row(`${name} ÷ ${of}`, f[`${name}/64`] / f[`${of}/64`], limit),
      ),
      row('event ÷ the best peer, one at a time', f['event/1'] / bestSingly, 1.25),
      row('wake-ups in an idle minute', f.idle, 0),
    ],
  )
}

function sizes(f: Figures): string {
  const cells = (bytes: number, burst: number): string[] =>
    ['plain', 'device', 'event'].map((name) => whole(f[`${name}-${bytes}/${burst}`]))
  const columns = (how: string): string[] => [`${how}: plain`, 'C', 'TypeScript']
  return table(
    ['payload bytes', ...columns('bursts'), ...columns('one at a time')],
    [1, 1400].map((bytes) => [whole(bytes), ...cells(bytes, 64), ...cells(bytes, 1)]),
  )
}

function memory(f: Figures): string {
  const millions = Object.keys(f).map((name) => name.replace('resident/', ''))
  return table(['million packets', ...millions], [['resident MB', ...Object.values(f).map(whole)]])
}

function cores(f: Figures): string {
  const row = (label: string, style: string): string[] => {
    const [one, two] = [1, 2].map((readers) => 1e9 / f[`group/${style}/${readers}`])
    return [label, whole(one), whole(two), fixed(two / one)]
  }
  return table(
    ['handler', 'one reader: packets a second', 'two readers', 'gain'],
    [row('reinjects', 'reinject'), row('hashes the packet four times, then reinjects', 'hash')],
  )
}

const wall = (f: Figures): string => costs(f, 'µs a packet', (value) => fixed(value / 1000))

export const REPORTS = {
  instructions: (f: Figures): string => costs(f, 'instructions a packet', whole) + targets(f),
  sizes,
  wall,
  cores,
  memory,
  native: wall,
}

const CHART: [Name, label: string, ours?: true][] = [
  ['plain', 'plain forwarding'],
  ['event', 'unchanged: TypeScript', true],
  ['libnetfilter', 'unchanged: C on libnetfilter_queue'],
  ['rewrite', 'rewritten in place: TypeScript', true],
  ['hop', 'rewritten in place: C on raw sockets'],
  ['xdp', 'rewritten: C on AF_XDP, no routing or firewall'],
  ['rebuild', 'decoded and rebuilt: TypeScript', true],
]

export function bars(f: Figures): Bar[] {
  return CHART.map(([name, label, ours = false]) => ({ label, value: f[`${name}/64`], ours }))
}
