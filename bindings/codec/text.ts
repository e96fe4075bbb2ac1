// Converts strings to and from WTF-8: UTF-8 in which a lone surrogate is encoded like any other code point, so that
// every string survives. Long, well-formed strings go to the runtime's TextEncoder and TextDecoder ("native" below).
// Short ones are converted here, because calling those would cost more than the work.

const NATIVE_ENCODE_FROM = 32;
const NATIVE_DECODE_FROM = 40;
/** How many UTF-16 units go to one call of `String.fromCharCode`, since engines limit the number of arguments. */
const UNITS_PER_CALL = 4096;

const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Whether TextEncoder and TextDecoder accept shared memory, which browsers refuse. Undefined until first tried. */
let nativeTakesShared: boolean | undefined;

function takesShared(shared: Uint8Array): boolean {
  try {
    encoder.encodeInto('', shared.subarray(0, 0));
    decoder.decode(shared.subarray(0, 0));
    return true;
  } catch {
    // This probes a feature, and any error counts as "no". That is always safe: the text then goes through a copy.
    return false;
  }
}

function canConvertIn(bytes: Uint8Array): boolean {
  if (nativeTakesShared) return true;
  if (bytes.buffer instanceof ArrayBuffer) return true;
  nativeTakesShared ??= takesShared(bytes);
  return nativeTakesShared;
}

const isWellFormed: (this: string) => boolean =
  (String.prototype as { isWellFormed?: () => boolean }).isWellFormed ??
  function (this: string): boolean {
    return !/\p{Surrogate}/u.test(this);
  };

let measureBuffer: Uint8Array | undefined;

/**
 * Counts a string's bytes by encoding it in pieces, which is cheap because slicing a string does not copy it.
 * TextEncoder turns a lone surrogate into U+FFFD, which also takes three bytes.
 */
function measureNatively(text: string): number {
  measureBuffer ??= new Uint8Array(2 ** 15);
  let bytes = 0;
  for (let at = 0; at < text.length; ) {
    const { read, written } = encoder.encodeInto(text.slice(at, at + measureBuffer.length + 1), measureBuffer);
    at += read;
    bytes += written;
  }
  return bytes;
}

/** The length of `text` in bytes of WTF-8. */
export function byteLength(text: string): number {
  if (text.length >= NATIVE_ENCODE_FROM) return measureNatively(text);
  let bytes = text.length;
  for (let i = 0; i < text.length; i++) {
    const point = text.codePointAt(i) as number;
    if (point > 0xffff) i++;
    if (point >= 0x80) bytes += point < 0x800 ? 1 : 2;
  }
  return bytes;
}

/** Writes `text` at `start`, where the caller has made sure that it fits. Returns its length in bytes. */
export function encodeText(text: string, bytes: Uint8Array, start: number): number {
  const { length } = text;
  if (length >= NATIVE_ENCODE_FROM && isWellFormed.call(text)) return encodeNatively(text, bytes, start);
  for (let i = 0; i < length; i++) {
    const unit = text.charCodeAt(i);
    if (unit >= 0x80) return encodeRest(text, i, bytes, start + i) - start;
    bytes[start + i] = unit;
  }
  return length;
}

/**
 * As `encodeText`, but quicker for short ASCII keys, of which it stores four characters at a time. `words` must be a
 * view of the same memory as `bytes`, and `start` a multiple of 4.
 */
export function encodeKey(text: string, bytes: Uint8Array, words: Int32Array, start = 0): number {
  const { length } = text;
  if (length >= NATIVE_ENCODE_FROM) return encodeText(text, bytes, start);
  let i = 0;
  for (; i + 4 <= length; i += 4) {
    const a = text.charCodeAt(i);
    const b = text.charCodeAt(i + 1);
    const c = text.charCodeAt(i + 2);
    const d = text.charCodeAt(i + 3);
    if ((a | b | c | d) >= 0x80) break;
    words[(start + i) >> 2] = a | (b << 8) | (c << 16) | (d << 24);
  }
  return i === length ? length : encodeRest(text, i, bytes, start + i) - start;
}

function encodeNatively(text: string, bytes: Uint8Array, start: number): number {
  if (canConvertIn(bytes))
    return encoder.encodeInto(text, start === 0 ? bytes : bytes.subarray(start, start + 3 * text.length)).written;
  const encoded = encoder.encode(text);
  bytes.set(encoded, start);
  return encoded.length;
}

/** Encodes `text` from the index `from` on, at `start`. Returns the offset after the last byte. */
function encodeRest(text: string, from: number, bytes: Uint8Array, start: number): number {
  let at = start;
  for (let i = from; i < text.length; i++) {
    const point = text.codePointAt(i) as number;
    if (point < 0x80) {
      bytes[at++] = point;
      continue;
    }
    if (point < 0x800) {
      bytes[at++] = 0xc0 | (point >> 6);
    } else {
      if (point < 0x10000) {
        bytes[at++] = 0xe0 | (point >> 12);
      } else {
        i++;
        bytes[at++] = 0xf0 | (point >> 18);
        bytes[at++] = 0x80 | ((point >> 12) & 63);
      }
      bytes[at++] = 0x80 | ((point >> 6) & 63);
    }
    bytes[at++] = 0x80 | (point & 63);
  }
  return at;
}

/** Reusable argument lists for `String.fromCharCode`, one of each length. */
const shortUnits = Array.from({ length: NATIVE_DECODE_FROM }, (_, length) => Array.from({ length }, () => 0));

export function decodeText(bytes: Uint8Array, start: number, length: number): string {
  if (length < NATIVE_DECODE_FROM) {
    const units = shortUnits[length];
    let all = 0;
    for (let i = 0; i < length; i++) {
      units[i] = bytes[start + i];
      all |= units[i];
    }
    if (all < 0x80) return String.fromCharCode.apply(null, units);
  }
  return decodeAny(bytes, start, length);
}

function decodeAny(bytes: Uint8Array, start: number, length: number): string {
  const end = start + length;
  if (length >= NATIVE_DECODE_FROM) {
    try {
      return decoder.decode(canConvertIn(bytes) ? bytes.subarray(start, end) : bytes.slice(start, end));
    } catch {
      // TextDecoder refuses a lone surrogate. Any other error can be ignored too, because the loop below decodes every
      // stored string by itself.
    }
  }
  let text = '';
  let units: number[] = [];
  for (let at = start; at < end; ) {
    let point = bytes[at++];
    if (point >= 0xc0) {
      const following = point >= 0xf0 ? 3 : point >= 0xe0 ? 2 : 1;
      point &= 0x3f >> following;
      for (let i = 0; i < following; i++) point = (point << 6) | (bytes[at++] & 63);
    }
    if (point < 0x10000) units.push(point);
    else units.push(0xd7c0 + (point >> 10), 0xdc00 | (point & 0x3ff));
    if (units.length >= UNITS_PER_CALL) {
      text += String.fromCharCode(...units);
      units = [];
    }
  }
  return text + String.fromCharCode(...units);
}
