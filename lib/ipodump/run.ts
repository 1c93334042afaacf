import type { Settings } from './arguments.js'
import type { Output } from './output.js'
import type { User } from './privileges.js'
import type { Progress } from './progress.js'

/** What live capture and -r both work with. */
export interface Run {
  settings: Settings
  output: Output
  /** Whom to become, for -Z. */
  user: User | undefined
  /** Aborted by a signal, or when the output ends. */
  stop: AbortSignal
  /** Resolves at the same time. */
  stopped: Promise<void>
  /** Set if standard error is a terminal and the packets are not printed to one. */
  progress: Progress | undefined
  /** Prints a line on standard error. */
  tell(line: string): void
}

/** Where packets come from. */
export interface Source {
  /** Gives the failures that did not end the run: those of one file among several. */
  run(): Promise<Error[]>
  /** What was read so far. */
  counts(): string[]
  /** What was passed over so far, by cause. */
  omissions(): string[]
}
