// Compiles with the language's own lib and nothing else.

import {
  type Codec,
  type Key,
  type KeyType,
  type Ref,
  type RefMap,
  type SharedCell,
  SharedHeap,
  type SharedMap,
  type TypeOf,
  type ValueType,
} from 'shared-cuckoo';
import { cache, type FetchOptions, type SetOptions } from 'shared-cuckoo/cache';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { serveControl } from 'shared-cuckoo/control';
import { stopwatch } from 'shared-cuckoo/diagnostics';
import { load, loadFile, save } from 'shared-cuckoo/snapshot';
import { structured } from 'shared-cuckoo/structured';

const heap = SharedHeap.attach(SharedHeap.create({ module: checkedModule }).handle);
export const others = [verify(heap), serveControl(heap), stopwatch(heap, 'w'), heap.handle.memory.buffer.byteLength];
// @ts-expect-error: a string is no memory
SharedHeap.attach({ ...heap.handle, memory: 'text' });

// Any bytes go in.
const shared = new Uint8Array(new SharedArrayBuffer(8));
export const map = heap.map('m', { key: 'bytes', value: 'bytes' });
export const cell = heap.cell('c', { value: 'bytes' });
export const refs = heap.refMap('r', { key: 'u32', value: 'bytes', init: (key, by: number) => shared.fill(key + by) });
const view = refs.ref(1, 2).view();
map.set(shared, shared).set(view, view).setMany([shared], [shared, view]).setIfAbsent(view, view);
map.compareAndSet(view, shared, view);
map.update(view, (old) => old ?? view);
map.getInto(map.getOrInsert(view, view), shared);
map.getOrInsertComputed(view, () => shared);
cell.set(shared);
cell.update(() => view);
// @ts-expect-error: these are no bytes
map.set(view, new Uint16Array(1));

// Annotations that say nothing of the buffer hold.
export const annotated: [
  SharedMap<Uint8Array, Uint8Array>,
  SharedMap<string, Uint8Array>,
  SharedCell<Uint8Array>,
  RefMap<number, Uint8Array, number>,
  Ref<number, Uint8Array>,
  TypeOf<'bytes'>,
] = [map, heap.map<string, Uint8Array>('m', { key: 'string', value: 'bytes' }), cell, refs, refs.ref(1), shared];

function remember<K extends Key, V>(memo: SharedMap<K, V>, key: K, fresh: V): V {
  let value = memo.get(key);
  if (value === undefined) value = fresh;
  memo.set(key, value).update(key, () => fresh);
  return memo.getOrInsert(key, value);
}
remember(map, view, view);

export function open<KT extends KeyType, VT extends ValueType>(key: KT, value: VT, first: [TypeOf<KT>, TypeOf<VT>]) {
  const opened: SharedMap<TypeOf<KT>, TypeOf<VT>> = heap.map('m', { key, value }).set(...first);
  return opened;
}

// Options of unknown type are not taken for bytes, and other RefMaps still infer their callbacks' types.
heap.map('m', JSON.parse('{}')).set('a', 1);
heap.cell('c', JSON.parse('{}')).set(1);
heap.refMap('r', { key: 'u32', value: 'string', init: (key) => key.toFixed(), uninit: (text) => text.trim() });
heap.refMap('r', { key: 'u32', value: 'json', init: (id) => ({ id }), uninit: ({ id }) => id.toFixed() });

declare const tagged: Codec<Uint8Array & { tag: string }>;
// @ts-expect-error: a codec gets the very type that it names
heap.map('m', { key: 'u32', value: tagged }).set(1, shared);

// Structured values are of the type that is named, and otherwise unknown.
type User = { born: Date };
const user: User = { born: new Date() };
const users = heap.map<string, User>('u', { key: 'string', value: structured });
export const named: (User | undefined)[] = [
  users.set('a', user).get('a'),
  heap.cell<User>('c', { value: structured }).get(),
  heap.refMap<number, User>('r', { key: 'u32', value: structured, init: () => user }).ref(1).value,
  structured.decode<User>(structured.encode(user)),
];
// @ts-expect-error: this is no User
users.set('a', { born: 1 });
// @ts-expect-error: nothing says that it is a User
export const unnamed: User | undefined = heap.map('u', { key: 'string', value: structured }).set('a', 1n).get('a');
// @ts-expect-error: it is for values only
heap.map('u', { key: structured, value: 'u32' });

// A cache's callbacks get its types.
const people = cache<string, User>(heap, 'people', {
  key: 'string',
  value: 'json',
  onRefreshError: (_, key) => key.length,
});
declare function revalidate(known: User | undefined, signal: AbortSignal): Promise<User>;
export const fresh: Promise<User> = people.fetch('ada', (_, { stale, signal }) => revalidate(stale, signal), {
  ttl: (user: User) => JSON.stringify(user).length,
  forceRefresh: true,
});
export const taken: User | undefined = people.take('ada');
export const deleted: number = people.deletePrefix('a') + people.deleteWhere((key) => key.startsWith('b'));
const numbered = cache(heap, 'numbered', { key: 'u32', value: 'u32', onRefreshError: (_, key) => key.toFixed() });
// @ts-expect-error: only strings have prefixes
numbered.deletePrefix('1');
// Options that name no type of value fit any cache, and `set` too.
export const forSet = (options: FetchOptions): SetOptions => options;
export const withOptions = (options: FetchOptions, plain: SetOptions) =>
  [options, plain].map((each) => people.fetch('ada', () => undefined, each));

// A cache infers its types as a map does.
const pages = cache(heap, 'pages', { key: 'string', value: 'string', max: 10 });
export const page: Promise<string> = pages.fetch('/', async (path) => path.toUpperCase());
export const perhaps: Promise<User | undefined> = cache<string, User>(heap, 'people', {
  key: 'string',
  value: 'json',
}).fetch('ada', () => undefined);
// @ts-expect-error: only numbers can be incremented
pages.increment('/', 1);
export const watched: AsyncIterable<User | undefined> = users.watch('ada');

export const loaded: Promise<number>[] = [load(users, save(users)), loadFile(users, 'users.snapshot')];
// @ts-expect-error: only maps and caches have snapshots
save(cell);
