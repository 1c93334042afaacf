// Turns a failed system call into an error that says what to do.
import { constants } from 'node:os'
import { getSystemErrorMap } from 'node:util'

import { platform } from './platform.js'

export type Action = 'open' | 'configure' | 'receive' | 'reinject' | 'send' | 'route'

export interface SystemError extends Error {
  code: string
  errno: number
  syscall: string
}

const SUBJECTS: Record<Action, string> = {
  open: 'cannot open an IP option socket',
  configure: 'cannot configure the IP option socket',
  receive: 'cannot receive IP option packets',
  reinject: 'cannot reinject these bytes, and the original stays held',
  send: 'cannot send the packet',
  route: 'cannot ask the kernel about routes and links',
}

const NAMESPACE_GONE = "the socket's network namespace is gone"

function adviceOnSending(code: string): string | undefined {
  return {
    EPERM: 'the firewall or an IPsec policy refused it',
    EACCES: 'the firewall or a route refused it, or it is a broadcast',
    EMSGSIZE: 'it is longer than the MTU and has DF set, or is too long for IP',
    ENETUNREACH: 'there is no route to its destination or next hop',
    EHOSTUNREACH: 'there is no route to its destination or next hop',
    ENODEV: 'no interface has that ifindex',
    EBADMSG: 'the kernel refuses its header or options as malformed',
  }[code]
}

function adviceOnRefusal(sandbox: string): string {
  const { privileged, privilege } = platform()
  if (!privileged()) return `permission denied; ${privilege}`
  return (
    'permission denied, though the process is privileged: either not in this network ' +
    `namespace, or ${sandbox} forbids the call`
  )
}

function adviceOnDevice(code: string): string | undefined {
  const { loadCommand, loaded, privilege } = platform()
  switch (code) {
    case 'ENOENT':
    case 'ENODEV':
    case 'ENXIO':
      return loaded()
        ? 'the ipoption kernel module is loaded, but its device /dev/ipoption is not here; ' +
            'pass it in (docker run --device; in systemd, PrivateDevices=no)'
        : `the ipoption kernel module is not loaded; run ${loadCommand}`
    case 'EPERM':
      return adviceOnRefusal(
        "a list of allowed devices (docker's --device, systemd's DeviceAllow=)",
      )
    case 'EACCES':
      return `no access to /dev/ipoption; ${privilege} and access to the device`
    case 'ENOBUFS':
      return 'too many are open in this container; close some'
  }
}

/** An errno means different things in different calls, so the advice depends on both. */
function advice(action: Action, code: string, syscall: string): string | undefined {
  if (syscall === 'open') return adviceOnDevice(code)
  if (syscall === 'socket' && code === 'EAFNOSUPPORT') {
    return (
      'this process may not use an address family that it needs, or the kernel lacks it; ' +
      "systemd's RestrictAddressFamilies= must allow AF_NETLINK, AF_UNIX, AF_INET and AF_INET6"
    )
  }
  if (action === 'send') return adviceOnSending(code)
  if (code === 'EPERM' || code === 'EACCES') {
    return adviceOnRefusal('a sandbox (seccomp, SELinux, AppArmor)')
  }
  if (action === 'reinject' && code === 'EBADMSG') {
    return 'the node would not accept such addresses or options from a link'
  }
  if (action !== 'open' && action !== 'configure') {
    return code === 'ENETDOWN' ? NAMESPACE_GONE : undefined
  }
  return {
    ENODEV: 'its interface does not exist',
    EBUSY:
      'the sockets of a group must agree on types, filters, mode, fallback, listen and recvLocal',
    EAFNOSUPPORT: 'IPv6 is turned off in this kernel',
    ENOPKG: 'reassembly of IPv6 needs another kernel module; run "sudo modprobe nf_defrag_ipv6"',
    ENETDOWN: NAMESPACE_GONE,
  }[code]
}

function describe(errno: number): [code: string, text: string] {
  const named = Object.entries(constants.errno).find(([, value]) => value === -errno)
  const code = named?.[0] ?? platform().errors[-errno] ?? `E${-errno}`
  return getSystemErrorMap().get(errno) ?? [code, 'system error']
}

/** `errno` is negative, as in Node. `detail` is what the back end had to say, if anything. */
export function systemError(
  action: Action,
  errno: number,
  syscall: string,
  detail = '',
): SystemError {
  const [code, text] = describe(errno)
  let reason = detail || (advice(action, code, syscall) ?? text)
  if (code === 'EPROTO') reason += '; install the module and the package from the same release'
  const error = new Error(`${SUBJECTS[action]}: ${reason} (${syscall} ${code})`)
  return Object.assign(error, { code, errno, syscall })
}

/** Turns an error from the addon into one with `code`, `errno` and advice. Others pass unchanged. */
export function explain(action: Action, thrown: unknown): unknown {
  const { errno, syscall, message, code } = thrown as Partial<SystemError>
  if (errno === undefined || syscall === undefined || code) return thrown
  return systemError(action, errno, syscall, message)
}

export function closedError(): Error {
  return Object.assign(new Error('the IP option socket is closed'), { code: 'ERR_SOCKET_CLOSED' })
}
