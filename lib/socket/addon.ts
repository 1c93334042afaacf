// Loads the addon when the first socket opens, so that the rest works on any system.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'

import { resolve } from 'node-gyp-build'

import type { Config, SocketStats } from './abi.js'
import type { NetworkInterface, Route } from './network.js'
import { platform } from './platform.js'

/** A replacement or a send of the outbox that has failed. */
export interface Refusal {
  /** Its offset among the entries. */
  at: number
  isSend: boolean
  errno: number
  syscall: string
  message: string
}

/** What a replacement may change: native/backend.h. */
export interface PossibleChanges {
  payload: boolean
  options: boolean
  addresses: boolean
  /** What this system lacks, in words, or ''. */
  lacks: string
}

/** native/handle.h. A failure is thrown with `errno` and `syscall`. */
export interface Handle {
  configure(config: Config): void
  changes(): PossibleChanges
  /** Throws if the back end would refuse the outbox's draft. */
  checkReplacement(): void
  exchange(slab?: Uint8Array): Refusal[] | undefined
  stats(): SocketStats
  /** No packet with this id or a lower one is still held. */
  expiredId(): bigint
  setPolling(on: boolean): void
  setKeepAlive(on: boolean): void
  close(): void
}

/** Whether the thread is in its socket's namespace. With 'unreachable' it is not, and cannot ask. */
export type ThreadPlace = 'inside' | 'outside' | 'unreachable'

interface RawLink extends Omit<NetworkInterface, 'addresses'> {
  addresses: { bytes: Uint8Array; prefixLength: number }[]
}

type RawRoute = Omit<Route, 'nextHop' | 'source'> & { nextHop?: Uint8Array; source?: Uint8Array }

/** native/routing.h. `route` and `links` need `connect()` first. */
export interface Routing {
  connect(): ThreadPlace
  disconnect(): void
  route(destination: Uint8Array, zone: number, mark: number): RawRoute | undefined
  links(): RawLink[]
  nameOf(ifindex: number): string | undefined
  indexOf(name: string): number
  watch(): void
  unwatch(): void
  setPolling(on: boolean): void
  changes(): Record<'link' | 'address' | 'route', number[]>
  close(): void
}

interface Addon {
  Routing: new (handle: Handle, onReadable: () => void) => Routing
  Handle: new (backend: string, outbox: ArrayBufferLike, onReadable: () => void) => Handle
  /** 0 if there is none of that name. */
  interfaceIndex(name: string): number
  interfaceName(index: number): string | undefined
}

let loaded: Addon | undefined

function loadError(reason: string, cause: unknown): Error {
  const error = new Error(`the addon of pf-ipoption ${reason}`, { cause })
  return Object.assign(error, { code: 'ERR_DLOPEN_FAILED' })
}

/**
 * The folder of this package. There is none if the code has been bundled: it then lies in another
 * package's folder, or has no `__dirname`. Such a bundle may still have a copy of the addon.
 */
function packageFolder(): string | undefined {
  try {
    const folder = join(__dirname, '..', '..')
    const { name } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as {
      name: unknown
    }
    return name === 'pf-ipoption' ? folder : undefined
  } catch {
    return undefined
  }
}

/** "npm rebuild" builds nothing where install scripts are blocked, as they are by npm 12 and pnpm. */
const howToCompile = (folder: string): string =>
  `install a C++ compiler, make and python3, and run: npm run install --prefix '${folder}'`

function locate(): string {
  try {
    const file = resolve(join(__dirname, '..', '..'))
    // node-gyp-build knows musl only on Alpine.
    return platform().musl() ? file.replace(/\.glibc\.node$/, '.musl.node') : file
  } catch (cause) {
    const folder = packageFolder()
    const reason = folder
      ? `is not built for ${process.platform}-${process.arch}: ${howToCompile(folder)}`
      : 'is not beside this code, which has been bundled or copied out of its package: mark the ' +
        'package as external (esbuild --external:pf-ipoption), and install it beside the bundle'
    throw loadError(reason, cause)
  }
}

export function addon(): Addon {
  if (loaded) return loaded
  platform()
  const file = locate()
  try {
    return (loaded = createRequire(file)(file) as Addon)
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException
    const folder = code === 'ERR_DLOPEN_FAILED' && packageFolder()
    const advice = folder ? `. If it is for another system, ${howToCompile(folder)}` : ''
    throw loadError(`does not load: ${message}${advice}`, cause)
  }
}
