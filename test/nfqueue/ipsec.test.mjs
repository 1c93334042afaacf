// The back end applies the inbound IPsec policies to what it listens to by itself.
import { taken, test, testBoth } from '../support/harness.mjs'
import { A, ROUTER_A, ROUTER_B, esp, ids, ip, rsvp } from '../support/packets.mjs'
import { holding } from './support.mjs'

const listening = (net, family) => holding(net, { family, types: ['rsvp'], listen: true })

testBoth('the first policy that matches decides', async (t, net, family) => {
  const from = `src ${A[family]}/${family === 4 ? 29 : 125}`
  const [near, far] = [ROUTER_A[family], ROUTER_B[family]]
  net.router.ip(`xfrm policy add ${from} dir in priority 9 tmpl proto esp`)
  const sock = listening(net, family)
  async function heardAfter(command) {
    net.router.ip(`xfrm policy ${command}`)
    await net.cross(
      [near, far].map((destination, id) => ip(family, { id, destination, payload: rsvp() })),
    )
    return ids(sock.got.splice(0))
  }
  t.strictSame(await heardAfter(`add ${from} proto 47 dir in priority 1`), [])
  t.strictSame(await heardAfter(`add ${from} dst ${near} dir in priority 5`), [0])
  t.strictSame(await heardAfter(`update ${from} dir in tmpl proto esp level use`), [0, 1])
  t.strictSame(await heardAfter(`update ${from} dir in priority 7 action block`), [0])
  t.strictSame(await heardAfter('flush'), [0, 1])
})

test('what came protected is heard', { needs: 'esp' }, async (t, net) => {
  const ends = `src ${A[4]} dst ${ROUTER_A[4]}`
  net.router.ip(`xfrm state add ${ends} proto esp spi 256 enc cipher_null ""
    xfrm policy add ${ends} dir in tmpl proto esp`)
  const sock = listening(net, 4)
  const toRouter = (payload, id) => ip(4, { id, destination: ROUTER_A[4], payload })
  // A kernel worker delivers the second, so `settle()` would not wait for it.
  net.a.send([rsvp(), esp(rsvp(), 1)].map(toRouter))
  t.strictSame(ids(await taken(sock, 1)), [1])
})
