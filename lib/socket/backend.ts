// Chooses a back end, opens it, and asks of it only what it offers.
import { constants } from 'node:os'

import * as abi from './abi.js'
import { ConfigFlag } from './abi.js'
import { addon, type Handle } from './addon.js'
import { explain, systemError, type SystemError } from './errors.js'
import { interfaceName } from './interfaces.js'
import type { BackendName } from './options.js'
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

/** The first option of `config` that needs a flag which is not among `flags`. */
function lacking(config: abi.Config, flags: number): string | undefined {
  if (config.listen && !(flags & ConfigFlag.Listen)) return 'the option listen'
  if (config.types.membership && !(flags & ConfigFlag.Membership)) {
    return `the type ${config.family === 4 ? 'igmp' : 'mld'}`
  }
  return undefined
}

/** Only a missing device leads to nfqueue: a broken or mismatched module is an error. */
function connect(
  choice: 'auto' | BackendName,
  mailbox: ArrayBufferLike,
  onReadable: () => void,
): [BackendName, Handle] {
  const { Handle } = addon()
  const name = choice === 'auto' ? 'module' : choice
  try {
    return [name, new Handle(name, mailbox, onReadable)]
  } catch (thrown) {
    const error = explain('open', thrown) as SystemError
    if (choice !== 'auto' || error.code !== 'ENOENT' || !platform().nfqueue) throw error
    return connect('nfqueue', mailbox, onReadable)
  }
}

export class Backend {
  readonly name: BackendName
  readonly handle: Handle
  readonly features: SocketFeatures
  /** The name of the socket's link, if the back end follows it by itself. */
  followed = ''
  private readonly flags: number

  constructor(
    choice: 'auto' | BackendName,
    config: abi.Config,
    mailbox: ArrayBufferLike,
    onReadable: () => void,
  ) {
    ;[this.name, this.handle] = connect(choice, mailbox, onReadable)
    this.flags = this.handle.flags()
    try {
      if (this.flags & ConfigFlag.Ifname) this.openFollowing(config)
      else this.configure(config, 'open')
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

  /** A group has its link either by name or by index, and a member may have said the other. */
  private openFollowing(config: abi.Config): void {
    try {
      this.followed = config.ifname
      this.configure(config, 'open')
    } catch (error) {
      if ((error as SystemError).code !== 'EBUSY' || !config.ifindex) throw error
      this.followed = config.ifname ? '' : (interfaceName(config.ifindex) ?? '')
      this.configure(config, 'open')
    }
  }

  configure(config: abi.Config, action: 'open' | 'configure' = 'configure'): void {
    const missing = lacking(config, this.flags)
    if (missing) {
      const detail =
        this.name === 'module'
          ? `the loaded ipoption module is too old for ${missing}; install the one of this release`
          : `this back end cannot honour ${missing}`
      throw systemError(action, -constants.errno.ENOTSUP, 'ioctl', detail)
    }
    try {
      this.handle.configure(abi.encodeConfig({ ...config, ifname: this.followed }))
    } catch (thrown) {
      throw explain(action, thrown)
    }
  }
}
