// The captures in the folders that IPOPTION_CAPTURES names: see docs/testing.md.
import { existsSync, readdirSync } from 'node:fs'
import { delimiter, join } from 'node:path'

const folders = (process.env.IPOPTION_CAPTURES ?? '').split(delimiter).filter(Boolean)
const tableIn = (folder) => join(folder, 'expected.tsv')

/** Tables of what ipodump must print for the captures beside them. */
export const TABLES = folders.map(tableIn).filter(existsSync)

/** The captures of the folders that have no table. tshark says what is in them. */
export const REAL = folders
  .filter((folder) => !existsSync(tableIn(folder)))
  .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)))
  .filter((path) => /\.pcap(ng)?$/.test(path))

export const NEEDS_TABLES = {
  skip: !TABLES.length && 'IPOPTION_CAPTURES names no folder with an expected.tsv',
}
export const NEEDS_REAL = {
  skip: !REAL.length && 'IPOPTION_CAPTURES names no folder of real captures',
}
