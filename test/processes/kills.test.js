// A few of each kind of kill. `npm run stress` makes thousands.

import { describe, expect, test } from 'vitest';
import { killCacheUsers } from '../support/cache-kills.js';
import { BUILDS } from '../support/heaps.js';
import { killWorkers } from '../support/kills.js';
import { processPlace } from '../support/other-processes.js';
import { killProcesses } from '../support/process-kills.js';
import { seed } from '../support/random.js';

describe.each(BUILDS)('%s build', (build) => {
  test('a writer that is killed loses nothing that had returned, and holds up no other', async () => {
    const { leakedBytes } = await killWorkers({ build, kills: 10, seed, makePlace: processPlace });
    expect(leakedBytes).toBeLessThanOrEqual(10 * 28 * 1024);
  });

  test('a cache keeps its values, counts and budget while its users are killed', async () => {
    expect((await killCacheUsers({ build, kills: 10, seed, makePlace: processPlace })).loads).toBeGreaterThan(0);
  });

  test('a kept heap stays whole, at whatever moment its processes are killed, one by one or all at once', async () => {
    expect((await killProcesses({ build, kills: 30, seed })).checks).toBeGreaterThan(0);
  });
});
