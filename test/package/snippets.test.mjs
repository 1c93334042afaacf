// The code in the README and the docs, as printed. A block that imports the package is a program,
// and runs on a router. Any other is a fragment, which may use the package's exports and `GIVEN`.
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { queues } from '../nfqueue/support.mjs'
import t from 'tap'
import * as library from '../../dist/index.js'
import { bareTest, test } from '../support/harness.mjs'
import { alert } from '../support/packets.mjs'
import { until } from '../support/wait.mjs'
import { attempt, env, linkedProject, manifest, root } from './support.mjs'

const GIVEN = { sock: 'all.IpOptionSocket', packet: 'all.Packet', data: 'Buffer' }

// test/examples runs the programs of daemon.md between real neighbours.
const RUN_ELSEWHERE = 'docs/daemon.md'

const docs = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'))
const blocks = ['README.md', ...docs.map((name) => `docs/${name}`)].flatMap((page) => {
  const text = readFileSync(join(root, page), 'utf8')
  return [...text.matchAll(/^ *```(\w*)\n(.*?)^ *```$/gms)].map(
    ({ 1: language, 2: code, index }) => {
      const line = text.slice(0, index).split('\n').length
      return {
        page,
        language,
        code,
        name: `${page}:${line}`,
        // One that others import has its name in its first line.
        file: /^\/\/ (\S+\.mjs)\n/.exec(code)?.[1] ?? `${page.replace(/\W/g, '-')}-${line}.mjs`,
      }
    },
  )
})
const scripts = blocks.filter(({ language }) => /^(m?[jt]s|javascript|typescript)$/.test(language))
const programs = scripts.filter(({ code }) => /^import .*'pf-ipoption'/m.test(code))

const cwd = linkedProject(t)
for (const { file, code } of scripts) writeFileSync(join(cwd, file), code)

bareTest('each is JavaScript that this Node reads', {}, async (t) => {
  t.ok(programs.some(({ page }) => page === 'README.md'))
  const AsyncFunction = (async () => {}).constructor
  for (const { name, code } of scripts) {
    t.doesNotThrow(() => AsyncFunction(code.replace(/^import [^']*'[^']*'|^export /gm, '')), name)
    t.notMatch(code, /^\s*(await )?using \w/m, `${name} needs no later Node than 20`)
  }
})

bareTest('each has the right types', {}, async (t) => {
  const globals = [
    ...Object.keys(library.default).map((name) => `const ${name}: typeof all.${name}`),
    ...Object.entries(GIVEN).map(([name, type]) => `const ${name}: ${type}`),
  ]
  const declarations = `import * as all from 'pf-ipoption'\ndeclare global {\n${globals.join('\n')}\n}`
  writeFileSync(join(cwd, 'given.d.mts'), declarations)
  const flags =
    '--noEmit --checkJs --strict --noImplicitAny false --skipLibCheck --target es2022 --lib es2023 --module node16'
  const files = ['given.d.mts', ...scripts.map(({ file }) => file)]
  const tsc = join(root, 'node_modules/.bin/tsc')
  t.equal(attempt([tsc, ...flags.split(' '), ...files], { cwd }).stdout, '')
})

bareTest("the API page's index has each export", {}, async (t) => {
  const [index] = /^## Exports\n.*?^## /ms.exec(readFileSync(join(root, 'docs/api.md'), 'utf8'))
  const names = [...index.matchAll(/`(\w+)(\*?)`/g)]
  const listed = (name) => names.some(([, it, any]) => (any ? name.startsWith(it) : name === it))
  const missing = Object.keys(library.default).filter((name) => !listed(name))
  t.strictSame(missing, [])
})

bareTest('the programs in C compile', {}, async (t) => {
  const cc = ['cc', '-xc', '-fsyntax-only', '-Wall', `-I${root}/kernel/include`, '-']
  for (const { name, code } of blocks.filter(({ language }) => language === 'c')) {
    t.equal(attempt(cc, { input: code }).stderr, '', name)
  }
})

bareTest('the commands are shell syntax, and name scripts that exist', {}, async (t) => {
  for (const { name, code } of blocks.filter(({ language }) => language === 'sh')) {
    t.equal(attempt(['bash', '-n'], { input: code }).stderr, '', name)
    for (const [, script] of code.matchAll(/\bnpm run (?:-s )?([\w:-]+)/g)) {
      t.ok(script in manifest.scripts, `${name}: npm run ${script}`)
    }
  }
})

const objects = [{ name: 'hop', address: '192.0.2.2', handle: 0 }]
const path = alert(4, { payload: { protocol: 46, body: library.buildRsvp({ type: 1, objects }) } })

/** The file is there only once a socket has had the kernel load NFQUEUE. */
const queuesOf = (net) => (existsSync('/proc/net/netfilter/nfnetlink_queue') ? queues(net) : [])

for (const { name, file, code } of programs.filter(({ page }) => page !== RUN_ELSEWHERE)) {
  test(`${name} runs`, async (t, net) => {
    for (const [, capture] of code.matchAll(/'([\w.-]+\.pcap(?:ng)?)'/g)) {
      cpSync(join(root, 'test/unit/fixtures/written-by-0.1.pcapng'), join(cwd, capture))
    }
    const options = { cwd, env: { ...env, IPOPTION_BACKEND: 'nfqueue' } }
    const child = net.router.spawn(process.execPath, [file], options)
    let status
    void child.ended.then((ended) => (status = ended))

    // One that opens a socket gets Path messages, until it has decided some.
    await until(async () => {
      if (status !== undefined || queuesOf(net).some(({ waiting, ever }) => ever > 1 && !waiting))
        return true
      if (!queuesOf(net).some(({ waiting }) => waiting)) await net.cross(path)
    }, 'the program to end or to handle a packet')
    if (status === undefined) child.kill('SIGTERM')
    t.ok([0, 'SIGTERM'].includes(await child.ended), 'it does not fail')
    t.equal(child.errors, '')
  })
}
