import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    exclude: ['test/runtimes/**', 'test/interop/**'],
    typecheck: { enabled: true, include: ['test/**/*.test-d.ts'], tsconfig: 'test/tsconfig.json' },
    // The tests run the built package, untransformed, as the workers that they start do.
    server: { deps: { external: [/\/dist\//] } },
    globalSetup: 'test/support/choose-seed.js',
    execArgv: ['--expose-gc'],
    // By default a 2-core machine gets one.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    testTimeout: 180_000,
  },
});
