// All that the library knows about differences between operating systems.
import { readFileSync } from 'node:fs'
import { constants } from 'node:os'

export interface Platform {
  /** Whether there is an nfqueue back end, for when the device does not exist. */
  nfqueue: boolean
  /** What to run to load the kernel module. */
  loadCommand: string
  /** Whether the module is known to be loaded, even if /dev lacks its device. */
  loaded: () => boolean
  /** Whether the process is known to have the right to open a socket, in its own user namespace or jail. */
  privileged: () => boolean
  /** Whether the C library is known to be musl. */
  musl: () => boolean
  /** How to get the right to open a socket. */
  privilege: string
  /** Whether packets have a firewall mark. */
  marks: boolean
  /** Errno values that Node has no name for. */
  errors: Record<number, string>
}

const CAP_NET_ADMIN = 1 << 12

/** Empty where a sandbox hides the file. */
function read(path: string): string {
  try {
    return readFileSync(path, 'latin1')
  } catch {
    return ''
  }
}

function hasNetAdmin(): boolean {
  const low = /^CapEff:\s*\w*(\w{4})$/m.exec(read('/proc/thread-self/status'))?.[1] ?? '0'
  return (parseInt(low, 16) & CAP_NET_ADMIN) !== 0
}

const PLATFORMS: Partial<Record<NodeJS.Platform, Platform>> = {
  linux: {
    nfqueue: true,
    loadCommand: '"sudo modprobe ipoption", or install it with "sudo ipoption-dkms install"',
    loaded: () => / ipoption$/m.test(read('/proc/misc')),
    privileged: hasNetAdmin,
    musl: () => /\/(ld-musl-\w+\.so\.1|libc\.so)$/m.test(read('/proc/self/maps')),
    privilege: 'run it with sudo, or give the process CAP_NET_ADMIN in its network namespace',
    marks: true,
    errors: { 65: 'ENOPKG' },
  },
  freebsd: {
    nfqueue: false,
    loadCommand: '"kldload ipoption"',
    loaded: () => false,
    privileged: () => false,
    musl: () => false,
    privilege: 'run it as root, on the host or in a jail that has its own VNET',
    marks: false,
    errors: {},
  },
}

export function platform(): Platform {
  const found = PLATFORMS[process.platform]
  if (found) return found
  const message =
    `the platform ${process.platform} is not supported: IP option sockets need Linux or ` +
    'FreeBSD (decoding packets and reading capture files work everywhere)'
  throw Object.assign(new Error(message), {
    code: 'ENOTSUP',
    errno: -constants.errno.ENOTSUP,
    syscall: 'open',
  })
}
