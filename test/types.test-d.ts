import { type Codec, type HeapError, SharedHeap, type SharedMap } from 'shared-cuckoo';
import { serveControl } from 'shared-cuckoo/control';
import { commands, stopwatch } from 'shared-cuckoo/diagnostics';
import { expectTypeOf, test } from 'vitest';

const heap = SharedHeap.create();

interface User {
  name: string;
}

test('key and value types are inferred from their names', () => {
  expectTypeOf(heap.map('m', { key: 'string', value: 'f64' })).toEqualTypeOf<SharedMap<string, number>>();
  expectTypeOf(heap.map('m', { key: 'u64', value: 'bytes' })).toEqualTypeOf<
    SharedMap<bigint, Uint8Array<ArrayBuffer>>
  >();
  expectTypeOf(heap.map('m', { key: 'i32', value: 'json' })).toEqualTypeOf<SharedMap<number, unknown>>();
  expectTypeOf(heap.map('m', { key: 'bytes', value: {} as Codec<User> })).toEqualTypeOf<SharedMap<Uint8Array, User>>();
});

test('the caller can name the type of JSON values', () => {
  const users = heap.map<string, User>('users', { key: 'string', value: 'json' });
  expectTypeOf(users.get('a')).toEqualTypeOf<User | undefined>();
  expectTypeOf([...users]).toEqualTypeOf<[string, User][]>();
  // @ts-expect-error: the key type does not match
  heap.map<string, User>('users', { key: 'u32', value: 'json' });
  // @ts-expect-error: users cannot be added up
  users.add('a', 1);
});

test('methods follow the types', () => {
  const map = heap.map('m', { key: 'u32', value: 'i64' });
  expectTypeOf(map.add(1, 1n)).toEqualTypeOf<bigint>();
  expectTypeOf(map.update(1, (value = 0n) => value + 1n)).toEqualTypeOf<bigint>();
  expectTypeOf(map.getMany([1])).toEqualTypeOf<(bigint | undefined)[]>();
  expectTypeOf(map.getMany(new Uint32Array(1), new BigInt64Array(1))).toEqualTypeOf<BigInt64Array<ArrayBuffer>>();
  // @ts-expect-error: the key is a number
  map.get('1');
  // @ts-expect-error: the value is a bigint
  map.set(1, 1);
  // @ts-expect-error: the output cannot hold bigints
  map.getMany([1], new Uint32Array(1));
  // @ts-expect-error: JSON is no key type
  heap.map('m', { key: 'json', value: 'u32' });
});

test('error codes are a closed set', () => {
  expectTypeOf<'ERR_HEAP_FULL'>().toExtend<HeapError['code']>();
  expectTypeOf<'ERR_OTHER'>().not.toExtend<HeapError['code']>();
});

test('a RefMap takes its types from its names, its init, or the caller', () => {
  const bytes = heap.refMap('r', {
    key: 'string',
    value: 'bytes',
    init: (key, size: number) => new Uint8Array(size + key.length),
  });
  expectTypeOf(bytes.ref('a', 1).atomic('u64', 0).add(1n)).toEqualTypeOf<bigint>();
  const inferred = heap.refMap('r', {
    key: 'u32',
    value: 'json',
    init: async (id): Promise<User> => ({ name: id.toFixed() }),
  });
  expectTypeOf(inferred.ref(1).value).toEqualTypeOf<User>();
  const named = heap.refMap<string, User>('r', { key: 'string', value: 'json', init: (name) => ({ name }) });
  expectTypeOf(named.tryRef('a')?.value).toEqualTypeOf<User | undefined>();
  // @ts-expect-error: only bytes have a view
  named.ref('a').view();
  // @ts-expect-error: the argument is a number
  bytes.ref('a', 'b');
});

test('an atomic has the operations that its type allows', () => {
  expectTypeOf(heap.atomic('a', 'u8').add(1)).toEqualTypeOf<number>();
  expectTypeOf(heap.atomic('a', 'bool').xor(true)).toEqualTypeOf<boolean>();
  expectTypeOf(heap.atomic('a', 'i64').wait(1n)).toEqualTypeOf<'ok' | 'not-equal' | 'timed-out'>();
  expectTypeOf(heap.cell<User>('c', { value: 'json' }).get()).toEqualTypeOf<User | undefined>();
  // @ts-expect-error: no arithmetic on booleans
  heap.atomic('a', 'bool').inc();
  // @ts-expect-error: no logic on floats
  heap.atomic('a', 'f64').or(1);
  // @ts-expect-error: no waiting on bytes
  heap.atomic('a', 'u8').notify();
  // @ts-expect-error: C11 has no releasing load
  heap.atomic('a', 'u8').load('release');
});

test('the diagnostics and the control server are typed', async () => {
  expectTypeOf(stopwatch(heap, 'w').time(async () => 1)).toEqualTypeOf<Promise<number>>();
  commands(heap).register('a', async () => {});
  commands(heap).register('b', { minArgs: 1 }, ([name]) => ({ text: name, json: [name] }));
  expectTypeOf(await commands(heap).run('a')).toEqualTypeOf<string>();
  await using server = await serveControl(heap);
  expectTypeOf(server.path).toEqualTypeOf<string>();
  // @ts-expect-error: no such unit
  stopwatch(heap, 'w', { unit: 'min' });
  // @ts-expect-error: a number is no reply
  commands(heap).register('c', () => 1);
});

test('a promise is never a value, even where the type is unknown', () => {
  const map = heap.map('m', { key: 'string', value: 'json' });
  const cell = heap.cell('c', { value: 'json' });
  const promise = Promise.resolve(1);
  // @ts-expect-error
  map.set('k', promise);
  // @ts-expect-error
  map.setIfAbsent('k', promise);
  // @ts-expect-error
  map.getOrInsert('k', promise);
  // @ts-expect-error
  map.getOrInsertComputed('k', async () => 1);
  // @ts-expect-error
  map.compareAndSet('k', 1, promise);
  // @ts-expect-error
  map.update('k', async (value) => value);
  // @ts-expect-error
  map.setMany(['k'], [promise]);
  // @ts-expect-error
  cell.set(promise);
  // @ts-expect-error
  cell.update(async () => 1);
  expectTypeOf(map.set('k', promise as unknown).update('k', () => 1 as number)).toEqualTypeOf<number>();
  const generic = <V>(any: SharedMap<string, V>, value: V): V =>
    any.set('k', value).update('k', () => any.getOrInsert('k', value));
  expectTypeOf(heap.map('n', { key: 'string', value: 'u32' })).toExtend<SharedMap<string, unknown>>();
  expectTypeOf(generic(map, 1)).toEqualTypeOf<unknown>();
  expectTypeOf(heap.mutex('m').withLockAsync(async () => 1)).toEqualTypeOf<Promise<number>>();
});
