// Every JavaScript block in the README and the docs runs, and prints what its comments say.

import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';

const pages = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(page, 'utf8');
const slug = (heading) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

function expectToPrintItsComments(code, file, cwd) {
  const options = { cwd, encoding: 'utf8', env: { NO_COLOR: '1' } };
  const { status, stdout, stderr } = spawnSync(process.execPath, [file], options);
  expect([status, stderr]).toEqual([0, '']);
  const printed = stdout.split('\n').slice(0, -1);
  const comments = [...code.matchAll(/; \/\/ (.*)$/gm)].map(([, comment]) => comment);
  const promised = [...code.matchAll(/console\.log.*; \/\/ (.*)$/gm)].map(([, comment]) => comment);
  expect(comments).toEqual(expect.arrayContaining(printed));
  expect(printed).toEqual(expect.arrayContaining(promised));
}

describe.each(pages)('%s', (page) => {
  for (const [index, [, code]] of [...read(page).matchAll(/^```js\n(.*?)^```$/gms)].entries()) {
    test(`example ${index + 1} runs`, () => {
      // Inside the package, so that it can import the package by name.
      const file = `build/docs/${page.replace(/\W/g, '-')}-${index}.js`;
      mkdirSync('build/docs', { recursive: true });
      writeFileSync(file, code);
      expectToPrintItsComments(code, file);
    });
  }

  test('links lead somewhere', () => {
    const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].filter(([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return (
        !existsSync(target) ||
        (anchor && ![...read(target).matchAll(/^#+ (.*)$/gm)].some(([, heading]) => slug(heading) === anchor))
      );
    });
    expect(broken.map(([link]) => link)).toEqual([]);
  });
});

test('the examples of the database’s guide, joined, pass the strictest tsc and run', () => {
  const folder = 'build/docs/guide';
  const code = Array.from(read('docs/ovsdb.md').matchAll(/^```ts\n(.*?)^```$/gms), ([, block]) => block).join('');
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    noUncheckedIndexedAccess: true,
    module: 'nodenext',
    target: 'es2022',
    types: [],
    rootDir: '.',
  };
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/guide.ts`, code);
  writeFileSync(`${folder}/tsconfig.json`, JSON.stringify({ compilerOptions }));
  const { status, stdout } = spawnSync(
    process.execPath,
    ['node_modules/typescript/bin/tsc', '-p', folder, '--listFiles'],
    { encoding: 'utf8' },
  );
  expect(status, stdout).toBe(0);
  expect(
    stdout.match(/(?<=\/dist\/ovsdb\/)(engine|rows|transactions|monitors|standalone|embedded\/rpc)\/.*/g),
  ).toBeNull();
  expectToPrintItsComments(code, 'guide.js', folder);
});
