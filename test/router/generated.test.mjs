// Routers drawn from a seed. On each, the same traffic gives the same packets with a reinjecting
// socket as without, and the socket sees what a FORWARD counter counts.
//
//   IPOPTION_ROUTERS=300   how many, from IPOPTION_SEED (1) on
//   IPOPTION_PARTS='a: bridge, br_netfilter; vrf'   these routers instead
//   IPOPTION_SHRINK=1      reduce a router that fails to the parts that matter
import { bareTest } from '../support/harness.mjs'
import { times } from '../support/packets.mjs'
import { compare } from './generated/compare.mjs'
import { drawRouter, shrink } from './generated/draw.mjs'
import { needsOf } from './generated/needs.mjs'

const { IPOPTION_ROUTERS = 8, IPOPTION_SEED = 1, IPOPTION_PARTS, IPOPTION_SHRINK } = process.env

/** Each of these is the least that shows one way to go wrong. */
const KNOWN = [
  'stateful firewall, sip helper',
  'uplinks in turn by connection mark, masquerade',
  'a: access port, br_netfilter, rp_filter 1',
  'a: access port, br_netfilter',
  'force_forwarding',
  'stateful firewall, tftp helper',
  'rp_filter with marks, routing by port',
  'a: access port, vrf, br_netfilter, stateful firewall',
  'masquerade, dnat, stateful firewall',
  'a: ipsec, vrf, redirect',
  'uplinks in turn by connection mark, masquerade, sip helper, a receiver that falls behind',
]

const given = (parts) => ['of', parts.split(/, */)]
const drawn = (seed) => [`of seed ${seed}:`, drawRouter(seed)]

const routers = IPOPTION_PARTS?.split(/; */).map(given) ?? [
  ...KNOWN.map(given),
  ...times(Number(IPOPTION_ROUTERS), (i) => drawn(Number(IPOPTION_SEED) + i)),
]

const fails = async (parts) => (await compare(parts)).disagreements.length > 0

for (const [origin, parts] of routers) {
  bareTest(`the router ${origin} ${parts.join(', ')}`, { needs: needsOf(parts) }, async (t) => {
    const { disagreements, packets } = await compare(parts)
    const details = { disagreements, at: null, stack: null }
    if (disagreements.length > 0 && IPOPTION_SHRINK) {
      const fewest = await shrink(parts, fails)
      details.shrunk = { parts: fewest.join(', '), ...(await compare(fewest)) }
    }
    t.ok(disagreements.length === 0, `${packets} reinjected packets`, details)
  })
}
