// Writes and reads images. An image is a copy in etcd of all of a database's rows at one position in the log. A server
// starts by loading the image, so the entries before the image can be trimmed.

import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { createGzip, gunzip } from 'node:zlib';
import { Pool } from '../reads/pool.js';
import type { ReadView } from '../rows/read-view.js';
import { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import type { RowSink } from '../transactions/loader.js';
import { Schema } from '../values/schema.js';
import { randomUuid } from '../values/uuid.js';
import { applyCommit } from './entries.js';
import { EtcdFault } from './etcd/fault.js';
import type { Operation } from './etcd/messages.js';
import type { Keyspace } from './keyspace.js';
import { between, type Image, type Position, put, remove } from './layout.js';

/**
 * Stores the read view's schema and rows as the parts of a new image, and returns the image's description. No server
 * uses the image until that description is stored too. With 0 `threads`, the rows are formatted on this thread.
 */
export async function uploadImage(
  keyspace: Keyspace,
  readView: ReadView,
  { index, id }: Position,
  threads: number,
): Promise<Image> {
  const name = randomUuid();
  const pool = new Pool(readView.store.catalog.heap, threads);
  let bytes = 0;
  async function* text(): AsyncGenerator<Uint8Array> {
    yield Buffer.from(`${readView.schema.text}\n`);
    for await (const piece of pool.read(readView, { kind: 'dump', keepsEphemeral: true })) {
      bytes += piece.length;
      yield piece;
    }
  }
  const store = (chunks: AsyncIterable<Buffer>): Promise<number> =>
    keyspace.upload(keyspace.keys.parts('image', index, name), chunks);
  const parts = await pipeline(text, createGzip({ level: 1, chunkSize: 2 ** 16 }), store).finally(() => pool.close());
  return { index, id, name, parts, bytes };
}

/**
 * The etcd operations that make `image` the current image. They delete the parts of large entries up to the image's
 * index, and those of older images. Parts are so large that etcd's quota keeps their number small.
 */
export function installImage({ keys }: Keyspace, image: Image): Operation[] {
  return [
    put(keys.image, JSON.stringify(image)),
    remove(between(keys.parts('entry', 0), keys.parts('entry', image.index + 1))),
    remove(between(keys.parts('image', 0), keys.parts('image', image.index))),
  ];
}

/** An image that has been read into memory. `load` puts its rows into `rows`, and gives the event loop turns. */
export interface Downloaded {
  readonly schema: Schema;
  load(rows: RowSink): Promise<void>;
}

/** Throws `EtcdFault` if a newer image has replaced this image meanwhile, so that the caller can try again. */
export async function downloadImage(keyspace: Keyspace, { index, name, parts }: Image): Promise<Downloaded> {
  const packed = await keyspace.download(keyspace.keys.parts('image', index, name), parts);
  if (!packed) throw new EtcdFault('an image in etcd, which was replaced while it was being read');
  const bytes = await promisify(gunzip)(packed, { chunkSize: 2 ** 20 });
  const start = bytes.indexOf('\n') + 1;
  return {
    schema: Schema.parse(bytes.toString('utf8', 0, start)),
    load: (rows) => applyCommit(rows, { record: bytes.subarray(start) }, new EventLoopYielder()),
  };
}
