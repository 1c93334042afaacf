import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** The files of a folder whose names end so, in order. */
export const filesIn = (folder, suffix) =>
  readdirSync(folder)
    .filter((name) => name.endsWith(suffix))
    .sort()
    .map((name) => join(folder, name))

/** The test files of a folder, or the one that `path` names. */
export const testsIn = (path) =>
  statSync(path).isDirectory() ? filesIn(path, '.test.mjs') : [path]

export const linesOf = (text) => String(text).split('\n').slice(0, -1)

/** A folder that goes when the test ends. */
export function temporary(t) {
  const folder = mkdtempSync(join(tmpdir(), 'pf-ipoption-'))
  t.teardown(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}
