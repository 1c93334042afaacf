// ipodump --check: what decides whether packets will be seen. It changes no setting and takes no packet.
import { existsSync, statSync } from 'node:fs'
import { release } from 'node:os'
import type { Family } from '../packet/address.js'
import { addon } from '../socket/addon.js'
import { Backend, chooseBackend, openHandle } from '../socket/backend.js'
import { resolveInterface, interfaceName } from '../socket/interfaces.js'
import { backendOf, configOf, type BackendName } from '../socket/options.js'
import { Outbox } from '../socket/outbox.js'
import { platform } from '../socket/platform.js'
import type { Settings } from './arguments.js'
import { checkForwarding, checkReversePath, checkSourceRouting } from './check-routing.js'
import { attempt, isLinux, readText } from './sysctl.js'

export interface Finding {
  topic: string
  /** With `fail`, no socket opens. With `note`, some packets may not be seen. */
  state: 'ok' | 'note' | 'fail'
  text: string
  /** What mends it. */
  remedy?: string
}

const DEVICE = '/dev/ipoption'
const SOCKETS = '/proc/net/ipoption'
/** Where the nfqueue back end starts its queues and log groups. */
const FIRST_QUEUE = 61000
/** Its guardian's, which is no socket. */
const GUARDIAN_QUEUE = 60999
/** The owner of a file whose real owner has no number in this user namespace. */
const OVERFLOW_UID = 65534
const NFQUEUE_SINCE = [5, 13]

function checkBackend({ backend }: Settings): [BackendName, Finding] {
  const topic = 'back end'
  const choice = backendOf({ backend })
  const { nfqueue, loadCommand } = platform()
  const present = existsSync(DEVICE)
  const name = chooseBackend(choice, present)
  const asker = backend ? '--backend' : 'IPOPTION_BACKEND'
  const device = `${DEVICE} ${present ? 'exists' : 'does not exist'}`
  const text = `${name}, because ${choice !== 'auto' ? `${asker} asks for it` : nfqueue ? device : 'this system has no other'}`
  const load = platform().loaded()
    ? `the module is loaded: pass ${DEVICE} in`
    : `run ${loadCommand}`
  if (name === 'module') {
    if (present) return [name, { topic, state: 'ok', text }]
    return [name, { topic, state: 'fail', text: `${text}, but ${device}`, remedy: load }]
  }
  const [major, minor] = release().split('.').map(Number)
  if (!nfqueue || (major - NFQUEUE_SINCE[0] || minor - NFQUEUE_SINCE[1]) < 0) {
    const needs = `${text}, but it needs Linux ${NFQUEUE_SINCE.join('.')} or later`
    return [name, { topic, state: 'fail', text: needs, remedy: load }]
  }
  return [
    name,
    { topic, state: 'ok', text, remedy: present ? undefined : `for the module, ${load}` },
  ]
}

function checkLibrary(version: string): Finding {
  const text = `version ${version}, on Node ${process.versions.node}`
  try {
    addon()
    return { topic: 'library', state: 'ok', text }
  } catch (error) {
    return { topic: 'library', state: 'fail', text, remedy: (error as Error).message }
  }
}

type Refusal = NodeJS.ErrnoException | undefined

/** Why the module does not open. An open file that is never configured takes no packet. */
function tryModule(): Refusal {
  // Opening a device node that has no module behind it may load one.
  if (!existsSync(DEVICE) || (isLinux && !platform().loaded()) || !attempt(addon)) return undefined
  try {
    openHandle('module', new Outbox(), () => {}).close()
    return undefined
  } catch (error) {
    return error as Refusal
  }
}

const isDenial = (refusal: Refusal): boolean => ['EPERM', 'EACCES'].includes(refusal?.code ?? '')

function checkModule(backend: BackendName, refusal: Refusal, library: string): Finding {
  const topic = 'module'
  const bad = backend === 'module' ? 'fail' : 'ok'
  if (!(isLinux ? platform().loaded() : existsSync(DEVICE))) {
    const remedy = bad === 'fail' ? `run ${platform().loadCommand}` : undefined
    return { topic, state: bad, text: 'not loaded', remedy }
  }
  const version = readText('/sys/module/ipoption/version')
  const text = version ? `version ${version}` : 'loaded, and states no version'
  if (refusal && !isDenial(refusal)) {
    return { topic, state: bad, text, remedy: refusal.message }
  }
  if (!version || version === library) return { topic, state: 'ok', text }
  return {
    topic,
    state: 'note',
    text: `${text}; that is not the library's`,
    remedy: isLinux ? 'run "sudo ipoption-dkms install"' : "build and load this release's",
  }
}

