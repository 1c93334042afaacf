// The ways through the router that are measured: who reads, what is sent, what must come out.
import { join } from 'node:path'

import type { Style } from './reader.js'
import { peer, type Router, type Traffic } from './router.js'
import { forwarded, lastByteChanged, passedOn, rewritten } from './workload.js'
import { path, pathWithoutOptions, resv, type Outcome } from './workload.js'

export interface Row extends Traffic {
  reader?: string[]
  prepare?: (router: Router) => void
  needsModule?: boolean
  /** JavaScript needs long runs: to be compiled, and for the garbage collector to have its share. */
  long?: boolean
  /** The reader is to get none of the packets. */
  unwanted?: boolean
  /** Also measured with one packet at a time. */
  singly?: boolean
}

export function typescript(style: Style, outcome: Outcome, options = {}, others = 0): Row {
  // A busy host can stall a guest for longer than the default holdMs.
  const all = { types: ['rsvp', 'rr'], backend: 'module', holdMs: 10_000, ...options }
  const script = join(__dirname, 'reader.js')
  const reader = [process.execPath, script, style, JSON.stringify(all), `${others}`]
  return { workload: path, outcome, reader, needsModule: all.backend === 'module', long: true }
}

function c(outcome: Outcome, name: string, ...args: string[]): Row {
  return { workload: path, outcome, reader: [peer(name), ...args], needsModule: name === 'device' }
}

function queueRsvp(router: Router): void {
  const chain = 'chain c { type filter hook prerouting priority 0; ip protocol 46 queue num 0; };'
  try {
    router.exec('nft', `table ip t { ${chain} }`)
  } catch {
    // This kernel has only xt_NFQUEUE.
    router.exec('iptables', ...'-t mangle -A PREROUTING -p 46 -j NFQUEUE'.split(' '))
  }
}

function trackConnections(router: Router): void {
  const chain = 'chain c { type filter hook forward priority 0; ct state invalid drop; };'
  router.exec('nft', `table ip t { ${chain} }`)
}

function bystander(others: number): Row {
  const row = typescript('reinject', forwarded, { types: ['ts'] }, others)
  return { ...row, unwanted: true, long: false }
}

const singly = true
const nfqueue = { backend: 'nfqueue' }
const toTheRouter = { workload: resv, onlyAwaited: true }

export const ROWS = {
  plain: { workload: path, outcome: forwarded, unwanted: true, singly },
  'plain-bare': { workload: pathWithoutOptions, outcome: forwarded, unwanted: true },

  hop: { ...c(rewritten, 'router-alert', 'rewrite'), singly },
  'router-alert': { ...c(forwarded, 'router-alert', 'forward'), singly },
  libnetfilter: { ...c(forwarded, 'nfqueue'), prepare: queueRsvp, singly },
  xdp: c(rewritten, 'xdp'),
  raw: { ...c(passedOn, 'raw'), ...toTheRouter },

  device: { ...c(forwarded, 'device', 'reinject'), singly },
  'device-replace': c((data) => forwarded(lastByteChanged(data)), 'device', 'replace'),
  'device-send': c(lastByteChanged, 'device', 'send'),

  event: { ...typescript('reinject', forwarded), singly },
  iterate: { ...typescript('iterate', forwarded), singly },
  replace: typescript('replace', (data) => forwarded(lastByteChanged(data))),
  rewrite: { ...typescript('rewrite', rewritten), singly },
  indexed: typescript('indexed', rewritten),
  send: typescript('send', lastByteChanged),
  paper: typescript('paper', (data) => data),
  rebuild: { ...typescript('rebuild', rewritten), singly },
  typed: typescript('typed', rewritten),
  listen: { ...typescript('listen', passedOn, { types: ['rsvp'], listen: true }), ...toTheRouter },

  nfqueue: { ...typescript('reinject', forwarded, nfqueue), singly },
  'nfqueue-stateful': { ...typescript('reinject', forwarded, nfqueue), prepare: trackConnections },
  'nfqueue-rewrite': typescript('rewrite', rewritten, nfqueue),
  'nfqueue-rebuild': typescript('rebuild', rewritten, nfqueue),

  unwanted: bystander(0),
  'unwanted-bare': { ...bystander(0), workload: pathWithoutOptions },
  crowd: typescript('reinject', forwarded, {}, 1000),
  'crowd-unwanted': bystander(1000),
} satisfies Record<string, Row>
