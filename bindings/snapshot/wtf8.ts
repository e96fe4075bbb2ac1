// Validating WTF-8, the encoding of a snapshot's strings: UTF-8 that also allows lone surrogates.

/**
 * Whether `encodeText` could have written these bytes. `decodeText` does not check its input, and would turn malformed
 * bytes into arbitrary text.
 */
export function isWtf8(bytes: Uint8Array, start: number, end: number): boolean {
  let afterLeadSurrogate = -1;
  for (let at = start; at < end; ) {
    const first = bytes[at++];
    if (first < 0x80) continue;
    const following = first >= 0xf0 ? 3 : first >= 0xe0 ? 2 : 1;
    if (first < 0xc2 || first > 0xf4 || at + following > end) return false;
    let point = first & (0x3f >> following);
    for (let i = 0; i < following; i++) {
      if ((bytes[at] & 0xc0) !== 0x80) return false;
      point = (point << 6) | (bytes[at++] & 63);
    }
    // Refuse a code point that has a shorter encoding, or lies beyond Unicode's range.
    if ((following === 2 && point < 0x800) || (following === 3 && (point < 0x10000 || point > 0x10ffff))) return false;
    // A surrogate pair must be written as one code point, so a trail surrogate may not directly follow a lead.
    if (point >= 0xdc00 && point < 0xe000 && afterLeadSurrogate === at - 3) return false;
    if (point >= 0xd800 && point < 0xdc00) afterLeadSurrogate = at;
  }
  return true;
}
