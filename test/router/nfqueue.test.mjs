// Another program's NFQUEUE, in the same namespace.
import { startProcess } from '../conformance/children.mjs'
import { foreignQueue } from '../support/foreign-queue.mjs'
import { holding, passing, taken, test } from '../support/harness.mjs'
import { alerts, ids, ip, times } from '../support/packets.mjs'

test('a foreign queue loses nothing while sockets open and close', async (t, net) => {
  const queue = foreignQueue(net, 'FORWARD')
  const plain = times(20, (id) => ip(4, { id }))
  t.strictSame(await net.cross(plain), [])
  for (const options of [{}, { family: 6 }, { recvLocal: true }, { types: ['rsvp'] }]) {
    passing(net, options).close()
    await net.settle()
  }
  for (const signal of ['SIGINT', 'SIGKILL']) {
    const child = await startProcess(net, 'pass')
    await child.stop(signal)
    // On nfqueue, this returns once the guardian has seen to the one that died.
    passing(net).close()
  }
  t.equal(queue.release(), 20)
  t.strictSame(ids(await net.arrivals()), ids(plain))
})

for (const hook of ['PREROUTING', 'FORWARD']) {
  test(`a packet passes both a socket and a foreign queue in ${hook}`, async (t, net) => {
    const queue = foreignQueue(net, hook)
    const sock = holding(net)
    await net.cross(alerts(4, 3))
    t.equal(queue.release(), hook === 'PREROUTING' ? 3 : 0)
    for (const packet of await taken(sock, 3)) packet.reinject()
    await net.settle()
    t.equal(queue.release(), hook === 'FORWARD' ? 3 : 0)
    t.strictSame([ids(await net.arrivals()), sock.got], [[1, 2, 3], []], 'once each')
  })
}
