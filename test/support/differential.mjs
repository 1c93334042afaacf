// The differential check: the same traffic crosses two identical routers, one without a socket and
// one with a socket that reinjects, and every host must get the same frames in the same order.
import { bareTest, deciding } from './harness.mjs'
import { network } from './network.mjs'
import { ICMP, ICMP6, checksum, familyOf, parse } from './packets.mjs'
import { until } from './wait.mjs'

const ICMP_ERRORS = [3, 4, 5, 11, 12]
const ECHO_REPLY = 0
const ETHERNET = 14
const IPV6_FRAGMENT_ID = [ETHERNET + 52, ETHERNET + 56]

/** Blanks the clock readings in an IPv4 header's timestamp option. Gives whether it had one. */
function blankTimes(ip) {
  const end = Math.min((ip[0] & 15) * 4, ip.length)
  for (let at = 20; at < end && ip[at] !== 0; at += ip[at] === 1 ? 1 : Math.max(ip[at + 1], 2)) {
    if (ip[at] !== 68) continue
    const step = ip[at + 3] & 15 ? 8 : 4
    for (let stop = at + 4 + step; stop <= Math.min(at + ip[at + 1], end); stop += step) {
      if (ip.readUInt32BE(stop - 4) !== 0) ip.fill(0xee, stop - 4, stop)
    }
    return true
  }
  return false
}

/**
 * A frame as text, without what differs between any two runs: clock readings, and identifications
 * that the router draws. A checksum over them is replaced by whether it was right.
 */
export function comparable(original, refragmented) {
  const frame = Buffer.from(original)
  const ip = frame.subarray(ETHERNET)
  if (familyOf(ip) === 6)
    return (refragmented ? frame.fill(0, ...IPV6_FRAGMENT_ID) : frame).toString('hex')
  const { at, protocol, offset, body } = parse(ip)
  const type = protocol === ICMP && offset === 0 ? body[0] : undefined
  const isError = ICMP_ERRORS.includes(type)
  const isOwn = isError || type === ECHO_REPLY
  const headerResidue = checksum(ip.subarray(0, at))
  if (isError) {
    body.writeUInt16BE(checksum(body), 2)
    if (blankTimes(body.subarray(8))) body.writeUInt16BE(0, 18)
  }
  if (isOwn) ip.writeUInt16BE(0, 4)
  if (blankTimes(ip) || isOwn) ip.writeUInt16BE(headerResidue, 10)
  return frame.toString('hex')
}

/** 'type/code' of an ICMP message. */
export function icmpKind(packet) {
  const { protocol, body } = parse(packet)
  return protocol === ICMP || protocol === ICMP6 ? `${body[0]}/${body[1]}` : `protocol ${protocol}`
}

async function runCases(t, { setup, cases, family, socket, ...options }, withSocket) {
  const net = await network(t, options)
  await setup?.(net)
  const held = []
  const sock = withSocket && deciding(net, { family, ...socket }, (packet) => held.push(packet))
  const outcomes = []
  for (const [name, each] of Object.entries(cases)) {
    const { packets, from = 'a', link, seen = packets, ingress } = each
    const count = typeof seen === 'number' ? seen : seen.length
    net[from].send(packets, link)
    await until(async () => {
      // A case's packets are all held at once, which is when shared state could go wrong.
      for (await net.settle(); held.length > 0; await net.settle()) {
        for (const packet of held.splice(0)) packet.reinject()
        net.activity++
      }
      return !sock || sock.got.length >= count
    }, `${count} packets on the socket (${name})`)
    const frames = Object.fromEntries(net.hosts.map((host) => [host.name, host.wire.takeFrames()]))
    const ifindex = ingress && net.router.ifindex(ingress)
    outcomes.push({ frames, ifindex, seen: sock ? sock.got.splice(0) : [] })
  }
  await net.close()
  return outcomes
}

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]))

async function compare(t, options) {
  const without = await runCases(t, options, false)
  const reinjected = await runCases(t, options, true)
  const results = Object.entries(options.cases).map(([name, expected], i) => {
    const { packets, arrive = {}, seen = packets, ingress, refragmented } = expected
    const asText = (frames) => frames.map((frame) => comparable(frame, refragmented))
    const got = mapValues(reinjected[i].frames, (frames) => frames.map((f) => f.subarray(ETHERNET)))
    const summary = ([host, frames]) =>
      Array.isArray(arrive[host])
        ? [host, frames.map((frame) => icmpKind(frame.subarray(ETHERNET)))]
        : [host, frames.length]
    const describe = (list) =>
      typeof seen === 'number' ? list.length : list.map((data) => data.toString('hex'))
    t.strictSame(
      {
        arrive: Object.fromEntries(Object.entries(without[i].frames).map(summary)),
        frames: mapValues(reinjected[i].frames, asText),
        seen: describe(reinjected[i].seen.map((packet) => packet.data)),
      },
      {
        arrive: { ...mapValues(got, () => 0), ...arrive },
        frames: mapValues(without[i].frames, asText),
        seen: typeof seen === 'number' ? seen : describe(seen),
      },
      name,
    )
    if (ingress) t.equal(reinjected[i].seen[0].ifindex, reinjected[i].ifindex, `from ${ingress}`)
    return [name, { ...got, seen: reinjected[i].seen }]
  })
  options.check?.(t, Object.fromEntries(results))
}

/**
 * Defines a test. Options: those of `network()`, `needs`, `socket` (its options), `setup(net)`,
 * `check(t, results)`, and `cases`, by name. A case has:
 *
 *   packets   what is sent, by the host `from` ('a'), with `link` as for `Wire.frame()`
 *   arrive    by host: how many frames it gets, or their ICMP 'type/code's. This proves that the
 *             case does what its name says. A host that is left out gets nothing.
 *   seen      the packets that the socket gets, or their number; `packets` if left out
 *   ingress   the link on which the socket must say that the first one came
 *   refragmented  whether the router reassembles them, and so gives IPv6 fragments a new id
 *
 * `results` has, by case, the socket's packets as `seen` and each host's packets under its name.
 */
export function differential(family, name, options) {
  bareTest(`IPv${family}: ${name}`, options, (t) => compare(t, { family, ...options }))
}
