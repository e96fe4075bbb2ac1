// Parses the argument of `--max-memory`.

const [MIN_BYTES, MAX_BYTES] = [2 ** 22, 2 ** 32];

/**
 * Converts a size such as `512M` or `1.5GiB` to bytes. K, M and G are powers of 1,024, with or without `B` or `iB`
 * after them. Throws unless the size is from 4M to 4G.
 */
export function parseSize(text: string): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$/i.exec(text) ?? [];
  const bytes = Math.floor(Number(number) * 1024 ** (unit ? 1 + 'kmg'.indexOf(unit.toLowerCase()) : 0));
  if (bytes >= MIN_BYTES && bytes <= MAX_BYTES) return bytes;
  throw new Error(`--max-memory takes a size from 4M to 4G, such as 512M, not ${JSON.stringify(text)}`);
}
