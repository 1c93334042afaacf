// The socket's public face: it checks arguments, and leaves the packets to its dispatcher.
import { EventEmitter } from 'node:events'
import { constants } from 'node:os'

import { checkInteger, wrongType, wrongValue } from '../packet/errors.js'
import type { Config, SocketStats } from './abi.js'
import type { SocketFeatures } from './backend.js'
import { watchBinding } from './binding.js'
import { Channel } from './channel.js'
import { IP_RECVIF, IPOPT_RA, PF_IPOPTION, SOCK_RAW } from './constants.js'
import { Dispatcher } from './dispatcher.js'
import { EgressReader, type SendOptions } from './egress.js'
import { closedError, systemError } from './errors.js'
import { interfaceName } from './interfaces.js'
import { Network, type NetworkChange, type NetworkInterface, type Route } from './network.js'
import {
  backendOf,
  checkNames,
  checkSignal,
  configOf,
  type BackendName,
  type IpOptionSocketOptions,
} from './options.js'
import { checkPacket, type Packet } from './packet.js'
import * as paper from './paper.js'

export interface IpOptionSocketEvents {
  packet: [packet: Packet]
  change: [change: NetworkChange]
  error: [error: Error]
  close: []
}

/** These are closed on `process.exit()`, which skips the addon's clean-up and would lose verdicts. */
const openSockets = new Set<IpOptionSocket>()

function closeAll(): void {
  for (const sock of openSockets) sock.close()
}

/** The same error as Node's own calls give when their signal aborts. */
function abortError({ reason }: AbortSignal): Error {
  const error = new Error('recvmsg was aborted', { cause: reason })
  return Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' })
}

/**
 * Consumes a packet for `recvmsg`. Returns false if it has expired meanwhile: the fallback has then
 * forwarded it, and a caller that sent it on would send it twice.
 */
function claim(packet: Packet): boolean {
  return !packet.held || packet.consume()
}

/**
 * Gets the packets with IP options that cross this node. Each goes to one reader: to the oldest
 * pending `recvmsg` or iterator step, or else to the `packet` listeners.
 */
