// The other runtimes and the packaging tools, which have a lock file of their own.

import { fileURLToPath } from 'node:url';

export { default as keyvTestSuite, keyvIteratorTests } from '@keyv/test-suite';
export * as esbuild from 'esbuild';
export { Keyv as Keyv5 } from 'keyv';
export { Keyv as Keyv6 } from 'keyv6';
export { default as puppeteer } from 'puppeteer-core';
export * as vite from 'vite';
export { default as webpack } from 'webpack';

/** The path of one of their files. */
export const inTools = (path) => fileURLToPath(new URL(`./node_modules/${path}`, import.meta.url));

/** The path of one of their commands. Both Buns are called `bun`, so the link of that name could be either. */
export const tool = (name) => inTools(name.startsWith('bun') ? `${name}/bin/bun.exe` : `.bin/${name}`);
