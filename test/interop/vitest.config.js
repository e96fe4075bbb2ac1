// Tests against Debian's openvswitch-common and prometheus, which must be installed.

import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    globalSetup: ['test/support/debian.js', 'test/support/choose-seed.js'],
    include: ['test/interop/*.test.js'],
    // Most of the time goes in waiting for timers, so two files at once pay even on two cores.
    maxWorkers: 2,
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 120_000,
  },
});
