// Parses the arguments of `--max-memory` and `--etcd-compaction-size`.

const [MIN_BYTES, MAX_BYTES] = [2 ** 22, 2 ** 32];

/**
 * Converts a size such as `512M` or `1.5GiB` to bytes, or to NaN if it is malformed. K, M and G are powers of 1,024,
 * with or without `B` or `iB` after them.
 */
function bytesOf(text: string): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$/i.exec(text) ?? [];
  return Math.floor(Number(number) * 1024 ** (unit ? 1 + 'kmg'.indexOf(unit.toLowerCase()) : 0));
}

export function parseMemorySize(text: string): number {
  const bytes = bytesOf(text);
  if (bytes >= MIN_BYTES && bytes <= MAX_BYTES) return bytes;
  throw new Error(`--max-memory takes a size from 4M to 4G, such as 512M, not ${JSON.stringify(text)}`);
}

export function parseCompactionSize(text: string): number {
  const bytes = bytesOf(text);
  if (Number.isSafeInteger(bytes)) return bytes;
  throw new Error(`--etcd-compaction-size takes a size such as 512M, or 0 for never, not ${JSON.stringify(text)}`);
}
