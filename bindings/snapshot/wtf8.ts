/** Whether `encodeText` could have written these bytes. `decodeText` trusts its input, and makes up text for others. */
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
    if ((following === 2 && point < 0x800) || (following === 3 && (point < 0x10000 || point > 0x10ffff))) return false;
    // A pair of surrogates is written as the one code point.
    if (point >= 0xdc00 && point < 0xe000 && afterLeadSurrogate === at - 3) return false;
    if (point >= 0xd800 && point < 0xdc00) afterLeadSurrogate = at;
  }
  return true;
}