export class IpOptionSocket
  extends EventEmitter<IpOptionSocketEvents>
  implements AsyncIterable<Packet>, AsyncDisposable, Disposable
{
  readonly #channel: Channel
  readonly #dispatcher: Dispatcher
  readonly #network: Network
  readonly #egress: EgressReader
  readonly #signal: AbortSignal | undefined
  readonly #onAbort = (): void => void this.close()
  readonly #emitPacket = (packet: Packet): void => void this.emit('packet', packet)
  #config: Config
  #switches: paper.Switches
  #closed = false
  #warned = false
  #expiryProbe: NodeJS.Timeout | undefined

  /** The socket is open and filtering on return. */
  constructor(options: IpOptionSocketOptions = {}) {
    super()
    this.#config = configOf(options)
    this.#switches = paper.switchesOf(this.#config)
    this.#channel = new Channel(backendOf(options), this.#config, {
      readable: () => this.#dispatcher.run(),
      expired: () => this.#warnOfExpiry(),
      notReplaced: ({ message }) => process.emitWarning(message, { code: 'IPOPTION_NOT_REPLACED' }),
      failed: (error) => this.#fail(error as Error),
      interfaceName: (ifindex) =>
        this.#closed ? interfaceName(ifindex) : this.#network.nameOf(ifindex),
      nextHopOf: (destination, egress) => this.#network.nextHopOf(destination, egress),
    })
    const { handle, followed } = this.#channel.backend
    this.#network = new Network(handle, (change) => this.emit('change', change))
    this.#egress = new EgressReader(this.#config.family, this.#network)
    if (options.interface !== undefined && !followed) {
      const rebind = (ifindex: number): void => this.#configure({ ...this.#config, ifindex })
      watchBinding(this.#network, options.interface, this.#config.ifindex, rebind)
    }
    this.#dispatcher = new Dispatcher(this.#channel, this, {
      idle: () => this.#watchForExpiry(),
      shutDown: () => this.#fail(systemError('receive', -constants.errno.ENETDOWN, 'ioctl')),
    })
    if (!openSockets.size) process.on('exit', closeAll)
    openSockets.add(this)

    this.#signal = options.signal
    if (this.#signal?.aborted) this.close()
    else this.#signal?.addEventListener('abort', this.#onAbort)
  }

  /** The back end in use. */
  get backend(): BackendName {
    return this.#channel.backend.name
  }

  /** What this socket can do. What it cannot is refused with ENOTSUP. */
  get features(): SocketFeatures {
    return this.#channel.backend.features
  }

  /**
   * Tells the dispatcher and the network who listens. A sole listener is called directly, since
   * `emit` is costly, unless the program has replaced `emit` or has it capture rejections.
   */
  #noteListeners(): void {
    const listeners = this.rawListeners('packet')
    const plain = this.emit === EventEmitter.prototype.emit && !EventEmitter.captureRejections
    const direct = listeners.length === 0 || (plain && listeners.length === 1)
    this.#dispatcher.setListener(direct ? listeners.at(0) : this.#emitPacket)
    try {
      this.#network.setWatching(this.listenerCount('change') > 0)
    } catch (error) {
      this.removeAllListeners('change')
      throw error
    }
  }

  /** While nobody reads, no exchange would bring the news that a packet has expired. */
  #watchForExpiry(): void {
    if (this.#warned || this.#config.copy) return
    // Kernel timers may fire an eighth late.
    const delay = this.#config.holdMs * 1.25 + 50
    this.#expiryProbe ??= setTimeout(() => this.#channel.exchange(), delay).unref()
    this.#expiryProbe.refresh()
  }

  #warnOfExpiry(): void {
    if (this.#warned) return
    this.#warned = true
    const { holdMs, dropUndecided } = this.#config
    process.emitWarning(
      `a packet had no verdict within holdMs (${holdMs}) and was ` +
        `${dropUndecided ? 'dropped' : 'forwarded'}: call reinject() or drop() on every packet, ` +
        "raise holdMs, or use mode 'copy'",
      { code: 'IPOPTION_HOLD_EXPIRED' },
    )
  }

  #fail(error: Error): void {
    if (this.#closed) return
    if (!this.#dispatcher.hasWaiters || this.listenerCount('error')) {
      process.nextTick(() => this.emit('error', error))
    }
    this.#shut(error)
  }

  /** Ends when the socket closes. Leaving the loop leaves the socket open. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Packet> {
    return this.#dispatcher.iterator()
  }

  /** The paper's `recvmsg`: the next packet. A transit packet is consumed. */
  recvmsg(options?: paper.ReceiveOptions): Promise<paper.Message> {
    try {
      if (options !== undefined) {
        checkNames(options, 'options', ['signal'])
        checkSignal(options.signal)
        if (options.signal?.aborted) throw abortError(options.signal)
      }
      for (let packet; (packet = this.#dispatcher.takeToConsume());) {
        if (claim(packet)) return Promise.resolve(paper.messageOf(packet, this.#switches))
      }
      return this.#receiveLater(options?.signal)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  #receiveLater(signal: AbortSignal | undefined): Promise<paper.Message> {
    return new Promise((resolve, reject) => {
      const abort = signal && (() => this.#dispatcher.cancel(signal, abortError(signal)))
      const forget = (): void => abort && signal.removeEventListener('abort', abort)
      if (abort) signal.addEventListener('abort', abort)
      this.#dispatcher.wait({
        key: signal,
        give: (packet) => {
          if (!claim(packet)) return false
          forget()
          resolve(paper.messageOf(packet, this.#switches))
          return true
        },
        end(error) {
          forget()
          reject(error ?? closedError())
        },
      })
    })
  }

  /** Sends a new packet with the caller's own IP header. Resolves to its length. */
  sendmsg(data: Uint8Array, options: SendOptions = {}): Promise<number> {
    try {
      checkPacket(data, 'data', this.#config.family)
      this.#checkOpen()
      return this.#channel.send(data, this.#egress.read(options))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The kernel's route for a packet that the node sends to `address`, if it has one. */
  route(address: string): Route | undefined {
    this.#checkOpen()
    return this.#network.route(address)
  }

  /** The links of the socket's network namespace, those that are down too. */
  interfaces(): NetworkInterface[] {
    this.#checkOpen()
    return this.#network.interfaces()
  }

  #configure(config: Config, switches = this.#switches): void {
    this.#channel.configure(paper.applySwitches(config, switches))
    this.#config = config
  }

  setsockopt(level: number, option: number, value: number | boolean): void {
    paper.checkSocketOption(level, option)
    this.#checkOpen()
    const switches = paper.withSwitch(this.#switches, option, value)
    if (option !== IP_RECVIF) this.#configure(this.#config, switches)
    this.#switches = switches
  }

  /** 1 if the option is on, and else 0. */
  getsockopt(level: number, option: number): number {
    paper.checkSocketOption(level, option)
    this.#checkOpen()
    return Number(this.#switches.has(option))
  }

  #checkOpen(): void {
    if (this.#closed) throw closedError()
  }

  /** The counters; after `close()`, the final ones. */
  stats(): SocketStats {
    return this.#channel.stats()
  }

  /** Hands out no packet until `resume()`. They wait in the kernel, and `holdMs` runs on. */
  pause(): this {
    this.#dispatcher.setPaused(true)
    return this
  }

  resume(): this {
    this.#dispatcher.setPaused(false)
    return this
  }

  /** Lets the socket keep the process alive, as it does at first. */
  ref(): this {
    this.#channel.backend.handle.setKeepAlive(true)
    return this
  }

  unref(): this {
    this.#channel.backend.handle.setKeepAlive(false)
    return this
  }

  /** Verdicts that were given count, what was sent leaves, and other packets take the fallback. */
  close(callback?: () => void): this {
    if (callback !== undefined && typeof callback !== 'function') {
      throw wrongType('callback', 'a function', callback)
    }
    if (!this.#closed) this.#shut()
    if (callback) process.nextTick(callback)
    return this
  }

  #shut(failure?: Error): void {
    this.#closed = true
    // A send that has to wait asks the network for its next hop.
    this.#channel.flush()
    this.#network.close()
    this.#channel.close()
    if (this.stats().expired) this.#warnOfExpiry()
    clearTimeout(this.#expiryProbe)
    this.#signal?.removeEventListener('abort', this.#onAbort)
    openSockets.delete(this)
    if (!openSockets.size) process.off('exit', closeAll)
    this.#dispatcher.end(failure)
    process.nextTick(() => this.emit('close'))
  }

  [Symbol.dispose](): void {
    this.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return new Promise((resolve) => this.close(resolve))
  }

  // The socket reads only while it has a reader, so it wraps each method that changes its listeners.
  // The events 'newListener' and 'removeListener' would not do: removeAllListeners() removes their
  // listeners too. once() and prependOnceListener() call these methods.
  static {
    const adding = ['on', 'addListener', 'prependListener'] as const
    for (const name of [...adding, 'off', 'removeListener', 'removeAllListeners'] as const) {
      Object.defineProperty(this.prototype, name, {
        configurable: true,
        writable: true,
        value(this: IpOptionSocket, ...args: unknown[]): IpOptionSocket {
          Reflect.apply(EventEmitter.prototype[name], this, args)
          this.#noteListeners()
          return this
        },
      })
    }
  }
}

/** The paper's `socket` call. `type` is an option type, or 0 for every packet that has options. */
export function socket(
  domain: number,
  socketType: number,
  type: number,
  options: Omit<IpOptionSocketOptions, 'types'> = {},
): IpOptionSocket {
  if (domain !== PF_IPOPTION) throw wrongValue('domain', 'PF_IPOPTION', domain)
  if (socketType !== SOCK_RAW) throw wrongValue('socketType', 'SOCK_RAW', socketType)
  if (type !== 0) checkInteger(type, 'type', 255, 2)
  return new IpOptionSocket({ ...options, types: type ? [type === IPOPT_RA ? 'ra' : type] : [] })
}
