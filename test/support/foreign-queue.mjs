// Another program's NFQUEUE.
import { be16, be32, bytes } from './packets.mjs'
import { SOCK_RAW, ints, shorts } from './syscall.mjs'
import { drain, sendOn } from './transport.mjs'

const AF_NETLINK = 16
const NETLINK_NETFILTER = 12
const [PACKET, VERDICT_BATCH, CONFIG] = [0x300, 0x303, 0x302]
const NF_ACCEPT = 1
const QUEUE = 0

/** A reader of queue 0 that holds every packet until `release()`. */
export function foreignQueue(net, hook) {
  const fd = net.router.socket(AF_NETLINK, SOCK_RAW, NETLINK_NETFILTER)
  const request = (type, attribute, value) => {
    const body = bytes(0, 0, be16(QUEUE), shorts(4 + value.length, attribute), value)
    sendOn(fd, bytes(ints(16 + body.length), shorts(type, 1), ints(0, 0), body))
  }
  request(CONFIG, 1, bytes(1, 0, be16(0)))
  request(CONFIG, 2, bytes(be32(0), 1, 0, 0, 0))
  try {
    net.router.nft(`table ip foreign {
      chain every { type filter hook ${hook.toLowerCase()} priority 0; queue num ${QUEUE}; }
    }`)
  } catch (error) {
    // Some kernels have only the iptables target.
    if (!/No such file/.test(error.message)) throw error
    net.router.run('iptables', `-t mangle -A ${hook} -j NFQUEUE --queue-num ${QUEUE}`.split(' '))
  }
  return {
    /** Accepts what it holds, and gives how many packets that was. */
    release() {
      const held = drain(fd).filter((message) => message.readUInt16LE(4) === PACKET)
      if (held.length > 0)
        request(VERDICT_BATCH, 2, bytes(be32(NF_ACCEPT), held.at(-1).subarray(24, 28)))
      return held.length
    },
  }
}
