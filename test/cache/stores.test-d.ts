import { createCache } from 'cache-manager';
import { rateLimit, type Store } from 'express-rate-limit';
import { Keyv } from 'keyv';
import { SharedHeap } from 'shared-cuckoo';
import { cache, keyvStore, rateLimitStore } from 'shared-cuckoo/cache';
import { expectTypeOf, test } from 'vitest';

const heap = SharedHeap.create();
const strings = cache(heap, 'strings', { key: 'string', value: 'string', max: 1 });
const counts = cache(heap, 'counts', { key: 'string', value: 'u32', max: 1 });

test('Keyv and cache-manager accept the store', () => {
  expectTypeOf(new Keyv<number>(keyvStore(strings), { namespace: 'a' })).toEqualTypeOf<Keyv<number>>();
  createCache({ stores: [new Keyv({ store: keyvStore(strings) })] });
  // @ts-expect-error
  keyvStore(counts);
});

test('express-rate-limit accepts the store', () => {
  expectTypeOf(rateLimitStore(counts)).toExtend<Store>();
  rateLimit({ store: rateLimitStore(counts, { prefix: 'login' }) });
  // @ts-expect-error
  rateLimitStore(strings);
});