function checkPrivileges(backend: BackendName, refusal: Refusal): Finding {
  const topic = 'privileges'
  const needed = isLinux ? 'CAP_NET_ADMIN' : "root's"
  const has = isLinux ? platform().privileged() : !process.geteuid!()
  const user = `user ${process.geteuid!()}`
  if (!has) {
    return { topic, state: 'fail', text: `${user} lacks ${needed}`, remedy: platform().privilege }
  }
  const text = `${user} has ${needed}`
  if (backend === 'module' && refusal && isDenial(refusal)) {
    return { topic, state: 'fail', text: `${text}, but is refused`, remedy: refusal.message }
  }
  // Capabilities in a user namespace do not count for a network namespace that another one owns.
  const sysctl = '/proc/sys/net/ipv4/ip_default_ttl'
  const mode = attempt(() => statSync(sysctl))
  if (mode && mode.uid === OVERFLOW_UID && process.geteuid!() === 0) {
    const foreign = `${text}, but in a user namespace that does not own this network`
    return {
      topic,
      state: 'fail',
      text: foreign,
      remedy: 'run it with sudo, or under "unshare -Urn"',
    }
  }
  return { topic, state: 'ok', text }
}

function rows(path: string): string[][] {
  return (readText(path) || undefined)?.split('\n').map((line) => line.trim().split(/\s+/)) ?? []
}

function checkSockets(): Finding {
  const topic = 'other sockets'
  if (!isLinux) return { topic, state: 'ok', text: 'this system does not list them' }
  const [names, ...lines] = rows(SOCKETS)
  const sockets = lines
    .filter(([id]) => id !== 'closed')
    .map((values) => Object.fromEntries(names.map((name, i) => [name, values[i]])))
  const found = sockets.map(
    ({ pid, family, mode, types }) => `process ${pid} (IPv${family} ${types}, ${mode})`,
  )
  const queues = '/proc/net/netfilter/nfnetlink_queue'
  for (const [number] of rows(queues)) {
    if (Number(number) === GUARDIAN_QUEUE) continue
    found.push(`NFQUEUE ${number}${Number(number) < FIRST_QUEUE ? " (another program's)" : ''}`)
  }
  const mayTake = found.length > sockets.filter(({ mode }) => mode === 'copy').length
  for (const [group] of rows('/proc/net/netfilter/nfnetlink_log')) {
    if (Number(group) >= FIRST_QUEUE) found.push(`NFLOG ${group} (copy)`)
  }
  const hidden = existsSync(queues) && readText(queues) === undefined
  const text = (found.join(', ') || 'none') + (hidden ? '; only root can list NFQUEUEs' : '')
  if (!mayTake) return { topic, state: 'ok', text }
  const remedy =
    'a socket opened after ipodump comes first and may consume packets; "ipodump --passive" still sees them'
  return { topic, state: 'note', text, remedy }
}

/** Only a socket can tell what the kernel lets nfqueue do. This one wants no packet. */
function checkFeatures(name: BackendName, family: Family): Finding {
  const topic = 'features'
  const all = 'a program can change payload, options and addresses'
  if (name === 'module') return { topic, state: 'ok', text: all }
  const config = configOf({ family })
  config.types = { ...config.types, any: false }
  try {
    const { handle } = new Backend(name, config, new Outbox(), () => {})
    const { lacks, ...changes } = handle.changes()
    handle.close()
    const refused = Object.entries(changes).flatMap(([what, can]) => (can ? [] : what))
    const text = refused.length ? `a program cannot change ${refused.join(', ')}` : all
    return { topic, state: lacks ? 'note' : 'ok', text, remedy: lacks || undefined }
  } catch (error) {
    return { topic, state: 'fail', text: (error as Error).message }
  }
}

export function check(settings: Settings, version: string): Finding[] {
  const [backend, choice] = checkBackend(settings)
  const refusal = tryModule()
  const family: Family = settings.ipv6 ? 6 : 4
  const library = checkLibrary(version)
  const links =
    library.state === 'ok'
      ? settings.interfaces.map((link) => interfaceName(resolveInterface(link)) ?? link)
      : settings.interfaces
  const findings = [
    choice,
    checkModule(backend, refusal, version),
    library,
    checkPrivileges(backend, refusal),
    checkForwarding(family, links),
    checkReversePath(family, links),
    checkSourceRouting(family, links),
    checkSockets(),
  ]
  const mayOpen = findings.every(({ state }) => state !== 'fail')
  return mayOpen ? [...findings, checkFeatures(backend, family)] : findings
}

export function findingLine({ topic, state, text, remedy }: Finding): string {
  return `${state.padEnd(5)}${topic}: ${text}${remedy ? `; ${remedy}` : ''}`
}
