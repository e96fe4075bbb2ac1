// Splits the release core in two, so that the main entry does not carry the code of caches and diagnostics.
//
// The base is a valid module: the whole core without the optional exports, and with a trap in place of each
// function that only they reach. The patch turns the base's bytes back into the whole core's, exactly.
// bindings/core/wasm/optional.ts applies it.

const SECTION = { exports: 7, code: 10 };
const PREAMBLE_BYTES = 8;
/** A function's size, no locals, `unreachable` and `end`. */
const TRAP = Buffer.from([3, 0, 0x00, 0x0b]);
const NOTHING = Buffer.alloc(0);

/** Reads an unsigned LEB128 number. @param {Buffer} bytes @param {number} at */
function readNumber(bytes, at) {
  let [value, end] = [0, at];
  do value |= (bytes[end] & 127) << (7 * (end - at));
  while (bytes[end++] >= 128);
  return { value, end };
}

/** @param {number} value @returns {Buffer} */
function writeNumber(value) {
  return value < 128 ? Buffer.from([value]) : Buffer.from([(value & 127) | 128, ...writeNumber(value >> 7)]);
}

/**
 * The indexes of the functions that the base keeps. A call of an optional export is not followed.
 * @param {string} text The core's disassembly, in which a function's name is its index among those that it defines.
 * @param {Set<string>} optional
 */
function functionsOfBase(text, optional) {
  if (/call_indirect|call_ref|\(start /.test(text)) throw new Error('The core has calls that cannot be followed');
  const bodies = text.split('\n (func ').slice(1);
  const exported = [...text.matchAll(/\(export "(\w+)" \(func \$(\d+)\)/g)];
  const indexes = (/** @type {boolean} */ isOptional) =>
    new Set(exported.filter(([, name]) => optional.has(name) === isOptional).map(([, , index]) => Number(index)));
  const [kept, leftOut] = [indexes(false), indexes(true)];
  for (const index of kept) {
    for (const [, callee] of bodies[index].matchAll(/call \$(\d+)/g))
      if (!leftOut.has(Number(callee))) kept.add(Number(callee));
  }
  return kept;
}

/** @typedef {{ whole: Buffer, base: Buffer }} Piece A run of the core's bytes, and what the base has in its place. */

/**
 * A section that is a list, as pieces.
 * @param {Buffer} section With its id and size.
 * @param {(at: number, index: number) => { end: number, replacement?: Buffer }} readItem
 * @returns {Piece[]}
 */
function splitList(section, readItem) {
  const count = readNumber(section, readNumber(section, 1).end);
  const items = [];
  for (let at = count.end; at < section.length; ) {
    const { end, replacement } = readItem(at, items.length);
    items.push({ whole: section.subarray(at, end), base: replacement ?? section.subarray(at, end) });
    at = end;
  }
  const baseCount = writeNumber(items.filter(({ base }) => base.length > 0).length);
  const baseSize = items.reduce((sum, { base }) => sum + base.length, baseCount.length);
  const header = Buffer.concat([section.subarray(0, 1), writeNumber(baseSize), baseCount]);
  return [{ whole: section.subarray(0, count.end), base: header }, ...items];
}

/**
 * @param {Buffer} core
 * @param {string} text Its disassembly.
 * @param {Set<string>} optional The names of the optional exports.
 * @returns The patch is `inserted`, and steps of three numbers: how many of the base's bytes to copy, how many
 * of them to skip, and how many to take from `inserted`.
 */
export function splitCore(core, text, optional) {
  const kept = functionsOfBase(text, optional);
  const unchanged = (/** @type {Buffer} */ bytes) => [{ whole: bytes, base: bytes }];
  const pieces = unchanged(core.subarray(0, PREAMBLE_BYTES));
  for (let start = PREAMBLE_BYTES; start < core.length; ) {
    const size = readNumber(core, start + 1);
    const section = core.subarray(start, size.end + size.value);
    const readExport = (/** @type {number} */ at) => {
      const length = readNumber(section, at);
      const name = section.toString('utf8', length.end, length.end + length.value);
      const { end } = readNumber(section, length.end + length.value + 1);
      return { end, replacement: optional.has(name) ? NOTHING : undefined };
    };
    const readFunction = (/** @type {number} */ at, /** @type {number} */ index) => {
      const length = readNumber(section, at);
      return { end: length.end + length.value, replacement: kept.has(index) ? undefined : TRAP };
    };
    const readItem = { [SECTION.exports]: readExport, [SECTION.code]: readFunction }[section[0]];
    pieces.push(...(readItem ? splitList(section, readItem) : unchanged(section)));
    start += section.length;
  }

  const steps = [[0, 0, 0]];
  const inserted = [];
  for (const { whole, base } of pieces) {
    const isSame = whole.equals(base);
    if (isSame && steps[steps.length - 1][2] > 0) steps.push([0, 0, 0]);
    const step = steps[steps.length - 1];
    step[isSame ? 0 : 1] += base.length;
    if (isSame) continue;
    step[2] += whole.length;
    inserted.push(whole);
  }
  return { base: Buffer.concat(pieces.map(({ base }) => base)), steps, inserted: Buffer.concat(inserted) };
}
