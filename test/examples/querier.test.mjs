// examples/querier.mts on the router's link to host a, whose kernel is the member.
import { setTimeout as delay } from 'node:timers/promises'
import { decodeIgmp, decodeMld, decodePacket } from '../../dist/index.js'
import { example } from '../ipodump/programs.mjs'
import { test } from '../support/harness.mjs'
import { groupMember } from '../support/multicast.mjs'
import { B, GROUP, ICMP6, IGMP } from '../support/packets.mjs'
import { SOL_IP, SOL_IPV6, ints, setOption } from '../support/syscall.mjs'
import { boundUdp, sockaddr } from '../support/transport.mjs'
import { until } from '../support/wait.mjs'

const MCAST_LEAVE_GROUP = 45
const MCAST_JOIN_SOURCE_GROUP = 46
const MCAST_LEAVE_SOURCE_GROUP = 47
const CHANNEL = { 4: '232.0.2.1', 6: 'ff3e::8000:1' }

/** struct group_req, or with a source, struct group_source_req. */
function request(fd, family, option, ifindex, ...addresses) {
  const stored = addresses.map((address) => Buffer.concat([sockaddr(address)], 128))
  setOption(
    fd,
    family === 4 ? SOL_IP : SOL_IPV6,
    option,
    Buffer.concat([ints(ifindex, 0), ...stored]),
  )
}

function queriesAt(host) {
  return host.take({ chatter: true }).flatMap((data) => {
    const packet = decodePacket(data)
    if (packet.protocol === IGMP) return { ...decodeIgmp(packet.payload), packet }
    const isQuery = packet.protocol === ICMP6 && packet.payload[0] === 130
    return isQuery ? { ...decodeMld(packet.payload, packet), packet } : []
  })
}

for (const [igmp, mld] of [
  [3, 2],
  [2, 1],
]) {
  test(`example: the querier learns groups in IGMPv${igmp} and MLDv${mld}`, async (t, net) => {
    // The host repeats its unasked reports before the querier is there, so that only answers count.
    // In the older versions, a host that has not yet answered would also leave without a word.
    net.a.sysctl({
      'ipv4/conf/eth0/igmpv3_unsolicited_report_interval': 1,
      'ipv6/conf/eth0/mldv2_unsolicited_report_interval': 1,
    })
    net.a.configure()
    const ifindex = net.a.ifindex('eth0')
    const members = [4, 6].map((family) => {
      const fd = groupMember(net.a, family, ifindex, 5000 + family)
      return { family, group: GROUP[family], fd }
    })
    const own = () => net.a.run('ip', ['-6', 'address', 'show', 'scope', 'link', '-tentative'])
    await until(own, "the host's link-local address")
    await delay(200)
    const flags = ['--igmp', `${igmp}`, '--mld', `${mld}`, '--interval', '4']
    const querier = await example(net.router, 'querier', 'to-a', ...flags)
    const said = (line) =>
      t.resolves(
        until(() => querier.output.includes(`${line}\n`), line),
        line,
      )

    const queries = []
    await until(() => queries.push(...queriesAt(net.a)) >= 2, 'queries')
    for (const [family, version] of [
      [4, igmp],
      [6, mld],
    ]) {
      t.hasStrict(
        queries.find(({ packet }) => packet.family === family),
        {
          ...{ name: 'query', version, checksumValid: true, maxResponseTime: 2000 },
          packet: { ttl: 1, options: [{ name: 'ra', value: 0 }] },
        },
      )
    }
    // They joined before the querier started.
    for (const { group } of members) await said(`join ${group} from *`)
    for (const { family, group, fd } of members)
      request(fd, family, MCAST_LEAVE_GROUP, ifindex, group)
    for (const { group } of members) await said(`leave ${group} from *`)
    const asked = queriesAt(net.a).map(({ group }) => group)
    t.ok(
      members.every(({ group }) => asked.includes(group)),
      'it asked for other members first',
    )

    // The host has fallen back to the querier's version, and the older ones cannot name a source.
    const fds = { 4: boundUdp(net.a, 4, 6004), 6: boundUdp(net.a, 6, 6006) }
    for (const [option, verb] of [
      [MCAST_JOIN_SOURCE_GROUP, 'join'],
      [MCAST_LEAVE_SOURCE_GROUP, 'leave'],
    ]) {
      for (const family of [4, 6])
        request(fds[family], family, option, ifindex, CHANNEL[family], B[family])
      for (const family of [4, 6])
        await said(`${verb} ${CHANNEL[family]} from ${igmp === 3 ? B[family] : '*'}`)
    }

    querier.kill('SIGUSR1')
    await until(() => /"family":6,"groups":\d/.test(querier.errors), 'the counts')
    t.equal(await querier.stop(), 0)
    t.notMatch(querier.errors, /^(?!listening|\{).+/m)
  })
}
