// A program with one socket, for a process or a worker: child.mjs SCENARIO OPTIONS-AS-JSON.
// It says 'open', and then 'packet' for each packet.
import { writeSync } from 'node:fs'
import { Worker, parentPort } from 'node:worker_threads'
import { IpOptionSocket } from '../../dist/index.js'

const say = (line) => (parentPort ? parentPort.postMessage(line) : writeSync(1, `${line}\n`))

function listen(options, decide) {
  return new IpOptionSocket(options).on('packet', (packet) => {
    say('packet')
    decide(packet)
  })
}

/** Sends odd packets anew and replaces even ones, with a TTL of 9. Calls `end` after the 20th. */
function change(options, end) {
  const sock = new IpOptionSocket(options).on('packet', (packet) => {
    const id = packet.data.readUInt16BE(4)
    packet.data[8] = 9
    if (id % 2) void sock.sendmsg(packet.data)
    else packet.reinject(packet.data)
    packet.drop()
    if (id === 20) end()
  })
}

function report(sock) {
  sock.stats()
  say(JSON.stringify(sock.close().stats()))
}

const scenarios = {
  flood({ packet, count, end }) {
    const sock = new IpOptionSocket()
    const bytes = Buffer.from(packet, 'hex')
    for (let id = 1; id <= count; id++) {
      bytes.writeUInt16BE(id, 4)
      void sock.sendmsg(bytes)
    }
    setImmediate(() => (end === 'exit' ? process.exit(0) : sock.unref()))
  },
  changeThenExit: (options) => change(options, () => process.exit(3)),
  changeThenThrow: (options) =>
    change(options, () => {
      throw new Error('thrown by the handler')
    }),
  changeThenSpin: (options) =>
    change(options, () => {
      say('packet')
      for (;;);
    }),
  pass: (options) => listen(options, (packet) => packet.reinject()),
  hold: (options) => listen(options, () => {}),
  async iterate(options) {
    for await (const packet of new IpOptionSocket(options)) {
      await new Promise(setImmediate)
      packet.reinject(packet.data)
    }
  },
  async paper(options) {
    const sock = new IpOptionSocket(options)
    for (;;) await sock.sendmsg((await sock.recvmsg()).data)
  },
  paused(options) {
    const sock = listen(options, (packet) => packet.reinject()).pause()
    process.stdin.once('data', () => sock.resume())
  },
  watch(options) {
    const sock = new IpOptionSocket(options).once('change', ({ kind }) => {
      say(kind)
      sock.close()
    })
  },
  worker(options) {
    const worker = new Worker(new URL(import.meta.url), { argv: ['hold', JSON.stringify(options)] })
    worker.on('message', say)
    process.stdin.once('data', () => worker.terminate())
  },
  spin: (options) =>
    listen(options, () => {
      for (;;);
    }),
  report(options) {
    const sock = listen(options, (packet) => packet.reinject())
    process.stdin.resume().on('end', () => report(sock))
  },
  stopThenChange(options) {
    const sock = listen(options, (packet) => {
      process.kill(process.pid, 'SIGSTOP')
      packet.reinject(Buffer.from(packet.data).fill(9, 19, 20))
      report(sock)
    })
  },
  crash({ how, count, ...options }) {
    const heap = []
    listen(options, () => {
      if (--count > 0) return
      if (how === 'abort') process.abort()
      for (;;) heap.push(Array(1 << 20).fill(heap))
    })
  },
  exit: (options) =>
    listen(options, (packet) => {
      packet.drop()
      process.exit(3)
    }),
  throw: (options) =>
    listen(options, (packet) => {
      packet.drop()
      throw new Error('thrown by the handler')
    }),
  survive(options) {
    process.on('uncaughtException', () => say('caught'))
    listen(options, (packet) => {
      packet.reinject()
      throw new Error('thrown by the handler')
    })
  },
  unref(options) {
    const sock = listen(options, () => sock.unref())
    sock.unref().ref()
  },
  close(options) {
    const sock = listen(options, () => sock.close())
  },
  warn(options) {
    process.on('warning', ({ code }) => say(code))
    listen(options, () => {})
  },
  refused(options) {
    try {
      new IpOptionSocket(options).close()
    } catch (error) {
      say(JSON.stringify({ ...error, message: error.message }))
    }
  },
}

const [scenario, options] = process.argv.slice(2)
scenarios[scenario](JSON.parse(options))
say('open')
