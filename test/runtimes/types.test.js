// The declarations, checked in full, as users' compilers see them.

import { copyFileSync, cpSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { folder, run } from './support.js';
import { inTools } from './tools/index.js';

const project = join(folder, 'typed');

beforeAll(() => {
  cpSync('test/runtimes/typed', project, { recursive: true });
  copyFileSync(join(project, 'anywhere.ts'), join(project, 'required.cts'));
});

describe.each([
  ['5.6', inTools('typescript56/bin/tsc')],
  ['5.9', inTools('typescript59/bin/tsc')],
  ['of this project', resolve('node_modules/typescript/bin/tsc')],
])('TypeScript %s', (_, tsc) => {
  test.each([
    ['neither the dom lib nor @types/node', [], []],
    ['the dom lib', ['dom'], []],
    ['@types/node', [], ['node']],
    ['the dom lib and @types/node', ['dom'], ['node']],
  ])('compiles every entry with %s', (_, libs, types) => {
    const compilerOptions = {
      strict: true,
      noEmit: true,
      skipLibCheck: false,
      skipDefaultLibCheck: true,
      target: 'es2022',
      module: 'nodenext',
      lib: ['es2022', ...libs],
      types,
      typeRoots: [resolve('node_modules/@types')],
    };
    const files = ['anywhere.ts', 'required.cts', ...[...libs, ...types].map((name) => `${name}.ts`)];
    writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
    expect(run(process.execPath, [tsc], project)).toBe('');
  });
});
