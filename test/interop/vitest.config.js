// Tests against Debian's openvswitch-common and prometheus, which must be installed.

import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    globalSetup: ['test/support/debian.js', 'test/support/choose-seed.js'],
    include: ['test/interop/*.test.js'],
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 120_000,
  },
});
