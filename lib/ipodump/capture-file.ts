// ipodump -w: one file or a series of them, compressed or not.
import { accessSync, constants, fchownSync, fstatSync, openSync, rmSync, type Stats } from 'node:fs'
import { open } from 'node:fs/promises'
import { dirname } from 'node:path'
import type { CapturedPacket } from '../capture/frame.js'
import { CaptureWriter } from '../capture/writer.js'
import type { Rotation } from './arguments.js'
import { compressing, descriptor, type Destination } from './destination.js'
import { failure } from './failure.js'
import { fileName } from './file-names.js'
import type { User } from './privileges.js'
import { Sink } from './sink.js'

export interface Target {
  sink: Sink
  name: string
}

export interface FileSettings {
  /** `-` is standard output. */
  path: string
  rotation: Rotation
  application: string
  /** The files that are being read. */
  inputs: Stats[]
  /** With -Z, the user who is to own a new file. */
  owner: User | undefined
  tell(line: string): void
}

const KEEP = constants.O_WRONLY | constants.O_CREAT

/** Opens a file without emptying it yet: a run that fails to start must not cost an old capture. */
function openKeeping(path: string): { fd: number; created: boolean } {
  try {
    return { fd: openSync(path, 'wx'), created: true }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error
    return { fd: openSync(path, KEEP), created: false }
  }
}

export class CaptureFile {
  /** The last is the file that packets go to. Those before it are not yet closed, or have failed. */
  readonly targets: Target[] = []
  /** Called when writing fails, or the last file that -G and -W allow is over. */
  onEnd = (): void => {}
  readonly #settings: FileSettings
  #createdPath: string | undefined
  #writer: CaptureWriter | undefined
  /** Resolves when all earlier files are closed. Its value is the error of the last of them. */
  #earlier: Promise<Error | null> = Promise.resolve(null)
  #bytes = 0
  #number = 0
  #periods = 1
  #periodStart = new Date()

  constructor(settings: FileSettings, stdout: Sink) {
    this.#settings = settings
    const { path, rotation } = settings
    if (path === '-') this.targets.push({ sink: stdout, name: 'standard output' })
    else this.#openFirst(this.#name)
    if (this.targets[0].sink.kind === 'terminal') {
      throw new Error('-w would write binary data to a terminal: name a file or use a pipe')
    }
    if ((rotation.bytes || rotation.seconds) && this.targets[0].sink.kind !== 'file') {
      throw new Error('-C and -G need -w with the name of a regular file')
    }
  }

  /** Starts the first file, in place of its old contents. */
  begin(): void {
    if (this.#writer) return
    const { bytes, seconds } = this.#settings.rotation
    const folder = dirname(this.targets[0].name)
    try {
      // After -Z, this would otherwise show only when the first file is full.
      if ((bytes || seconds) && this.#settings.owner) accessSync(folder, constants.W_OK)
    } catch (error) {
      throw failure(`cannot make further files in ${folder}`, error)
    }
    this.#startWriter()
  }

  /** False if the series is over. */
  add(packet: CapturedPacket): boolean {
    const { bytes, seconds, files } = this.#settings.rotation
    if (seconds && wholeSeconds(new Date()) - wholeSeconds(this.#periodStart) >= seconds) {
      if (!bytes && this.#periods === files) {
        this.onEnd()
        return false
      }
      this.#periods++
      this.#periodStart = new Date()
      this.#rotate(0)
    } else if (bytes && this.#bytes > bytes) {
      this.#rotate(this.#number + 1 === files ? 0 : this.#number + 1)
    }
    this.#writer!.add(packet)
    return true
  }

  async finish(hurry: AbortSignal): Promise<void> {
    this.#writer?.finish()
    try {
      if (!this.#writer && this.#createdPath) rmSync(this.#createdPath)
    } catch {
      // After -Z that may be forbidden, and the error that ended the run matters more.
    }
    const { sink } = this.targets.at(-1)!
    await this.#earlier
    if (this.#writer && this.#settings.path !== '-') await sink.close(hurry)
  }

  get #name(): string {
    const { path, rotation } = this.#settings
    return fileName(path, rotation, this.#periodStart, this.#number)
  }

  #startWriter(): void {
    const { sink } = this.targets.at(-1)!
    this.#bytes = 0
    this.#writer = new CaptureWriter((block) => {
      this.#bytes += block.length
      sink.printer().append(block)
    }, this.#settings.application)
    // The header alone must not fill a file, or the series would start with an empty one.
    this.#bytes = Math.min(this.#bytes, this.#settings.rotation.bytes)
  }

  #addTarget(name: string, destination: Destination): void {
    const sink = new Sink(name.endsWith('.gz') ? compressing(destination) : destination)
    sink.on('error', () => this.onEnd())
    this.targets.push({ sink, name })
  }

  #checkNotRead(fd: number): void {
    const { dev, ino } = fstatSync(fd)
    if (
      this.#settings.inputs.some(
        (input) => input.isFile() && input.dev === dev && input.ino === ino,
      )
    ) {
      throw new Error('it is the file that -r reads')
    }
  }

  #openFirst(path: string): void {
    const { owner } = this.#settings
    let opened
    try {
      opened = openKeeping(path)
      this.#checkNotRead(opened.fd)
    } catch (error) {
      throw failure(`cannot write ${path}`, error)
    }
    if (opened.created) this.#createdPath = path
    try {
      if (owner && opened.created) fchownSync(opened.fd, owner.uid, owner.gid)
    } catch {
      // Some file systems have no owners. The capture is as good without one.
    }
    this.#addTarget(path, descriptor(opened.fd, { replace: true }))
  }

  /** The next file is opened only when the last is closed: in a ring, it may be the same. */
  #rotate(number: number): void {
    const last = this.targets.at(-1)!
    this.#writer!.finish()
    this.#number = number
    const name = this.#name
    if (name === last.name && this.#periods === 2 && !this.#settings.rotation.bytes) {
      this.#settings.tell(
        `ipodump: -G replaces ${name}: a time in the name, such as %F-%T, keeps each file`,
      )
    }
    this.#earlier = this.#earlier.then(() => this.#complete(last))
    this.#addTarget(name, this.#nextFile(name, this.#earlier))
    this.#startWriter()
  }

  async #complete(target: Target): Promise<Error | null> {
    await target.sink.close()
    if (!target.sink.errored) this.targets.splice(this.targets.indexOf(target), 1)
    return target.sink.errored
  }

  /** A method of its own, so that its closures do not keep the previous file's sink alive. */
  #nextFile(name: string, earlier: Promise<Error | null>): Destination {
    let opening: Promise<Destination> | undefined
    const opened = (): Promise<Destination> =>
      (opening ??= earlier.then((error) => this.#openNext(name, error)))
    return {
      kind: 'file',
      write: async (bytes) => (await opened()).write(bytes),
      close: async () => (await opened()).close(),
    }
  }

  async #openNext(name: string, earlierError: Error | null): Promise<Destination> {
    // A ring must not go on over its old files when it cannot write new ones.
    if (earlierError) throw earlierError
    const file = await open(name, KEEP | constants.O_NONBLOCK)
    this.#checkNotRead(file.fd)
    return { ...descriptor(file.fd, { replace: true }), close: () => file.close() }
  }
}

function wholeSeconds(date: Date): number {
  return Math.floor(date.getTime() / 1000)
}
