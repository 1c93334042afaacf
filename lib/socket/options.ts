// A socket's options, and their checks.
import {
  checkArray,
  checkFlag,
  checkInteger,
  checkObject,
  outOfRange,
  wrongType,
  wrongValue,
} from '../packet/errors.js'
import { PROTOCOL } from '../packet/header.js'
import { resolveTypes, type OptionTypeName } from '../packet/index.js'
import * as abi from './abi.js'
import { interfaceName, resolveInterface } from './interfaces.js'

export type BackendName = 'module' | 'nfqueue'

export interface RateLimit {
  packetsPerSecond: number
  /** Packets that may come at once. Default: one second's worth. */
  burst?: number
}

export interface IpOptionSocketOptions {
  /** Names, or option type numbers from 2 to 255. Default: every packet that has options. */
  types?: readonly (OptionTypeName | number)[]
  /** Also get copies of the packets that the node receives and sends itself. */
  recvLocal?: boolean
  /** Also get the packets addressed to the node whose protocol is the socket's own. */
  listen?: boolean
  /** With `'copy'`, packets are never held. Default: `'intercept'`. */
  mode?: 'intercept' | 'copy'
  /** What happens to a packet that nobody decided. Default: `'forward'`. */
  fallback?: 'forward' | 'drop'
  /** The longest wait for a verdict, from the packet's arrival. Default: `IPOPTION_HOLD_MS`, or 1000. */
  holdMs?: number
  /** The most kernel memory in queued and held packets. Default: 8 MiB. */
  queueBytes?: number
  /** Only packets from this ingress interface: a name, which the socket follows, or an index. */
  interface?: string | number
  /** Only these IP protocols. */
  protocols?: readonly number[]
  /** Only packets whose router alert has one of these values. */
  alertValues?: readonly number[]
  /** Packets over this rate take the fallback. */
  rateLimit?: RateLimit
  /** With 6, the options are IPv6 hop-by-hop options. Default: 4, or 6 for the type `mld`. */
  family?: 4 | 6
  /** Sockets that name the same group share its packets by flow. */
  group?: string | number
  /** Default: the variable `IPOPTION_BACKEND`, or `'auto'`. */
  backend?: 'auto' | BackendName
  /** Closes the socket when it aborts. */
  signal?: AbortSignal
}

const NAMES: readonly string[] = [
  'types',
  'recvLocal',
  'listen',
  'mode',
  'fallback',
  'holdMs',
  'queueBytes',
  'interface',
  'protocols',
  'alertValues',
  'rateLimit',
  'family',
  'group',
  'backend',
  'signal',
] satisfies (keyof IpOptionSocketOptions)[]

/** A misspelt filter would otherwise leave a socket that takes more than was meant. */
export function checkNames(object: object, name: string, known: readonly string[]): void {
  checkObject(object, name)
  if (Array.isArray(object)) throw wrongType(name, 'an object', object)
  for (const key in object) {
    if (known.includes(key) || !Object.hasOwn(object, key)) continue
    throw wrongValue(`each key of ${name}`, `one of ${known.join(', ')}`, key)
  }
}

/** The first of `allowed` is the default. */
function oneOf<const T>(value: unknown, name: string, allowed: readonly T[]): T {
  if (value === undefined) return allowed[0]
  if (allowed.includes(value as T)) return value as T
  throw wrongValue(name, allowed.map((each) => JSON.stringify(each)).join(' or '), value)
}

function numberSet(
  values: readonly number[] | undefined,
  name: string,
  max: number,
): number[] | undefined {
  if (values === undefined) return undefined
  if (!checkArray(values, name).length) throw wrongValue(name, 'left out or not empty', values)
  const checked = Array.from(values, (value, i) => checkInteger(value, `${name}[${i}]`, max))
  return [...new Set(checked)].sort((a, b) => a - b)
}

function rateOf(limit: RateLimit | undefined): { rate: number; burst: number } {
  if (limit === undefined) return { rate: 0, burst: 0 }
  checkNames(limit, 'rateLimit', ['packetsPerSecond', 'burst'])
  const rate = checkInteger(limit.packetsPerSecond, 'rateLimit.packetsPerSecond', abi.RATE_MAX, 1)
  const { burst = rate } = limit
  return { rate, burst: checkInteger(burst, 'rateLimit.burst', abi.RATE_MAX, 1) }
}

