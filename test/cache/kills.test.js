import { expect, test } from 'vitest';
import { killCacheUsers } from '../support/cache-kills.js';
import { BUILDS } from '../support/heaps.js';
import { seed } from '../support/random.js';

test.each(BUILDS)(
  'a cache keeps its values, counts and budget while its users are killed (%s build)',
  async (build) => {
    expect((await killCacheUsers({ build, kills: 15, seed })).expirations).toBeGreaterThan(0);
  },
);
