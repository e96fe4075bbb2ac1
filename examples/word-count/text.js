// Reading files and finding words. Nothing here is about sharing.

import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';

/** About 64 K characters, up to the next white space. */
const CHUNK = /.{1,65536}\S*/gs;
const WORD = /[\p{L}\p{N}][\p{L}\p{M}\p{N}\u200c\u200d]*(?:['’][\p{L}\p{M}]+)*/gu;
/** Scripts that are written without spaces, whose words take a dictionary to find. */
const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]/u;
/** Longer runs are cut: they are no words, and a key has a size limit. */
const PIECE = /.{1,1000}/gsu;
const segmenter = new Intl.Segmenter(undefined, { granularity: 'word' });

/** @param {string} text */
export function wordsOf(text) {
  const words = [];
  for (const run of text.toLowerCase().normalize().match(WORD) ?? []) {
    for (const piece of run.length > 1000 ? run.match(PIECE) : [run]) {
      if (!UNSPACED.test(piece)) words.push(piece);
      else for (const { segment } of segmenter.segment(piece)) words.push(segment);
    }
  }
  return words;
}

/** @param {Uint8Array} bytes */
function decode(bytes) {
  const encoding = { 65534: 'utf-16le', 65279: 'utf-16be' }[(bytes[0] << 8) | bytes[1]] ?? 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    // A NUL marks a binary file, UTF-32, or UTF-16 without its byte-order mark.
    if (!text.includes('\0')) return text;
  } catch (error) {
    if (error.code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error;
  }
  throw new Error('not UTF-8, nor UTF-16 with a byte-order mark');
}

/** @param {string} folder */
function filesIn(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return filesIn(path);
    // Links to folders are not followed, because they can form a loop.
    return statSync(path, { throwIfNoEntry: false })?.isFile() ? [path] : [];
  });
}

/** TypeScript's compiler, its documented declarations and its messages in 13 languages, which `npm ci` installs; three times over. */
function defaultFiles() {
  const folder = dirname(createRequire(import.meta.url).resolve('typescript'));
  return [folder, folder, folder];
}

/**
 * The text of the files and folders, in chunks. In a folder, what is not text is skipped with a warning.
 * @param {string[]} paths
 * @returns {string[]}
 */
export function readChunks(paths) {
  const read = (/** @type {string} */ file) => decode(readFileSync(file)).match(CHUNK) ?? [];
  const readOrSkip = (/** @type {string} */ file) => {
    try {
      return read(file);
    } catch (error) {
      console.error(`word-count: skipping ${JSON.stringify(file)}: ${error.message}`);
      return [];
    }
  };
  return (paths.length > 0 ? paths : defaultFiles()).flatMap((given) => {
    // npm runs scripts in the package's folder, and says where the user was.
    const path = resolve(process.env.npm_lifecycle_event === 'start' ? process.env.INIT_CWD : '.', given);
    try {
      return statSync(path).isDirectory() ? filesIn(path).flatMap(readOrSkip) : read(path);
    } catch (error) {
      throw new Error(
        `${JSON.stringify(given)}: ${error.code === 'ENOENT' ? 'no such file or folder' : error.message}`,
      );
    }
  });
}
