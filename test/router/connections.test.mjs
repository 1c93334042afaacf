// Several packets of one new connection are held at once, and each leaves as a further packet would.
import { skipWithout } from '../support/capabilities.mjs'
import { differential } from '../support/differential.mjs'
import { FAMILIES, holding, passing, taken, testBoth } from '../support/harness.mjs'
import { crossAtOnce } from '../support/links.mjs'
import { MASQUERADE } from '../support/network.mjs'
import { A, B, C, ROUTER_A, ROUTER_B, alert, alerts, echo, ids } from '../support/packets.mjs'
import { ip, parse, pattern, sipInvite, tcp, times, udp, unfinished } from '../support/packets.mjs'

const DEBIAN = "Debian's kernel"
const HOSTS = ['a', 'b', 'c']

const entriesOf = (net) => parseInt(net.router.read('stat/nf_conntrack').split('\n')[1], 16)

for (const family of FAMILIES) {
  const word = family === 4 ? 'ip' : 'ip6'
  const burst = (count, fields) => alerts(family, count, { payload: udp(), ...fields })

  const invite = udp(sipInvite(family, 5060), { from: 5060, to: 5060 })
  // Only the first one's expectation makes these packets to the router transit at all.
  const reports = (destination) =>
    burst(20, { source: B[family], destination, payload: udp([], { from: 7001, to: 6001 }) })
  differential(family, 'RTCP follows SIP through masquerade and a stateful policy', {
    needs: [DEBIAN, 'expected flows under NAT'],
    setup(net) {
      net.router.run('modprobe', ['nf_nat_sip'])
      net.firewall(`ct helper sip { type "sip" protocol udp; }
        chain pre { type filter hook prerouting priority 0; udp dport 5060 ct helper set "sip"; }
        chain forward { type filter hook forward priority 0; policy drop
          ct state established,related accept
          iifname to-a accept
        }
        chain post { type nat hook postrouting priority 100; oifname to-b masquerade; }`)
    },
    cases: {
      invite: { packets: [ip(family, { payload: invite })], seen: [], arrive: { b: 1 } },
      rtcp: {
        from: 'b',
        packets: reports(ROUTER_B[family]),
        seen: reports(A[family]),
        arrive: { a: 20 },
      },
    },
  })

  const far = family === 4 ? '203.0.113.200' : '2001:db8:f::1'
  differential(family, 'an uplink is restored only to packets that have no mark yet', {
    hosts: HOSTS,
    setup(net) {
      net.router
        .nft(`table netdev early { chain in { type filter hook ingress device to-a priority 0
        meta mark set 0x100
      }; }`)
      net.firewall(`chain pre { type filter hook prerouting priority -150
          meta mark 0x100 ct mark 0 ct mark set numgen inc mod 2 offset 0x101
          meta mark 0x100 meta mark set ct mark
        }
        chain forward { type filter hook forward priority 0; meta mark < 0x101 drop; }
        chain post { type nat hook postrouting priority 100; masquerade; }`)
      net.router.ip(
        `route add default via ${B[family]} table 1
          route add default via ${C[family]} table 2
          rule add fwmark 0x101 table 1
          rule add fwmark 0x102 table 2`,
        family,
      )
    },
    cases: { burst: { packets: burst(20, { destination: far }), arrive: { b: 20 } } },
  })

  const ttl = family === 4 ? 'ttl' : 'hoplimit'
  differential(family, 'rules that change the TTL and the DSCP have their effect once', {
    setup: (net) =>
      net.firewall(`chain pre { type filter hook prerouting priority -150
          ct state new ${word} ${ttl} 30 ${word} ${ttl} set 10
          ${word} ${ttl} 64 ${word} ${ttl} set 30
          ${word} dscp cs1 ${word} dscp set cs2
          ${word} dscp cs0 ${word} dscp set cs1
        }`),
    cases: { burst: { packets: burst(5), seen: 5, arrive: { b: 5 } } },
  })

  const published = (payload) => ({
    packets: burst(6, { destination: ROUTER_A[family], payload }),
    seen: burst(6, { payload }),
    arrive: { b: 6 },
  })
  differential(family, 'the reader sees the destination that the first packet was given', {
    needs: 'detached packets',
    hosts: HOSTS,
    setup: (net) =>
      net.firewall(`chain pre { type nat hook prerouting priority -100
          ${['udp', 'tcp', family === 4 ? 'icmp' : 'ipv6-icmp', '46']
            .map(
              (protocol) =>
                `meta l4proto ${protocol} ${word} daddr ${ROUTER_A[family]} dnat ${word} to numgen inc mod 2 map { 0: ${B[family]}, 1: ${C[family]} }`,
            )
            .join('\n')}
        }`),
    cases: {
      udp: published(udp()),
      tcp: published(tcp()),
      echo: published(echo(family)),
      rsvp: published({ protocol: 46, body: pattern(16) }),
    },
  })
}

