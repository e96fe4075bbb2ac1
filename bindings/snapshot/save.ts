// Writing a map's or a cache's entries as the chunks of a snapshot. Between chunks, a save holds only a private copy of
// some entries and its position, as an iterator does. So a paused save holds up no other thread.

import { Columns, END, Page } from '../core/map/listing.js';
import type { Table } from '../core/map/table.js';
import { Pacer } from '../core/scheduling/pacer.js';
import { BlockWriter } from './block-writer.js';
import { BodyWriter } from './body-writer.js';
import { Block, Bytes, Origin } from './format.js';
import type { Subject } from './subject.js';

/** Writes the page's entries from index `start` until the body is full, and returns the index of the next entry. */
function fill(body: BodyWriter, { key, value, isCache }: Table, page: Page, start: number, listedAt: number): number {
  const portable = value.bound?.portable;
  let index = start;
  for (; index < page.count && body.length < Bytes.FullBody; index++) {
    const plain = page.value(index);
    body.field(key, page.key(index));
    body.field(value, portable ? portable.encode(value.revive(plain)) : plain);
    if (isCache) body.f64(listedAt + page.remaining(index));
  }
  return index;
}

export async function* chunksOf({ table, label }: Subject): AsyncGenerator<Uint8Array, void> {
  const pacer = new Pacer();
  const blocks = new BlockWriter();
  const body = new BodyWriter(label);
  async function* flush(kind: Block): AsyncGenerator<Uint8Array> {
    for (const chunk of blocks.block(kind, body.take())) {
      yield chunk;
      await pacer.yieldIfDue();
    }
  }

  yield blocks.preamble();
  body.u8(table.isCache ? Origin.Cache : Origin.Map);
  body.text(table.key.name);
  body.text(table.value.name);
  yield* flush(Block.Types);

  let count = 0;
  for (let from = 0; from < END; ) {
    // Read the clock before listing. An expiry time is this reading plus the time that the entry had left when it was
    // listed, so a pause between the two can shorten an entry's life but never lengthen it.
    const listedAt = Date.now();
    const page = new Page(table, from, Columns.Entries);
    for (let index = 0; index < page.count; ) {
      index = fill(body, table, page, index, listedAt);
      if (body.length >= Bytes.FullBody) yield* flush(Block.Entries);
    }
    count += page.count;
    from = page.end;
    await pacer.yieldIfDue();
  }
  if (body.length > 0) yield* flush(Block.Entries);
  body.u64(count);
  yield* flush(Block.End);
}

export function streamOf(subject: Subject): ReadableStream<Uint8Array> {
  const chunks = chunksOf(subject);
  let isCancelled = false;
  return new ReadableStream(
    {
      async pull(controller) {
        const { done, value } = await chunks.next();
        if (isCancelled) return;
        if (done) controller.close();
        else controller.enqueue(value);
      },
      async cancel() {
        isCancelled = true;
        await chunks.return();
      },
    },
    { highWaterMark: 0 },
  );
}
