// A program that sets up a test must never fail unnoticed.
import t from 'tap'
import { runProgram } from '../support/syscall.mjs'

const shell = (script) => runProgram('sh', ['-c', script])

t.equal(runProgram('printf', ['%s|', 'a b', '', 'é']), 'a b||é|', 'arguments')
const input = 'é\n'.repeat(100_000)
t.ok(runProgram('cat', [], { input }) === input, 'more input and output than a pipe holds')
t.equal(shell('echo out; echo err >&2'), 'out\n')
t.throws(() => shell('echo out; echo err >&2; exit 1'), /: err\nout\n$/)
t.throws(() => shell('kill -PIPE $$'), /kill -PIPE/, 'a signal, even one that Node ignores')
t.throws(() => runProgram('no-such-program'), { code: 'ENOENT', message: /no-such-program/ })