testBoth('the held packets of one flow take one entry', async (t, net, family) => {
  net.firewall(MASQUERADE)
  await net.settle()
  const before = entriesOf(net)
  const sock = holding(net, { family })
  for (let i = 0; i < 3; i++) await net.cross(alerts(family, 100, { payload: udp() }))
  const packets = await taken(sock, 300)
  // The router's own membership reports may add one.
  t.ok(entriesOf(net) - before <= 2, `${entriesOf(net) - before} new entries`, {
    skip: skipWithout('detached packets'),
  })

  packets[0].drop()
  for (const packet of packets.slice(1).reverse()) packet.reinject()
  const ports = (await net.arrivals()).map((packet) => parse(packet).body.readUInt16BE(0))
  t.strictSame(
    ports,
    times(299, () => 4000),
    'and leave as one, whichever is the first to',
  )
})

// Linux passes these through PREROUTING as a list, before it has confirmed the first one's entry.
testBoth('first packets from one poll leave as one flow', async (t, net, family) => {
  net.router.run('ethtool', ['-K', 'to-a', 'gro', 'on', 'rx-gro-list', 'on'])
  net.firewall(MASQUERADE.replace('masquerade', 'masquerade random'))
  const early = alerts(family, 4, { payload: udp(pattern(50), { from: 1 }) })
  // GRO chains no packet to a shorter one.
  const flow = times(8, (i) => alert(family, { id: i + 101, payload: udp(pattern(50 + i)) }))
  passing(net, { family })
  const sent = (await crossAtOnce(net, [...early, ...flow])).slice(early.length)
  t.strictSame(ids(sent), ids(flow))
  t.equal(new Set(sent.map((packet) => parse(packet).body.readUInt16BE(0))).size, 1)
})

testBoth(
  'the entries of many flows count toward queueBytes',
  { needs: DEBIAN },
  async (t, net, family) => {
    const flows = times(50, (from) => alert(family, { payload: udp([], { from: from + 1 }) }))
    const bytesHeld = async () => {
      const sock = holding(net, { family, fallback: 'drop' })
      await net.cross(flows)
      const { pendingBytes } = sock.stats()
      sock.close()
      return pendingBytes
    }
    const untracked = await bytesHeld()
    net.firewall(MASQUERADE)
    t.ok((await bytesHeld()) >= untracked + 50 * 200)
  },
)

testBoth('the segments of a new connection leave as one flow', async (t, net, family) => {
  net.firewall(MASQUERADE)
  const sock = holding(net, { family })
  const segments = tcp(pattern(5000), { flags: 0x10 })
  net.a.wire.sendOffloaded(unfinished(alert(family, { payload: segments })), 1000)
  for (const packet of await taken(sock, 5)) packet.reinject()
  const sent = (await net.arrivals()).map(parse)
  t.strictSame(
    sent.map(({ body }) => [body.readUInt16BE(0), body.readUInt32BE(4)]),
    times(5, (i) => [4000, 1 + 1000 * i]),
  )
})

testBoth('a changed packet keeps its place in a new connection', async (t, net, family) => {
  net.firewall(MASQUERADE)
  const sock = holding(net, { family })
  await net.cross(alerts(family, 3, { payload: udp() }))
  for (const [i, packet] of (await taken(sock, 3)).entries()) {
    packet.reinject(alert(family, { id: i + 11, ttl: 9, payload: udp(pattern(900)) }))
  }
  const sent = await net.arrivals()
  t.strictSame(ids(sent), [11, 12, 13])
  t.strictSame(
    sent.map((packet) => parse(packet).ttl),
    [8, 8, 8],
  )
  t.strictSame(sock.got, [], 'and has no second turn')
})
