// Who may do what.
import { chmodSync, readFileSync, statSync } from 'node:fs'
import { counted, holding, passing } from '../support/harness.mjs'
import { alert, alerts, bytes, hex, ids, pattern, rsvp, times } from '../support/packets.mjs'
import { ints, shorts, sys } from '../support/syscall.mjs'
import { DEVICE, DROP, REINJECT, openDevice } from './stress.mjs'
import { endsWell, setFor, startProgram, stressTest } from './stress.mjs'

const BUDGET = '/sys/module/ipoption/parameters/unprivileged_bytes'
const CAPTURE = { capture: true }
const NOBODY = { uid: 65534, gid: 65534 }

// The ABI, as kernel/include/ipoption.h has it.
const request = (direction, number, size) => direction * 2 ** 30 + size * 2 ** 16 + 0xbe00 + number
const CONFIG_SIZE = 320
const SET_CONFIG = request(1, 0x41, CONFIG_SIZE)
const GET = { info: [0x40, 32], config: [0x42, CONFIG_SIZE], stats: [0x43, 256] }
const HAS_ALL = 7
const RECORD_SIZE = 32

const CONFIG = Buffer.concat([ints(1, 1), shorts(4, 0), ints(0, 3_600_000, 1 << 23)], CONFIG_SIZE)

function get(fd, name) {
  const [number, size] = GET[name]
  const answer = Buffer.alloc(size, 0xcc)
  sys.ioctl(fd, request(2, number, size), answer)
  return answer
}

function openToAll(t) {
  chmodSync(DEVICE, 0o666)
  t.teardown(() => chmodSync(DEVICE, 0o600))
}

stressTest('the device is for root alone', async (t) => {
  const { mode, uid } = statSync(DEVICE)
  t.strictSame([mode & 0o777, uid], [0o600, 0])
})

stressTest('without CAP_NET_ADMIN, opening fails whatever the mode', async (t, net) => {
  openToAll(t)
  const reader = startProgram(net.router, 'reader', {}, NOBODY)
  t.equal(await reader.ended, 1)
  t.match(reader.errors, /open\(.*Operation not permitted/)
})

stressTest("a container's root sees only its own packets", CAPTURE, async (t, net) => {
  openToAll(t)
  const container = startProgram(net.router, 'container', {}, NOBODY)
  await container.lines(1)
  t.strictSame(ids(await net.cross(alerts(4, 3))), [1, 2, 3])
  await endsWell(t, container)
  t.match(container.output, '{"seen":0}')
})

stressTest("one user's containers share one bound on memory", CAPTURE, async (t, net) => {
  t.equal(Number(readFileSync(BUDGET, 'utf8')), 64 << 20)
  const limit = 4 << 20
  openToAll(t)
  setFor(t, BUDGET, limit)
  const fill = async (user) => {
    const child = startProgram(
      net.router,
      'container',
      { namespaces: 2, sockets: 3, packets: 20 },
      user,
    )
    return { child, ...JSON.parse((await child.lines(1))[0]) }
  }
  const [first, second] = [await fill(NOBODY), await fill(NOBODY)]
  t.ok(first.bytes > limit / 2 && first.refused > 0, `the first pins ${first.bytes} bytes`)
  t.ok(first.bytes + second.bytes <= limit, 'a second user namespace gets no more')
  t.ok((await fill({ uid: 65533, gid: 65533 })).bytes > limit / 2, 'another user has their own')

  const sock = passing(net)
  await net.cross(alert(4))
  counted(t, sock, { reinjected: 1 }, 'and so has the machine')
  await endsWell(t, first.child)
  t.ok((await fill(NOBODY)).bytes > limit / 2, 'closing gives it back')
})

stressTest("one socket cannot give a verdict on another's packet", CAPTURE, async (t, net) => {
  const [stranger, unconfigured] = [openDevice(t), openDevice(t)]
  sys.ioctl(stranger, SET_CONFIG, CONFIG)
  const owner = holding(net)
  await net.cross(alerts(4, 8))
  const replacement = alert(4, { id: 99 })
  const verdicts = bytes(
    ...times(32, (id) => ints(id, 0, id % 2 ? DROP : REINJECT, 0)),
    ...times(8, (id) => bytes(ints(id, 0, REINJECT, replacement.length), replacement)),
  )
  for (const fd of [stranger, unconfigured]) {
    t.equal(sys.write(fd, verdicts, verdicts.length), verdicts.length)
    t.equal(get(fd, 'stats').readUInt32LE(13 * 8), 40, 'all are counted as late')
  }
  t.strictSame(await net.arrivals(), [])
  counted(t, owner, { pending: 8 })
})

stressTest('no uninitialised kernel byte reaches user space', CAPTURE, async (t, net) => {
  // The guest poisons its slabs, so a byte that nobody set is neither zero nor the canary.
  const fd = openDevice(t)
  sys.ioctl(fd, SET_CONFIG, CONFIG)
  t.strictSame(hex([get(fd, 'config')]), hex([CONFIG]))
  t.strictSame(get(fd, 'info').subarray(12), ints(HAS_ALL, 0, 0, 0, 0))
  t.ok(get(fd, 'stats').every((byte) => byte === 0))

  const sent = times(16, (extra) => alert(4, { payload: rsvp(pattern(extra)) }))
  await net.cross(sent)
  const room = Buffer.alloc(4096, 0xcc)
  const filled = sys.read(fd, room, room.length)
  const wanted = Buffer.alloc(room.length, 0xcc)
  let at = 0
  for (const packet of sent) {
    const size = RECORD_SIZE + ((packet.length + 7) & ~7)
    const idAndTime = room.subarray(at, at + 16)
    const ifindex = net.a.ifindexAtRouter
    bytes(idAndTime, ints(size, packet.length, ifindex), 4, 0, shorts(1), packet).copy(wanted, at)
    at += size
  }
  t.equal(filled, at)
  t.strictSame(hex([room]), hex([wanted]), 'records, and nothing between or behind them')
})
