// Live capture: intercept, reinject, print.
import { IpOptionSocket, type Packet, type SocketStats } from '../index.js'
import type { Family } from '../packet/address.js'
import { PROTOCOL } from '../packet/header.js'
import { resolveInterface } from '../socket/interfaces.js'
import type { Settings } from './arguments.js'
import { become } from './privileges.js'
import type { Run, Source } from './run.js'
import { Selection, typesIn } from './selection.js'
import { forwardingOff } from './sysctl.js'
import { counted } from './text.js'

/** With this much output waiting, packets are forwarded without being shown. */
const BACKLOG_MAX = 8 << 20

const MISSED: [keyof SocketStats, string][] = [
  ['queueFull', 'not shown: the queue was full'],
  ['evicted', 'not shown: their link went away'],
  [
    'failed',
    'not shown: the kernel had no memory for them, or they were too long or badly fragmented',
  ],
  ['expired', 'forwarded late: ipodump did not answer in time, or a fragment never came'],
  ['lost', 'lost: the kernel dropped them while they were held'],
]

/** What -T asks of each family. Without -6, only `mld` leads to IPv6. */
function familiesOf(settings: Settings): [Family, Settings['types']][] {
  const family = settings.ipv6 ? 6 : 4
  const types = typesIn(settings, family)
  const families: [Family, Settings['types']][] = types ? [[family, types]] : []
  if (family === 4 && settings.types.includes('mld')) families.push([6, ['mld']])
  return families
}

const isMembership = (type: unknown): boolean => type === 'igmp' || type === 'mld'

export class Live implements Source {
  readonly #run: Run
  readonly #selection: Selection
  readonly #sockets: IpOptionSocket[] = []
  /** What several sockets have given in this turn of the event loop. */
  #batch: Packet[] = []
  #received = 0
  /** Packets that a socket took, and the command line does not ask for. */
  #unwanted = 0
  #finish = (): void => {}

  constructor(run: Run) {
    this.#run = run
    this.#selection = new Selection(run.settings)
  }

  async run(): Promise<Error[]> {
    const { output, user, stopped } = this.#run
    try {
      this.#open()
      if (user) become(user)
      output.begin()
      this.#announce()
      await new Promise<void>((resolve, reject) => {
        this.#finish = resolve
        void stopped.then(resolve)
        for (const socket of this.#sockets) socket.on('error', reject)
      })
    } finally {
      // Closing forwards the packets that are still held. That must not wait for a slow output.
      for (const socket of this.#sockets) socket.close()
      this.#flush()
    }
    return []
  }

  counts(): string[] {
    return [
      `${counted(this.#run.output.count, 'packet')} captured`,
      `${counted(this.#total('seen') - this.#unwanted, 'packet')} received by filter`,
    ]
  }

  omissions(): string[] {
    const counts = [
      [this.#received - this.#run.output.count, 'not shown: the output was too slow'] as const,
      ...MISSED.map(([counter, text]) => [this.#total(counter), text] as const),
    ]
    return counts.flatMap(([count, text]) => (count ? `${counted(count, 'packet')} ${text}` : []))
  }

  #total(counter: keyof SocketStats): number {
    return this.#sockets.reduce((sum, socket) => sum + socket.stats()[counter], 0)
  }

  #open(): void {
    const { settings } = this.#run
    const { backend, local } = settings
    // A link may be given twice, by name and by index.
    const links = new Map(settings.interfaces.map((link) => [resolveInterface(link), link]))
    for (const link of links.size ? links.values() : [undefined]) {
      const common = { interface: link, backend }
      for (const [family, types] of familiesOf(settings)) {
        const mode = settings.passive ? 'copy' : 'intercept'
        const socket = new IpOptionSocket({ ...common, family, types, mode, recvLocal: local })
        this.#sockets.push(socket.on('packet', (packet) => this.#arrive(packet)))
      }
      if (!settings.all && !settings.sessions) continue
      // Local RSVP messages get a socket in copy mode, so that their delivery is not affected.
      const listener = new IpOptionSocket({
        ...common,
        family: settings.ipv6 ? 6 : 4,
        types: ['rsvp'],
        mode: 'copy',
        listen: true,
        recvLocal: true,
      })
      this.#sockets.push(listener)
      listener.on('packet', (packet) => {
        const otherHasIt =
          packet.direction === 'transit' || (local && this.#selection.hasType(packet.data))
        if (otherHasIt) this.#unwanted++
        else this.#arrive(packet)
      })
    }
  }

  #announce(): void {
    const { settings } = this.#run
    const families = familiesOf(settings)
    const what = families.map(
      ([family, types]) => `IPv${family} ${types.join(', ') || 'all options'}`,
    )
    const holds = (types: Settings['types']): boolean => !types.length || !types.every(isMembership)
    const transit = families.find(([, types]) => holds(types))?.[0]
    this.#run.tell(
      `ipodump: listening on ${settings.interfaces.join(', ') || 'all interfaces'} ` +
        `for ${what.join(' and ')}, ${settings.passive || !transit ? 'copying' : 'intercepting'} ` +
        `with the ${this.#sockets[0].backend} back end`,
    )
    const sysctl = transit && !settings.local && forwardingOff(transit, settings.interfaces)
    if (!sysctl) return
    const seesLocal = settings.all || settings.types.some(isMembership)
    const result = seesLocal ? 'no packet is in transit' : '--local is needed to see anything'
    this.#run.tell(`ipodump: IPv${transit} forwarding is off (${sysctl}), so ${result}`)
  }

  #arrive(packet: Packet): void {
    packet.reinject()
    if (this.#sockets.length === 1) this.#take(packet)
    else if (this.#batch.push(packet) === 1) setImmediate(() => this.#flush())
  }

  /** Sockets are read one after the other, which would put an answer before its question. */
  #flush(): void {
    const batch = this.#batch.sort((a, b) => Number(a.timestampNs - b.timestampNs))
    this.#batch = []
    for (const packet of batch) this.#take(packet)
  }

  #take(packet: Packet): void {
    const { settings, output } = this.#run
    const { data, direction, ifindex, timestampNs } = packet
    if (this.#received === settings.count) return
    if (!this.#selection.admits(data)) return void this.#unwanted++
    const captured = {
      data,
      seconds: Number(timestampNs / 1_000_000_000n),
      nanoseconds: Number(timestampNs % 1_000_000_000n),
      direction,
      ifindex,
      interfaceName: settings.showInterface || settings.write ? packet.interface : undefined,
    }
    output.note(captured)
    // --sessions listens to what only --all and --local would show.
    const isAskedFor = settings.all || !settings.sessions || this.#isInScope(packet)
    if (!isAskedFor) return void this.#unwanted++
    if (output.backlog < BACKLOG_MAX) output.add(captured)
    if (++this.#received === settings.count) this.#finish()
  }

  #isInScope({ direction, protocol, data }: Packet): boolean {
    if (direction === 'transit' || protocol !== PROTOCOL.rsvp) return true
    return this.#run.settings.local && this.#selection.hasType(data)
  }
}
