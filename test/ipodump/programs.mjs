// Starts ipodump and the examples in a namespace of a test's network.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { HOLD_MS_MAX } from '../../dist/socket/abi.js'
import { root } from '../support/build.mjs'

export { linesOf } from '../support/files.mjs'

export const IPODUMP = join(root, 'dist/ipodump/main.js')

/** A reason to skip. The root of a user namespace may be its only user. */
export const cannotChangeUser =
  (process.getuid() !== 0 || / 1\n$/.test(readFileSync('/proc/self/uid_map', 'utf8'))) &&
  'only the real root can change user'

/**
 * An environment in which a program's sockets get a `holdMs` that no test outlasts. On a busy
 * machine an emulated CPU can need more than the default, and the packets would go on unread.
 */
export const PATIENT = { ...process.env, IPOPTION_HOLD_MS: `${HOLD_MS_MAX}` }

/** Resolves once the program says that it listens. */
export async function listening(namespace, command, args, options) {
  const child = namespace.spawn(command, args, { env: PATIENT, ...options })
  await child.until(() => /listening.*\n/.test(child.errors), 'listening')
  return child
}

export const ipodump = (namespace, ...flags) =>
  listening(namespace, process.execPath, [IPODUMP, ...flags])

export const example = (namespace, name, ...args) =>
  listening(namespace, process.execPath, [join(root, `examples/${name}.mjs`), ...args])
