// Opens a socket as root and goes on as nobody. A packet with the id 3 makes it close and report.
import { readFileSync, readdirSync } from 'node:fs'
import { IpOptionSocket } from '../../dist/index.js'

const permitted = (thread) =>
  parseInt(/CapPrm:\t(\w+)/.exec(readFileSync(`/proc/self/task/${thread}/status`, 'utf8'))[1], 16)

const sock = new IpOptionSocket({ backend: 'nfqueue', holdMs: 3_600_000 })
process.setgid(65534)
process.setuid(65534)
console.log('open')

sock.on('packet', async (packet) => {
  const id = packet.data.readUInt16BE(4)
  if (id === 1) packet.reinject()
  if (id === 2) packet.drop()
  if (id !== 3) return
  // It can open no more raw sockets, so these silent next hops share those that it has.
  const long = Buffer.concat([packet.data, Buffer.alloc(1300)])
  for (let i = 0; i < 2000; i++)
    await sock.sendmsg(long, { nextHop: `198.51.100.${20 + (i % 20)}` })
  await sock.sendmsg(packet.data, { mark: 1 })
  const kept = readdirSync('/proc/self/task').map(permitted).filter(Boolean)
  sock.close()
  console.log(JSON.stringify(kept))
})