function groupOf(group: unknown): string {
  if (group === undefined) return ''
  if (typeof group === 'number') return `${checkInteger(group, 'group', Number.MAX_SAFE_INTEGER)}`
  if (typeof group !== 'string') throw wrongType('group', 'a string or a number', group)
  if (!group || group.includes('\0') || Buffer.byteLength(group) > abi.GROUP_BYTES_MAX) {
    throw wrongValue('group', `1 to ${abi.GROUP_BYTES_MAX} bytes long, without NUL`, group)
  }
  return group
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw wrongType('signal', 'an AbortSignal', signal)
  }
}

function familyOf({ family, types }: IpOptionSocketOptions): 4 | 6 {
  if (family === undefined && Array.isArray(types) && types.includes('mld')) return 6
  return oneOf(family, 'family', [4, 6])
}

function holdMsOf({ holdMs }: IpOptionSocketOptions): number {
  if (holdMs !== undefined) return checkInteger(holdMs, 'holdMs', abi.HOLD_MS_MAX, 1)
  const name = 'IPOPTION_HOLD_MS'
  const text = process.env[name]?.trim() || '1000'
  if (!/^\d+$/.test(text)) throw wrongValue(name, 'a number of milliseconds', text)
  return checkInteger(Number(text), name, abi.HOLD_MS_MAX, 1)
}

/** The back ends can follow only a link's own name. binding.ts follows an alternative name. */
function linkOf(link: string | number | undefined): { ifindex: number; ifname: string } {
  if (link === undefined) return { ifindex: 0, ifname: '' }
  const ifindex = resolveInterface(link)
  return { ifindex, ifname: interfaceName(ifindex) === link ? link : '' }
}

/** These protocols have sockets of their own, so `listen` refuses them. */
const WITH_OWN_SOCKETS: readonly number[] = [
  PROTOCOL.icmp,
  PROTOCOL.tcp,
  PROTOCOL.udp,
  PROTOCOL.icmp6,
]

export function checkListening(config: abi.Config): abi.Config {
  const { listen, types, protocols } = config
  if (listen && !types.rsvp && !protocols) {
    throw wrongValue('listen', "false without the type 'rsvp' or protocols to listen for", listen)
  }
  if (listen && protocols?.some((protocol) => WITH_OWN_SOCKETS.includes(protocol))) {
    const wanted = 'without TCP, UDP and ICMP, which have sockets of their own, if listen is set'
    throw wrongValue('protocols', wanted, protocols)
  }
  return config
}

export function configOf(options: IpOptionSocketOptions): abi.Config {
  checkNames(options, 'options', NAMES)
  const { queueBytes = 8 * 2 ** 20 } = options
  checkSignal(options.signal)
  const family = familyOf(options)
  const alertValues = numberSet(options.alertValues, 'alertValues', 0xffff) ?? []
  if (alertValues.length > abi.ALERTS_MAX) {
    throw outOfRange('alertValues.length', `at most ${abi.ALERTS_MAX}`, alertValues.length)
  }
  return checkListening({
    family,
    types: resolveTypes(options.types, family),
    recvLocal: checkFlag(options.recvLocal, 'recvLocal'),
    listen: checkFlag(options.listen, 'listen'),
    copy: oneOf(options.mode, 'mode', ['intercept', 'copy']) === 'copy',
    dropUndecided: oneOf(options.fallback, 'fallback', ['forward', 'drop']) === 'drop',
    holdMs: holdMsOf(options),
    queueBytes: checkInteger(queueBytes, 'queueBytes', abi.QUEUE_BYTES_MAX, abi.QUEUE_BYTES_MIN),
    protocols: numberSet(options.protocols, 'protocols', 255),
    alertValues,
    ...rateOf(options.rateLimit),
    group: groupOf(options.group),
    ...linkOf(options.interface),
  })
}

export function backendOf({ backend }: IpOptionSocketOptions): 'auto' | BackendName {
  const allowed = ['auto', 'module', 'nfqueue'] as const
  if (backend !== undefined) return oneOf(backend, 'backend', allowed)
  return oneOf(process.env.IPOPTION_BACKEND || undefined, 'IPOPTION_BACKEND', allowed)
}
