// Random calls on the device while odd packets arrive.
import { dockerBridge } from '../support/bridge.mjs'
import { FAMILIES, passing } from '../support/harness.mjs'
import { multicastDaemon } from '../support/multicast.mjs'
import { MASQUERADE } from '../support/network.mjs'
import {
  GROUP,
  ROUTER_A,
  alert,
  echo,
  finish,
  fragment,
  ids,
  ip,
  option,
} from '../support/packets.mjs'
import { pattern, rsvp, rtcp, tcp, udp, unfinished } from '../support/packets.mjs'
import { Traffic } from '../support/traffic.mjs'
import { DEBUG_KERNEL, endsWell, failAllocations, seeded, sized } from './stress.mjs'
import { startProgram, stressTest, totals } from './stress.mjs'

/** Packets of every path through the module, and as many again with damaged options. */
function oddPackets(net) {
  const below = seeded()
  const sound = FAMILIES.flatMap((family) => [
    alert(family),
    alert(family, { payload: rtcp() }),
    alert(family, { payload: tcp(pattern(100)) }),
    alert(family, { payload: echo(family), destination: ROUTER_A[family] }),
    alert(family, { destination: GROUP[family] }),
    alert(family, { ttl: 1 }),
    ...fragment(alert(family, { payload: rsvp(pattern(1500)) }), 800),
    ...fragment(alert(family, { payload: udp(pattern(200)), destination: ROUTER_A[family] }), 128),
  ])
  const route = option.lsrr([net.b.address[4]])
  sound.push(ip(4, { destination: ROUTER_A[4], options: [route, option.rr(), option.ts()] }))
  const damaged = sound.map((packet) => {
    const copy = Buffer.from(packet)
    const options = copy[0] >> 4 === 4 ? 20 : 40
    copy[options + below(8)] = below(256)
    return finish(copy)
  })
  return [...sound, ...damaged]
}

/** Runs fuzz.c, with offloaded packets among the traffic. */
async function fuzz(t, net, rounds) {
  for (const family of FAMILIES) multicastDaemon(net, family).route(net.a, GROUP[family], [net.b])
  const traffic = new Traffic(net, oddPackets(net))
  const fuzzer = startProgram(net.router, 'fuzz', { threads: 4, rounds })
  const offloaded = FAMILIES.map((family) =>
    unfinished(alert(family, { payload: tcp(pattern(5000), { flags: 0x10 }) })),
  )
  const timer = setInterval(() => {
    try {
      for (const packet of offloaded) net.a.wire.sendOffloaded(packet, 1000)
    } catch (error) {
      if (error.code !== 'ENOBUFS') throw error
    }
  }, 50)
  await endsWell(t, fuzzer)
  clearInterval(timer)
  await traffic.stop()
  const figures = JSON.parse(fuzzer.output)
  t.ok(
    Object.values(figures).every((count) => count > 0),
    fuzzer.output.trim(),
  )
  t.has(totals(net), { pending: 0, pendingBytes: 0 })
}

const ROUTERS = {
  'a plain router': () => {},
  async 'a bridge with NAT'(net) {
    await dockerBridge(net)
    net.firewall(MASQUERADE)
  },
}

for (const [name, setup] of Object.entries(ROUTERS)) {
  stressTest(`random ioctls, verdicts and buffer sizes on ${name}`, async (t, net) => {
    await setup(net)
    await fuzz(t, net, sized(1500, 50_000))
    const sock = passing(net)
    await net.cross(alert(4, { id: 77 }))
    t.ok(ids(sock.got).includes(77), 'the router works on')
  })
}

// Only the debug kernel can inject faults.
if (DEBUG_KERNEL) {
  stressTest('random calls while allocations fail', async (t, net) => {
    await failAllocations(t, 5)
    await fuzz(t, net, sized(1500, 20_000))
  })
}
