// Freeing the contents of a directory that no thread can reach any more.

import { free } from '../../heap/allocator';
import { Limbo } from '../../heap/limbo';
import { Columns } from '../layout/bucket';
import { Directory } from '../layout/directory';

/** Frees a directory's counts, segments and records. If a call is interrupted, another can finish the work. */
export function dismantle(directory: Directory, limbo: Limbo | null = null): void {
  const shape = directory.shape;
  const keyCount = changetype<usize>(directory.keyCount);
  directory.keyCount = null;
  if (keyCount) free(keyCount);
  for (let index = directory.dismantled.peek(); index < directory.length; ) {
    const segment = directory.segmentAt(index);
    if (!segment.address) return;
    for (let at: u32 = 0; Columns.holdRecords(shape) && at < segment.allBuckets; at++) {
      const bucket = segment.bucket(at);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        bucket.state.poke(slots & (slots - 1));
        free(<usize>bucket.peekValue(shape, ctz(slots)));
      }
    }
    index = directory.endOfRun(index, segment);
    directory.dismantled.poke(index);
    free(segment.address);
    if (limbo) limbo.progress.poke(limbo.progress.peek() + 1);
  }
}
