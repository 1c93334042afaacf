// Network namespaces that live only as descriptors of this process, and so vanish with it.
//
// A namespace belongs to a thread. Importing this file moves the main thread out of the machine's
// namespace for good; processes and workers start in the namespace that it is in at the time.
import { spawn } from 'node:child_process'
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs'
import { linesOf } from './files.mjs'
import { AF_INET, SOCK_CLOEXEC, SOCK_DGRAM, SOCK_NONBLOCK, runProgram, sys } from './syscall.mjs'
import { until } from './wait.mjs'

const CLONE_NEWNET = 0x40000000
const SIOCGIFINDEX = 0x8933
const SIOCSIFFLAGS = 0x8914
const IFF_UP_MULTICAST = 0x1001

process.env.PATH += ':/usr/sbin:/sbin'

function unshare() {
  try {
    sys.unshare(CLONE_NEWNET)
  } catch (cause) {
    throw new Error('these tests make network namespaces: run them as root', { cause })
  }
  return openSync('/proc/thread-self/ns/net', 'r')
}

const nowhere = unshare()
let current = nowhere

function moveTo(fd) {
  sys.setns(fd, CLONE_NEWNET)
  current = fd
}

export class Namespace {
  #fd = unshare()
  #sockets = []
  #children = []
  #control
  /** Set by each call that may leave something behind. */
  changed = false

  constructor() {
    moveTo(current)
  }

  /** Names the namespace to `ip ... netns` and to other programs. */
  get path() {
    return `/proc/${process.pid}/fd/${this.#fd}`
  }

  /** Moves the main thread here until another namespace is entered. */
  enter() {
    moveTo(this.#fd)
  }

  /** Calls the synchronous `action` in here. */
  within(action) {
    const before = current
    moveTo(this.#fd)
    try {
      return action()
    } finally {
      moveTo(before)
    }
  }

  /** `runProgram()` in here. */
  run(command, args, options) {
    this.changed = true
    return this.within(() => runProgram(command, args, options))
  }

  /**
   * Starts a program that is killed, at the latest, with the namespace. The child also has `output`
   * and `errors`, its text so far, and `ended`, a promise of its exit code or signal. Its `until()`
   * and `lines(count)` wait, and throw if it ends first. `stop(signal)` gives `ended`.
   */
  spawn(command, args = [], options = {}) {
    this.changed = true
    const child = this.within(() => spawn(command, args, options))
    child.output = child.errors = ''
    child.stdout?.on('data', (text) => (child.output += text))
    child.stderr?.on('data', (text) => (child.errors += text))
    child.ended = new Promise((resolve, reject) => {
      child.on('close', (code, signal) => resolve(signal ?? code)).on('error', reject)
    })
    let over = false
    child.on('close', () => (over = true))
    child.until = (condition, what = String(condition)) =>
      until(() => {
        if (!condition() && over) throw new Error(`it ended before ${what}: ${child.errors}`)
        return condition()
      }, what)
    child.lines = async (count) => {
      await child.until(() => linesOf(child.output).length >= count, `${count} lines`)
      return linesOf(child.output)
    }
    child.stop = (signal = 'SIGINT') => child.kill(signal) && child.ended
    this.#children.push(child)
    return child
  }

  /** Runs `ip` commands, one a line, in one process. */
  ip(commands, family) {
    return this.run('ip', [...(family ? [`-${family}`] : []), '-batch', '-'], {
      input: `${commands}\n`,
    })
  }

  nft(ruleset) {
    return this.run('nft', [ruleset])
  }

  /** Runs a shell script in which /sys/class/net has this namespace's links. */
  withSysfs(script) {
    return this.run('unshare', ['--mount', 'sh', '-ec', `mount -t sysfs sys /sys; ${script}`])
  }

  /** Keys are paths under /proc/sys/net. */
  sysctl(settings) {
    this.changed = true
    this.within(() => {
      for (const [key, value] of Object.entries(settings)) {
        writeFileSync(`/proc/sys/net/${key}`, String(value))
      }
    })
  }

  /** A file of /proc/net. */
  read(name) {
    return this.within(() => readFileSync(`/proc/thread-self/net/${name}`, 'utf8'))
  }

  /** A non-blocking descriptor that is closed with the namespace. */
  socket(family, type, protocol = 0) {
    this.changed = true
    const fd = this.within(() => sys.socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol))
    this.#sockets.push(fd)
    return fd
  }

  ifindex(name) {
    return this.#interfaceCall(SIOCGIFINDEX, name, 0)
  }

  linkUp(name) {
    this.#interfaceCall(SIOCSIFFLAGS, name, IFF_UP_MULTICAST)
  }

  #interfaceCall(request, name, value) {
    const ifreq = new Int32Array(10)
    Buffer.from(ifreq.buffer).write(name)
    ifreq[4] = value
    sys.ioctl((this.#control ??= this.socket(AF_INET, SOCK_DGRAM)), request, ifreq)
    return ifreq[4]
  }

  /** Lets go of the namespace. The kernel removes it soon after its last user has gone. */
  async close() {
    if (this.#fd === undefined) return
    this.changed = true
    if (current === this.#fd) moveTo(nowhere)
    for (const fd of [this.#fd, ...this.#sockets]) closeSync(fd)
    this.#fd = undefined
    for (const child of this.#children) child.kill('SIGKILL')
    await Promise.allSettled(this.#children.map((child) => child.ended))
  }
}
