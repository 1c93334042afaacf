import { Lanes } from '../../dist/socket/lanes.js'
import { times } from '../support/packets.mjs'
import { test } from './support.mjs'

test('of very many next hops, only those with sends that wait are remembered', (t) => {
  const lanes = new Lanes(() => t.fail('no route is needed'))
  const [slow, idle] = ['slow', 'idle'].map((nextHop) => lanes.laneOf(nextHop))
  slow.waiting.push({ nextHop: 'slow' })
  lanes.prune()
  t.equal(lanes.laneOf('idle'), idle, 'a few are all kept')

  const others = times(70_000, (i) => lanes.laneOf(`hop ${i}`).number)
  t.equal(new Set(others).size, 254, 'the others share every lane but 0 and the one that waits')
  lanes.prune()
  t.strictSame([...lanes.byNextHop], [['slow', slow]])
})
