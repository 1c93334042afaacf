// Copies of the checkout and projects that use it, all in temporary folders.
import { spawnSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { machine } from 'node:os'
import { join } from 'node:path'
import { root } from '../support/build.mjs'
import { temporary } from '../support/files.mjs'

export { root, temporary }
export const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))

/** As in a user's shell: without the checkout's tools, and without what npm tells its scripts. */
export const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_(?!config_)|IPOPTION_BACKEND)/.test(name)),
)
delete env.npm_config_local_prefix
env.PATH = [...process.env.PATH.split(':'), '/usr/sbin', '/sbin']
  .filter((folder) => !folder.includes('node_modules'))
  .join(':')

export function attempt([program, ...args], options = {}) {
  const result = spawnSync(program, args, { encoding: 'utf8', env, maxBuffer: 1 << 26, ...options })
  if (result.error) throw result.error
  return result
}

/** Gives the standard output, or throws with all that was printed. */
export function run(command, options) {
  const { status, stdout, stderr } = attempt(command, options)
  if (status !== 0) throw new Error(`${command.join(' ')}: status ${status}\n${stdout}${stderr}`)
  return stdout
}

/** What a fresh clone would hold if everything were committed. */
export function copyOfCheckout(t) {
  const copy = temporary(t)
  const list = ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']
  for (const file of run(list, { cwd: root }).split('\0')) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(copy, file))
  }
  return copy
}

export function emptyProject(t) {
  const folder = temporary(t)
  writeFileSync(join(folder, 'package.json'), '{ "name": "consumer", "private": true }')
  return folder
}

/** The package as the checkout is built now, without prebuilds: no compiler is needed for it. */
export function tarballWithoutPrebuilds(t) {
  const copy = copyOfCheckout(t)
  for (const built of ['dist', 'examples']) {
    cpSync(join(root, built), join(copy, built), { recursive: true })
  }
  const { prepack, prepare, ...scripts } = manifest.scripts
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts }))
  return join(copy, run(['npm', 'pack', '-s'], { cwd: copy }).trim())
}

/** An environment whose compilers fail, and whether one of them has been called. */
export function withoutCompiler(t, base = env) {
  const traps = temporary(t)
  for (const name of ['cc', 'c++', 'gcc', 'g++', 'make', 'python', 'python3']) {
    writeFileSync(join(traps, name), `#!/bin/sh\n: >${traps}/called\nexit 1\n`, { mode: 0o755 })
  }
  return [{ ...base, PATH: `${traps}:${base.PATH}` }, () => existsSync(join(traps, 'called'))]
}

/** The addon builds in seconds here: for this system by quick-c++, for others unoptimised. */
export function withQuickCompiler(t, base = env) {
  const bin = temporary(t)
  const CXX = join(bin, `${machine()}-linux-gnu-g++`) // the name by which scripts/prebuild calls it
  symlinkSync(join(root, 'test/package/quick-c++'), CXX)
  return { ...base, CXX, CXXFLAGS: '-O0', PATH: `${bin}:${base.PATH}` }
}

/** A project in which the checkout is the package pf-ipoption, beside Node's types. */
export function linkedProject(t) {
  const cwd = emptyProject(t)
  mkdirSync(join(cwd, 'node_modules/@types'), { recursive: true })
  symlinkSync(root, join(cwd, 'node_modules/pf-ipoption'))
  symlinkSync(join(root, 'node_modules/@types/node'), join(cwd, 'node_modules/@types/node'))
  cpSync(join(root, 'test/package/consumer'), cwd, { recursive: true })
  return cwd
}

export const NPM_INSTALL = ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund']

/** Puts a command in a network namespace of its own. */
export const isolated = (command) => [
  'unshare',
  '--net',
  ...(process.getuid() === 0 ? [] : ['--map-root-user']),
  'env',
  'IPOPTION_BACKEND=nfqueue',
  ...command,
]

/** Checks that the package, as installed in the project `cwd`, works. Gives the addon's path. */
export function checkInstalled(t, cwd) {
  cpSync(join(root, 'test/package/consumer'), cwd, { recursive: true })
  const node = (...args) => run(['node', ...args], { cwd }).trim()

  const required = node('-p', 'Object.keys(require("pf-ipoption")).sort().join(" ")').split(' ')
  const script = 'import * as all from "pf-ipoption"; console.log(Object.keys(all).join(" "))'
  const imported = node('--input-type=module', '-e', script).split(' ')
  t.ok(required.includes('IpOptionSocket') && required.includes('PF_IPOPTION'), 'require works')
  t.same(
    required.filter((name) => !imported.includes(name)),
    [],
    'import gives every name that require gives',
  )

  const version = run(['node_modules/.bin/ipodump', '--version'], { cwd })
  t.match(version, manifest.version, 'ipodump is linked')

  const { options, addon } = JSON.parse(run(isolated(['node', 'ping.mjs']), { cwd }))
  t.same(options, [7], 'a socket sees the record route option of a real ping')
  return addon
}
