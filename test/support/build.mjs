// Compiles the tests' C programs into out/test/. One is built when it is first asked for, but the
// guest cannot write to the checkout, so run `node test/support/build.mjs` before booting it.
// IPOPTION_ARCH and CC name another architecture and its compiler.
import { execFileSync } from 'node:child_process'
import { mkdirSync, renameSync, statSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { filesIn } from './files.mjs'

export const root = fileURLToPath(new URL('../..', import.meta.url))

const ARCH = process.env.IPOPTION_ARCH ?? process.arch
const OUTPUT = ARCH === 'x64' ? 'out/test' : `out/test/${ARCH}`
const ADDON = 'test/support/syscall.c'
const PRELOADS = /(no-free|interrupt-dumps|stop-after)\.c$/
const FOLDERS = ['test/support', 'test/stress']
const FLAGS = ['-g', '-Wall', '-Wextra', '-Werror', '-pthread', '-Ikernel/include']

const sourcesIn = (folders, suffix) =>
  folders.flatMap((folder) => filesIn(join(root, folder), suffix))

const changedAt = (path) => statSync(resolve(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0

function addonFlags() {
  const headers = [
    join(dirname(process.execPath), '../include/node'),
    join(root, 'node_modules/node-api-headers/include'),
  ]
  return ['-shared', '-fPIC', ...headers.map((folder) => `-I${folder}`)]
}

function build(name, sources, headerFolders, flags) {
  const output = join(root, OUTPUT, name)
  const inputs = [...sources, ...sourcesIn(headerFolders, '.h')]
  if (inputs.some((input) => changedAt(input) > changedAt(output))) {
    // Test files run in parallel, and none may load a file that is half written.
    const partial = `${output}.${process.pid}`
    mkdirSync(dirname(output), { recursive: true })
    execFileSync(process.env.CC ?? 'cc', [...FLAGS, ...flags, '-o', partial, ...sources], {
      cwd: root,
      encoding: 'utf8',
    })
    renameSync(partial, output)
  }
  return output
}

const built = new Map()

/** The path of the program made from `source`, which is relative to the checkout. */
export function compiled(source) {
  const name = basename(source, '.c')
  if (!built.has(name)) {
    const output = source.endsWith(ADDON)
      ? build(`${name}.node`, [source], [], ['-O2', ...addonFlags()])
      : build(
          name,
          [source],
          ['kernel/include', ...FOLDERS],
          ['-O2', ...(PRELOADS.test(source) ? ['-shared', '-fPIC'] : [])],
        )
    built.set(name, output)
  }
  return built.get(name)
}

/** The path of the device's conformance program. */
export const conformanceProgram = () =>
  build('conformance', sourcesIn(['test/device'], '.c'), ['kernel/include', 'test/device'], ['-O1'])

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const source of [...sourcesIn(FOLDERS, '.c'), 'test/package/forbid.c']) compiled(source)
  conformanceProgram()
}
