// Builds a network of its own, and prints what becomes of each kind of change and of a reload.
import { once } from 'node:events'
import { IpOptionSocket } from '../../dist/index.js'
import { network } from '../support/network.mjs'
import { NEXT_HOP, alert, forwarded, ip, rsvp } from '../support/packets.mjs'

const family = Number(process.argv[2])
const net = await network({ teardown() {} })
const sock = new IpOptionSocket({ backend: 'nfqueue', family, holdMs: 3_600_000 })

async function held() {
  net.a.send(alert(family))
  return (await once(sock, 'packet'))[0]
}

const refusals = {}
for (const [name, changed] of Object.entries({
  changePayload: alert(family, { payload: rsvp([1, 2, 3, 4]) }),
  changeOptions: ip(family, { payload: rsvp() }),
  changeAddresses: alert(family, { destination: NEXT_HOP[family] }),
})) {
  const packet = await held()
  let wanted = changed
  try {
    packet.reinject(changed)
  } catch ({ code, message }) {
    refusals[name] = `${code} ${message}`
    wanted = alert(family)
    packet.reinject()
  }
  if (!(await net.b.receive(1))[0].equals(forwarded(wanted))) throw new Error(`${name} went wrong`)
}

net.router.nft('table inet firewall { chain forward { type filter hook forward priority 0; }; }')
const packet = await held()
net.router.nft('flush ruleset')
packet.reinject()
const { lost } = sock.stats()
const { length: arrived } = await net.arrivals()
console.log(JSON.stringify({ features: sock.features, refusals, lost, arrived }))
sock.close()
