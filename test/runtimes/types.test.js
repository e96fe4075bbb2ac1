// The declarations, checked in full, as users' compilers see them.

import { copyFileSync, cpSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import unpack, { debian } from '../support/debian.js';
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
      exactOptionalPropertyTypes: true,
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

test('OVN’s northbound schema, printed as TypeScript, gives its tables their types', () => {
  unpack();
  const module = run(process.execPath, [
    'node_modules/.bin/cuckoo-ovsdb',
    `--print-typescript=${debian('share/ovn/ovn-nb.ovsschema')}`,
  ]);
  const use = `
    import { type Database } from 'shared-cuckoo/ovsdb';
    declare const db: Database<typeof schema>;
    ${Array.from(module.matchAll(/^ {4}(\w+): \{/gm), ([, name]) => `db.transaction((tx) => [...tx.table('${name}')].map((row) => tx.table('${name}').insert(row)));`).join('\n')}
    const actions: string[] = db.read((view) => view.table('ACL').find({ direction: 'to-lport' })).map(({ action }) => action);
    // @ts-expect-error
    db.read((view) => view.table('ACL').find({ direction: 'to-port' }));`;
  writeFileSync(join(project, 'northbound.ts'), module + use);
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    noEmit: true,
    module: 'nodenext',
    target: 'es2022',
    types: [],
  };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['northbound.ts'] }));
  expect(use.match(/insert/g).length).toBeGreaterThan(20);
  console.log(
    /Total time.*/.exec(
      run(process.execPath, [resolve('node_modules/typescript/bin/tsc'), '--diagnostics'], project),
    )[0],
  );
});
