// What each test plan runs, and where. A job is a command that prints TAP; the longest come first.
import { testsIn } from '../support/files.mjs'

const HOUR = 3600
const PASSED_ON = ['TAP_GREP', 'IPOPTION_SEED', 'IPOPTION_STRESS', 'IPOPTION_SHRINK']

const TWO_CPUS = ['--cpus', '2']
const NO_DEBUG = '--no-debug'
const BOTH_BACK_ENDS = ['test/conformance', 'test/router']
const CONCURRENT = ['test/device', 'test/stress']
const NFQUEUE_SUITES = [...BOTH_BACK_ENDS, 'test/nfqueue']
const PROGRAMS = ['test/ipodump', 'test/examples']

const job = (name, ...command) => ({ name, command: command.flat() })

/** The same job, run by a script that prepares something for it. */
const through = (script, { name, command }) => job(name, script, command)

/** Many files in one process: loading tap takes five seconds on an emulated CPU. */
const together = (paths) => ['node', 'test/support/run.mjs', ...paths]

const withVariables = (...variables) => variables.flatMap((variable) => ['--env', variable])
const limitOf = (hours) => ['--timeout', String(hours * HOUR)]

/** Of two `flags` that disagree, the later holds. */
function inGuest(what, kernel, paths, ...flags) {
  const options = [...limitOf(1), ...withVariables(...PASSED_ON, 'IPOPTION_BACKEND=module')]
  const guest = ['test/rig/guest', '--kernel', kernel, ...options, ...flags.flat()]
  return job(`${what} on ${kernel}`, guest, '--', together(paths))
}

const WITHOUT_MODULE = ['--no-module', NO_DEBUG, ...withVariables('IPOPTION_BACKEND=nfqueue')]

/** In a network namespace of its own, as root or as the root of a user namespace. */
function isolated(name, paths) {
  const user = process.getuid() === 0 ? [] : ['--map-root-user']
  return job(name, 'unshare', '--net', user, 'env', 'IPOPTION_BACKEND=nfqueue', together(paths))
}

const eachFileIn = (folder) => testsIn(folder).map((file) => job(file, 'node', file))

const installing = (name, kernel, file) =>
  job(name, 'test/package/admin/run', kernel, `test/package/admin/${file}`)

export const plans = {
  everyday: () => {
    // With this file in the second guest, and the unit tests after it, both cores end together.
    const moved = 'test/conformance/pressure.test.mjs'
    const most = testsIn('test/conformance').filter((file) => file !== moved)
    return [
      inGuest('conformance', '6.12', most),
      inGuest('routers and more conformance', '6.12', ['test/router', moved]),
      ...eachFileIn('test/unit'),
    ]
  },
  rest: () => [
    ...['6.1', 'newest'].map((kernel) => inGuest('module', kernel, BOTH_BACK_ENDS)),
    // A second emulated CPU doubles the cost, so only the tests that run on both get one.
    ...['6.1', '6.12'].map((kernel) => inGuest('stress', kernel, CONCURRENT, TWO_CPUS)),
    inGuest('nfqueue', '6.12', NFQUEUE_SUITES, WITHOUT_MODULE),
    inGuest('nfqueue without its modules', '6.12', ['test/nfqueue/guest'], WITHOUT_MODULE),
    // Its NFQUEUE warns of more than later ones do.
    inGuest(
      'nfqueue',
      '6.1',
      ['test/conformance/death.test.mjs', 'test/router/reload.test.mjs'],
      WITHOUT_MODULE,
    ),
    // They ask nothing of the kernel that its suites do not, so one kernel does for them.
    inGuest('programs', '6.1', PROGRAMS),
    isolated('nfqueue natively', [...PROGRAMS, ...NFQUEUE_SUITES]),
    through('test/rig/lts', isolated('Node LTS', ['test/unit', ...PROGRAMS, 'test/conformance'])),
    ...['test/package', 'test/rig'].flatMap(eachFileIn),
  ],
  routers: () =>
    ['6.1', '6.12', 'newest'].flatMap((kernel) => {
      const paths = ['test/router/generated.test.mjs']
      const count = withVariables('IPOPTION_ROUTERS=300', 'IPOPTION_ROUTERS')
      return [
        inGuest('generated routers', kernel, paths, count),
        inGuest('generated routers with nfqueue', kernel, paths, count, WITHOUT_MODULE),
      ]
    }),
  platforms: () => {
    const packets = ['differential', 'paper', 'verdicts'].map(
      (name) => `test/conformance/${name}.test.mjs`,
    )
    return [
      through('test/rig/arm64', inGuest('device', 'arm64', ['test/device', ...packets], TWO_CPUS)),
      inGuest('stress', 'rt', CONCURRENT, TWO_CPUS),
    ]
  },
  debug: () => {
    const flags = [...TWO_CPUS, '--memory', '4096', ...limitOf(4)]
    return [inGuest('module', 'debug', [...BOTH_BACK_ENDS, ...CONCURRENT], flags)]
  },
  soak: () => {
    const long = withVariables('IPOPTION_STRESS=long')
    return [inGuest('soak', '6.12', ['test/stress'], TWO_CPUS, NO_DEBUG, long, limitOf(4))]
  },
  kernels: () => {
    const few = ['--append', 'module_blacklist=nft_queue,nft_log']
    return [
      inGuest('nfqueue', '6.1', NFQUEUE_SUITES, WITHOUT_MODULE),
      inGuest('nfqueue with few modules', '6.12', ['test/conformance'], WITHOUT_MODULE, few),
    ]
  },
  admin: () => [
    installing('the Debian package on 6.1', '6.1', 'deb.test.mjs'),
    installing('the module of the npm package on 6.12', '6.12', 'npm.test.mjs'),
  ],
}
