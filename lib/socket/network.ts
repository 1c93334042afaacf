// The routes and links of a socket's network namespace, and news of their changes.
import { checkAddress, formatAddress } from '../packet/address.js'
import { addon, type Handle, type Routing, type ThreadPlace } from './addon.js'
import { explain } from './errors.js'
import type { Egress } from './outbox.js'

export interface Route {
  ifindex: number
  interface: string
  /** The gateway; for a destination on the link, that destination. */
  nextHop: string
  /** The address that the node would send from, if it has one. */
  source: string | undefined
  /** Whether the destination is the node's own. */
  local: boolean
  mtu: number
}

export interface InterfaceAddress {
  address: string
  prefixLength: number
  family: 4 | 6
}

export interface NetworkInterface {
  ifindex: number
  name: string
  /** Whether it is turned on and has a carrier. */
  up: boolean
  mtu: number
  addresses: InterfaceAddress[]
}

export interface NetworkChange {
  kind: 'link' | 'address' | 'route'
  /** Absent if it may be any link. */
  ifindex?: number
}

/** After a change is reported, further ones are collected for this long. */
const MERGE_MS = 50

/** How long a connection is kept for a thread in the namespace, which keeps that alive anyway. */
const CONNECTION_MS = 1000

const LINK_CHECK_MS = 1000

export class Network {
  readonly #routing: Routing
  readonly #onChange: (change: NetworkChange) => void
  /** Set while there is a connection. */
  #place: ThreadPlace | undefined
  #watching = false
  #closed = false
  #merging: NodeJS.Timeout | undefined
  #linkCheck: NodeJS.Timeout | undefined

  /** To be called in the namespace that opened `handle`, and closed before it. */
  constructor(handle: Handle, onChange: (change: NetworkChange) => void) {
    this.#routing = new (addon().Routing)(handle, () => this.#readChanges())
    this.#onChange = onChange
  }

  /** A connection keeps the namespace alive, so it is soon closed again: see native/routing.h. */
  #connected(): Routing {
    if (this.#place) return this.#routing
    this.#place = this.#routing.connect()
    const disconnect = (): void => {
      this.#place = undefined
      this.#routing.disconnect()
    }
    if (this.#place === 'inside') setTimeout(disconnect, CONNECTION_MS).unref()
    else setImmediate(disconnect)
    return this.#routing
  }

  route(address: unknown): Route | undefined {
    const zoned = typeof address === 'string' ? /^(.*:.*?)%(.+)$/.exec(address) : null
    const destination = checkAddress(zoned ? zoned[1] : address, 'address')
    const zone = zoned ? this.indexOf(zoned[2]) || Number(/^\d{1,9}$/.exec(zoned[2])) : 0
    if (zoned && !zone) return undefined
    const found = asking(() => this.#connected().route(destination, zone, 0))
    if (!found) return undefined
    const { nextHop = destination, source } = found
    return { ...found, nextHop: formatAddress(nextHop), source: source && formatAddress(source) }
  }

  /** A name that is the same for all packets that leave by one link to one neighbour. */
  nextHopOf(destination: Uint8Array, { ifindex, mark }: Egress): string {
    try {
      const found = this.#connected().route(destination, ifindex, mark)
      return `${formatAddress(found?.nextHop ?? destination)}%${found?.ifindex}`
    } catch {
      // The send itself reports what is wrong with the namespace.
      return formatAddress(destination)
    }
  }

  interfaces(): NetworkInterface[] {
    return asking(() => this.#connected().links()).map((link) => ({
      ...link,
      addresses: link.addresses.map(({ bytes, prefixLength }) => ({
        address: formatAddress(bytes),
        prefixLength,
        family: bytes.length === 4 ? 4 : 6,
      })),
    }))
  }

  nameOf(ifindex: number): string | undefined {
    return this.#closed ? undefined : this.#connected().nameOf(ifindex)
  }

  /** 0 if there is no link of that name. */
  indexOf(name: string): number {
    return this.#closed ? 0 : this.#connected().indexOf(name)
  }

  /**
   * Calls `check` now and then, while `nameOf` and `indexOf` can answer. A subscription would be
   * quicker, but would keep the namespace alive.
   */
  watchLinks(check: () => void): void {
    clearInterval(this.#linkCheck)
    if (this.#closed) return
    this.#linkCheck = setInterval(() => {
      this.#connected()
      if (this.#place !== 'unreachable') check()
    }, LINK_CHECK_MS).unref()
  }

  setWatching(on: boolean): void {
    if (on === this.#watching || this.#closed) return
    clearTimeout(this.#merging)
    asking(() => (on ? this.#routing.watch() : this.#routing.unwatch()))
    this.#watching = on
  }

  #readChanges(): void {
    const routing = this.#routing
    const changes = routing.changes()
    routing.setPolling(false)
    this.#merging = setTimeout(() => routing.setPolling(true), MERGE_MS).unref()
    for (const kind of ['link', 'address', 'route'] as const) {
      for (const ifindex of changes[kind]) {
        // Each in a tick of its own, so that a listener that throws loses no other.
        process.nextTick(() => {
          if (this.#watching) this.#onChange(ifindex ? { kind, ifindex } : { kind })
        })
      }
    }
  }

  close(): void {
    this.setWatching(false)
    this.#closed = true
    clearInterval(this.#linkCheck)
    this.#routing.close()
  }
}

function asking<T>(call: () => T): T {
  try {
    return call()
  } catch (thrown) {
    throw explain('route', thrown)
  }
}
