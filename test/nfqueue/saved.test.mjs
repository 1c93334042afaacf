// A firewall that is saved while sockets are open must load again, and bring nothing of theirs.
import { compiled } from '../support/build.mjs'
import { counted, taken, test, testBoth } from '../support/harness.mjs'
import { addLink } from '../support/links.mjs'
import { alerts, ids, times } from '../support/packets.mjs'
import { everQueued, holding, open, passing, tables } from './support.mjs'

const load = (net, ruleset) => net.router.run('nft', ['-f', '-'], { input: ruleset })

/** Gives the router's own ruleset. */
async function prepare(net) {
  net.router.ip('link add br0 type bridge')
  await addLink(net, 'dial0')
  net.filter('forward', 'udp dport 22 drop')
  return net.router.nft('list ruleset')
}

/** The options of sockets that have every kind of rule between them. */
function everyKind(net, family) {
  const types = ['rsvp', 'rtcp', 30, family === 4 ? 'igmp' : 'mld']
  const everything = { types, listen: true, recvLocal: true }
  const protocols = times(140, (i) => i).filter((protocol) => ![1, 6, 17, 58].includes(protocol))
  return [
    {},
    { mode: 'copy', types: [31], protocols: [34, 46] },
    everything,
    { ...everything, protocols, fallback: 'drop' },
    { ...everything, interface: net.router.ifindex('dial0'), protocols: [46], alertValues: [0] },
    ...times(2, () => ({ ...everything, interface: 'dial0', group: 'pool' })),
  ].map((options) => ({ family, ...options }))
}

/** One more leaves its table idle. */
function openAll(net, family) {
  const sockets = everyKind(net, family).map((options) => open(net, options))
  open(net, { family }).close()
  return sockets
}

testBoth('a saved ruleset loads, with the sockets open and without', async (t, net, family) => {
  const own = await prepare(net)
  const sockets = openAll(net, family)
  const saved = net.router.nft('list ruleset')
  t.match(saved, /flags owner[^]*hook prerouting[^]*vmap/)

  load(net, `flush ruleset\n${saved}`)
  t.same(net.router.nft('list ruleset').split('\n').sort(), saved.split('\n').sort(), 'beside them')

  for (const sock of sockets) sock.close()
  net.router.ip('link delete br0\nlink delete dial0')
  net.router.nft('flush ruleset')
  load(net, saved)
  t.equal(net.router.nft('list ruleset'), own, 'as at boot, when some links are not there yet')

  const next = passing(net, { family })
  t.strictSame(ids(await net.cross(alerts(family, 2))), [1, 2])
  counted(t, next, { reinjected: 2 })
})

testBoth('so does one saved as JSON', { needs: 'nft_queue' }, async (t, net, family) => {
  const own = await prepare(net)
  const sockets = openAll(net, family)
  // Before 1.1.0, nft reads memory that it has freed.
  const preload = `LD_PRELOAD=${compiled('test/support/no-free.c')}`
  const input = net.router.run('env', [preload, 'nft', '-j', 'list ruleset'])
  for (const sock of sockets) sock.close()
  net.router.ip('link delete br0\nlink delete dial0')
  net.router.nft('flush ruleset')
  net.router.run('nft', ['-j', '-f', '-'], { input })
  t.match(net.router.nft('list ruleset'), own)
  t.strictSame(ids(await net.cross(alerts(family, 2))), [1, 2], 'and holds no packet')

  const next = passing(net, { family })
  t.strictSame(ids(await net.cross(alerts(family, 2))), [1, 2])
  counted(t, next, { reinjected: 2 })
  next.close()
  t.equal(net.router.nft('list ruleset'), own, 'nor does any of it outlast the next socket')
})

test("loading a socket's own table does nothing to its packets", async (t, net) => {
  const sock = holding(net, { types: ['rsvp'] })
  await net.cross(alerts(4, 3))
  load(net, net.router.nft('list ruleset'))
  for (const packet of await taken(sock, 3)) packet.reinject()
  t.strictSame(ids(await net.b.receive(3)), [1, 2, 3])
  t.strictSame([everQueued(net), tables(net).length], [3, 1])
})

testBoth('iptables-save does not see the sockets', async (t, net, family) => {
  const iptables = family === 4 ? 'iptables' : 'ip6tables'
  const save = () => net.router.run(`${iptables}-save`).replace(/^# .* on .*\n|\[\d+:\d+\]/gm, '')
  await addLink(net, 'dial0')
  net.router.run(iptables, '-A FORWARD -p udp --dport 22 -j DROP'.split(' '))
  const own = save()
  openAll(net, family)
  const before = tables(net).sort()
  t.equal(save(), own)
  net.router.run(`${iptables}-restore`, [], { input: net.router.run(`${iptables}-save`) })
  t.strictSame([save(), tables(net).sort()], [own, before])
})
