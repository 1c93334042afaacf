// Linux system calls: `sys.socket(AF_INET, SOCK_RAW, 2)`. A Buffer stands for its address.
import { closeSync, readFileSync, writeSync } from 'node:fs'
import { createRequire } from 'node:module'
import { constants } from 'node:os'
import { compiled } from './build.mjs'

const { call, numbers, run } = createRequire(import.meta.url)(compiled('test/support/syscall.c'))

export const AF_INET = 2
export const AF_INET6 = 10
export const AF_PACKET = 17
export const SOCK_STREAM = 1
export const SOCK_DGRAM = 2
export const SOCK_RAW = 3
export const SOCK_NONBLOCK = 0o4000
export const SOCK_CLOEXEC = 0o2000000
export const SOL_IP = 0
export const SOL_SOCKET = 1
export const SOL_IPV6 = 41
export const SOL_PACKET = 263

const MFD_CLOEXEC = 1

const { errno } = constants

function checked(name, result) {
  if (result >= 0) return result
  if (result === -errno.EAGAIN) return undefined
  const code = Object.keys(errno).find((name) => errno[name] === -result)
  throw Object.assign(new Error(`${name}: ${code}`), { code })
}

/** Each call gives its result, gives undefined for EAGAIN, and throws any other error. */
export const sys = Object.fromEntries(
  Object.entries(numbers).map(([name, number]) => [
    name,
    (...args) => checked(name, call(number, ...args)),
  ]),
)

/** Integers as C lays them out on this machine. */
export const ints = (...values) => Buffer.from(Int32Array.from(values).buffer)
export const shorts = (...values) => Buffer.from(Uint16Array.from(values).buffer)

/** `value` is an integer or the bytes of a struct. */
export function setOption(fd, level, name, value) {
  const bytes = typeof value === 'number' ? ints(value) : value
  sys.setsockopt(fd, level, name, bytes, bytes.length)
}

/**
 * Runs a program to its end and gives its output. Throws if it fails. Node's own calls fork, and
 * under emulation copying this process's page tables costs more than most programs do.
 */
export function runProgram(command, args = [], { input = '' } = {}) {
  const words = [command, ...args]
  const stdio = [0, 1, 2].map(() => sys.memfd_create(Buffer.from('stdio\0'), MFD_CLOEXEC))
  const textOf = (fd) => readFileSync(`/proc/self/fd/${fd}`, 'utf8')
  try {
    writeSync(stdio[0], input, 0)
    const status = run(words.length, Buffer.from(`${words.join('\0')}\0`), ints(...stdio))
    if (checked(command, status) === 0) return textOf(stdio[1])
    throw new Error(`${words.join(' ')}: ${textOf(stdio[2])}${textOf(stdio[1])}`)
  } finally {
    for (const fd of stdio) closeSync(fd)
  }
}
