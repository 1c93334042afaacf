// Chooses a back end, opens it and configures it.
import type { Config } from './abi.js'
import { addon, type Handle } from './addon.js'
import { explain, type SystemError } from './errors.js'
import { interfaceName } from './interfaces.js'
import type { BackendName } from './options.js'
import type { Outbox } from './outbox.js'
import { platform } from './platform.js'

/** What a socket can do. A socket in copy mode changes nothing. */
export interface SocketFeatures {
  /** `reinject(bytes)` may change what follows the headers, and the TTL. */
  readonly changePayload: boolean
  /** It may change, add or remove IP options and extension headers. */
  readonly changeOptions: boolean
  /** It may change addresses, ports or the protocol. */
  readonly changeAddresses: boolean
  /** Packets have a firewall mark. */
  readonly mark: boolean
}

/** Only a missing device leads 'auto' to nfqueue: a broken or mismatched module is an error. */
export function chooseBackend(choice: 'auto' | BackendName, hasDevice: boolean): BackendName {
  if (choice !== 'auto') return choice
  return hasDevice || !platform().nfqueue ? 'module' : 'nfqueue'
}

/** The handle gets no packet until it is configured. */
export function openHandle(name: BackendName, outbox: Outbox, onReadable: () => void): Handle {
  const { Handle } = addon()
  try {
    return new Handle(name, outbox.words.buffer, onReadable)
  } catch (thrown) {
    throw explain('open', thrown)
  }
}

export class Backend {
  readonly name: BackendName
  readonly handle: Handle
  readonly features: SocketFeatures
  /** The name of the socket's link, if the back end follows it by itself. */
  followed = ''

  constructor(
    choice: 'auto' | BackendName,
    config: Config,
    outbox: Outbox,
    onReadable: () => void,
  ) {
    // Opening the device is the surest way to find out whether there is one.
    this.name = chooseBackend(choice, true)
    try {
      this.handle = openHandle(this.name, outbox, onReadable)
    } catch (error) {
      const name = chooseBackend(choice, (error as SystemError).code !== 'ENOENT')
      if (name === this.name) throw error
      this.name = name
      this.handle = openHandle(name, outbox, onReadable)
    }
    try {
      this.configureFirst(config)
    } catch (error) {
      this.handle.close()
      throw error
    }
    const { payload, options, addresses } = this.handle.changes()
    this.features = Object.freeze({
      changePayload: payload && !config.copy,
      changeOptions: options && !config.copy,
      changeAddresses: addresses && !config.copy,
      mark: platform().marks,
    })
  }

  /**
   * A group's members must all give its link by name, or all by index. If the group refuses the
   * form that this socket was given, it joins with the other.
   */
  private configureFirst(config: Config): void {
    try {
      this.followed = config.ifname
      this.configure(config, 'open')
    } catch (error) {
      if ((error as SystemError).code !== 'EBUSY' || !config.ifindex) throw error
      this.followed = config.ifname ? '' : (interfaceName(config.ifindex) ?? '')
      this.configure(config, 'open')
    }
  }

  configure(config: Config, action: 'open' | 'configure' = 'configure'): void {
    try {
      this.handle.configure({ ...config, ifname: this.followed })
    } catch (thrown) {
      throw explain(action, thrown)
    }
  }
}
