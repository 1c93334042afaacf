// Sends one RSVP PATH message (RFC 2205) for the demo: send-path SOURCE DESTINATION
import { buildPacket, buildRsvp, IpOptionSocket } from 'pf-ipoption'

const [source, destination] = process.argv.slice(2)
const payload = buildRsvp({
  type: 1,
  objects: [
    { name: 'session', destination, protocol: 17, port: 5004 },
    { name: 'hop', address: source },
    { name: 'timeValues', refreshPeriod: 30_000 },
  ],
})

async function main(): Promise<void> {
  await using socket = new IpOptionSocket({ types: ['rsvp'] })
  const options = [{ name: 'ra', value: 0 }] as const
  await socket.sendmsg(buildPacket({ source, destination, protocol: 46, options, payload }))
}

void main()
