import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/runtimes/*.test.js'],
    globalSetup: 'test/runtimes/install-tarball.js',
    server: { deps: { external: [/\/dist\//] } },
    reporters: 'verbose',
    fileParallelism: false,
    testTimeout: 240_000,
    hookTimeout: 240_000,
  },
});
