// Watches the link of a socket that was given an index or an alternative name. The back ends
// follow only a link's own name.
import type { SystemError } from './errors.js'
import type { Network } from './network.js'

function warn(message: string): void {
  process.emitWarning(message, { code: 'IPOPTION_LINK_GONE' })
}

/** `link` is the socket's `interface`, and `ifindex` its index when the socket opened. */
export function watchBinding(
  network: Network,
  link: string | number,
  ifindex: number,
  rebind: (ifindex: number) => void,
): void {
  let gone = false

  function checkIndex(): void {
    const before = gone
    gone = network.nameOf(ifindex) === undefined
    if (!gone || before) return
    warn(
      `interface ${ifindex} is gone, and its IP option socket gets no more packets: give the ` +
        "socket the link's name, and it follows when the link is made again",
    )
  }

  function followName(name: string): void {
    const found = network.indexOf(name)
    if (!found || found === ifindex) return
    ifindex = found
    try {
      rebind(found)
    } catch (error) {
      const { code, message } = error as SystemError
      const reason = code === 'EBUSY' ? "a group can follow only a link's own name" : message
      warn(`${JSON.stringify(name)} is a new link, and its socket cannot follow: ${reason}`)
    }
  }

  network.watchLinks(typeof link === 'number' ? checkIndex : () => followName(link))
}
