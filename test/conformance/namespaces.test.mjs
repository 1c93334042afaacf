// A socket belongs to the network namespace that opened it.
import { once } from 'node:events'
import { bareTest, counted, dropping, holding, open, passing, test } from '../support/harness.mjs'
import { Namespace } from '../support/namespace.mjs'
import { network } from '../support/network.mjs'
import { alert, alerts, ids } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'

bareTest('a socket sees and sends in its own namespace only', {}, async (t) => {
  const first = await network(t)
  const inFirst = dropping(first)
  const second = await network(t)
  const inSecond = passing(second)
  t.strictSame(await first.cross(alert(4, { id: 1 })), [])
  t.strictSame(ids(await second.cross(alert(4, { id: 2 }))), [2])
  t.strictSame([ids(inFirst.got), ids(inSecond.got)], [[1], [2]])

  await inFirst.sendmsg(alert(4, { id: 3 }))
  t.strictSame(ids(await first.b.receive(1)), [3], 'wherever its thread has moved since')
  t.strictSame(second.b.take(), [])
})

bareTest('a group does not reach across namespaces', {}, async (t) => {
  const first = await network(t)
  const inFirst = holding(first, { group: 'pool' })
  const second = await network(t)
  const inSecond = holding(second, { group: 'pool', types: ['ra'] })
  await first.cross(alert(4))
  inFirst.close()
  t.equal((await first.b.receive(1)).length, 1)
  counted(t, inSecond, {})
})

test(
  'a socket is shut down with its namespace',
  { needs: 'namespace shutdown' },
  async (t, net) => {
    const sock = holding(net)
    await net.cross(alerts(4, 3))
    const failure = once(sock, 'error')
    let closed = false
    sock.on('close', () => (closed = true))
    await net.router.close()
    const [error] = await failure
    t.match(error, { code: 'ENETDOWN', errno: Number, syscall: String })
    await until(() => closed)
    for (const packet of sock.got) packet.reinject()
    counted(t, sock, { evicted: 3 })
  },
)

test(
  'that ends a for await loop with the error',
  { needs: 'namespace shutdown' },
  async (t, net) => {
    const namespace = new Namespace()
    const sock = namespace.within(() => open(net))
    const loop = async () => {
      for await (const packet of sock) packet.reinject()
    }
    await Promise.all([t.rejects(loop(), { code: 'ENETDOWN' }), namespace.close()])
  },
)
