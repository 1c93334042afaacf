// A slow link to b, and packets to fill it with.
import { alert, pattern, rsvp, upTo } from '../support/packets.mjs'

export const payload = rsvp(pattern(1300))
export const inOrder = (count) => upTo(count).join()

// The router's own MLD reports would run the queue on another CPU, and veth keeps no order then.
const QUIET = `table ip6 quiet {
  chain output { type filter hook output priority 0; meta l4proto ipv6-icmp drop; }
}`

export function shape(net, settings) {
  net.router.nft(QUIET)
  net.router.run('tc', `qdisc replace dev to-b root tbf ${settings}`.split(' '))
}

export const stall = (net) => shape(net, 'rate 1kbit burst 1600 limit 100mb')

/** Sends packets 1 to `count` from one buffer, and gives the promises. */
export function* sends(sock, family, count) {
  const packet = alert(family, { payload })
  for (let id = 1; id <= count; id++) {
    packet.writeUInt16BE(id, family === 4 ? 4 : 2)
    yield sock.sendmsg(packet)
  }
}
