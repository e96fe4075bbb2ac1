import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { expect, inject, test } from 'vitest';
import { newSandbox } from '../support/ovsdb.js';
import { folder, run } from './support.js';
import { esbuild, tool } from './tools/index.js';
import { coresIn, webpackBuild } from './webpack.js';

const TWO_WORKERS = `
  const heap = isMainThread ? SharedHeap.create() : SharedHeap.attach(workerData);
  const map = heap.map('m', { key: 'string', value: 'u32' });
  if (isMainThread) {
    for (const _ of [1, 2]) new Worker(process.argv[1], { workerData: heap.handle });
    process.on('exit', () => console.log(map.get('n')));
  } else {
    for (let n = 0; n < 1000; n++) map.add('n', 1);
  }`;
const AS_MODULE = `import { isMainThread, Worker, workerData } from 'node:worker_threads'; import { SharedHeap } from 'shared-cuckoo'; ${TWO_WORKERS}`;
const AS_COMMONJS = `const { isMainThread, Worker, workerData } = require('node:worker_threads'); const { SharedHeap } = require('shared-cuckoo'); ${TWO_WORKERS}`;

function runProgram(name, source, { flags = [], cwd = folder } = {}) {
  writeFileSync(join(cwd, name), source);
  return run(process.execPath, [...flags, name], cwd);
}

test('a two-worker program runs from the tarball, as a module and as CommonJS', () => {
  expect(runProgram('two.mjs', AS_MODULE)).toBe('2000\n');
  expect(runProgram('two.cjs', AS_COMMONJS, { flags: ['--no-experimental-require-module'] })).toBe('2000\n');
});

test('the links of the README and the manual lead to files in the package', () => {
  const root = join(folder, 'node_modules/shared-cuckoo');
  const manual = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'));
  const pages = ['README.md', 'CONTRIBUTING.md', ...manual.map((name) => `docs/${name}`)];
  const targets = pages.flatMap((page) => {
    const links = readFileSync(join(root, page), 'utf8').matchAll(/\]\((?!https?:)([^)#]+)[^)]*\)/g);
    return [...links].map(([, path]) => join(page, '..', path));
  });
  expect(targets).toContain('docs/api.md');
  expect(targets.filter((target) => !existsSync(join(root, target)))).toEqual([]);
});

test('a two-worker program runs from a git URL', () => {
  // A repository of the files as they are now, committed or not.
  const [repository, project] = [join(folder, 'repository'), join(folder, 'from-git')];
  const files = run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], '.')
    .split('\0')
    .filter(Boolean);
  for (const file of files) cpSync(file, join(repository, file));
  run('git', ['init', '--quiet'], repository);
  run('git', ['add', '--all'], repository);
  run(
    'git',
    ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', 'commit', '--quiet', '-m', 'test'],
    repository,
  );
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{}');
  run('npm', ['install', '--prefer-offline', `git+${pathToFileURL(repository)}`], project);
  expect(run(process.execPath, ['-p', "require.resolve('shared-cuckoo')"], project)).toContain('from-git');
  expect(runProgram('two.mjs', AS_MODULE, { cwd: project })).toBe('2000\n');
});

test.each(['esm', 'cjs'])('a two-worker program runs from an esbuild bundle for Node (%s)', async (format) => {
  const options = { bundle: true, platform: 'node', format, write: false };
  const { outputFiles } = await esbuild.build({ ...options, stdin: { contents: AS_MODULE, resolveDir: folder } });
  expect(runProgram(`bundled.${format === 'esm' ? 'mjs' : 'cjs'}`, outputFiles[0].text)).toBe('2000\n');
});

test.each([
  ['this Node', process.execPath],
  ['Node 24', tool('node')],
])('with frozen intrinsics, a module can use the package once it is preloaded, in %s', (_, node) => {
  const preamble = `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`;
  writeFileSync(join(folder, 'frozen.mjs'), `${preamble} console.log(Object.isFrozen(Object)); ${AS_COMMONJS}`);
  const printed = run(node, ['--frozen-intrinsics', '--require', 'shared-cuckoo', 'frozen.mjs']);
  expect(printed).toBe('true\ntrue\ntrue\n2000\n');
});

test('a two-worker program runs from webpack’s production build, which holds the core once', async () => {
  writeFileSync(join(folder, 'for-webpack.mjs'), AS_MODULE);
  const bundle = await webpackBuild({ target: 'node', entry: './for-webpack.mjs' }, 'webpack-node');
  expect(runProgram('webpacked.cjs', bundle)).toBe('2000\n');
  expect(await coresIn(bundle)).toBe(1);
});

test('the other entries run from webpack’s production build', async () => {
  const source = `
    import { SharedHeap } from 'shared-cuckoo';
    import { checkedModule, verify } from 'shared-cuckoo/checked';
    import { serveControl } from 'shared-cuckoo/control';
    import { commands } from 'shared-cuckoo/diagnostics';
    const heap = SharedHeap.create({ module: checkedModule });
    commands(heap).register('leaks', () => String(verify(heap).leakedBytes));
    commands(heap).run('leaks').then((text) => console.log(text.trim(), typeof serveControl));`;
  writeFileSync(join(folder, 'entries.mjs'), source);
  const bundle = await webpackBuild({ target: 'node', entry: './entries.mjs' }, 'webpack-entries');
  expect(runProgram('entries.cjs', bundle)).toBe('0 function\n');
  expect([await coresIn(bundle), await coresIn(bundle, 'checked')]).toEqual([1, 1]);
});

test('two copies of the package in one thread attach to one heap', () => {
  cpSync(join(folder, 'node_modules/shared-cuckoo'), join(folder, 'node_modules/second-copy'), { recursive: true });
  const source = `
    import * as first from 'shared-cuckoo';
    import * as second from 'second-copy';
    const heaps = [first.SharedHeap.create()];
    heaps.push(second.SharedHeap.attach(heaps[0].handle));
    const maps = heaps.map((heap) => heap.map('m', { key: 'string', value: 'json' }));
    maps[0].set('outer', { toJSON: () => maps[1].set('inner', 1).size });
    console.log(first.SharedHeap === second.SharedHeap, maps[1].get('outer'), maps[0].get('inner'), heaps[0].stats().threads);`;
  expect(runProgram('copies.mjs', source)).toBe('false 1 1 2\n');
});

test('structured values pass between the module and CommonJS, in any pairing with the main entry', () => {
  const source = `
    import { createRequire } from 'node:module';
    import { SharedHeap } from 'shared-cuckoo';
    import { structured } from 'shared-cuckoo/structured';
    const require = createRequire(import.meta.url);
    const required = require('shared-cuckoo/structured');
    for (const heap of [SharedHeap.create(), require('shared-cuckoo').SharedHeap.create()]) {
      const [a, b] = [structured, required.structured].map((value) => heap.map('m', { key: 'u32', value }));
      a.set(1, { at: new Date(7) });
      console.log(b.compareAndSet(1, b.get(1), { big: 8n }), a.get(1).big);
    }
    console.log(structured === required.structured, Object.keys(required).join());`;
  const printed = runProgram('structured.mjs', source, { flags: ['--no-experimental-require-module'] });
  expect(printed).toBe('true 8n\ntrue 8n\nfalse structured\n');
});

test('a bundle of the structured entry has msgpackr’s licence, and neither the core nor generated code', async () => {
  const stdin = { contents: "export * from 'shared-cuckoo/structured'", resolveDir: folder };
  const options = { stdin, bundle: true, minify: true, format: 'esm', write: false, metafile: true };
  const { outputFiles, metafile } = await esbuild.build(options);
  console.log(`structured entry: ${gzipSync(outputFiles[0].contents).length} bytes`);
  expect(outputFiles[0].text).toMatch(/msgpackr.*Copyright.*Permission is hereby granted/s);
  expect(outputFiles[0].text).not.toMatch(/\b(Function|eval) ?\(/);
  expect(Object.keys(metafile.inputs).filter((file) => /bindings\/(core|heap|map)\//.test(file))).toEqual([]);
});

test('the core’s file is exported for other hosts', () => {
  const source = `
    import { readFileSync } from 'node:fs';
    import { SharedHeap } from 'shared-cuckoo';
    const module = new WebAssembly.Module(readFileSync(new URL(import.meta.resolve('shared-cuckoo/core.wasm'))));
    console.log(SharedHeap.create({ module }).atomic('a', 'u8', 5).load());`;
  expect(runProgram('file.mjs', source)).toBe('5\n');
});

test('publint and attw find nothing', () => {
  expect(run(tool('publint'), ['run', '--strict', inject('tarball')])).not.toMatch(/Errors|Warnings/);
  expect(run(tool('attw'), [inject('tarball'), '--no-definitely-typed'], '.')).toContain('No problems found');
});

test('only optional dependencies have install scripts, and all of these tests do without them', () => {
  const { packages } = JSON.parse(readFileSync(join(folder, 'package-lock.json'), 'utf8'));
  expect(Object.values(packages).filter(({ hasInstallScript, optional }) => hasInstallScript && !optional)).toEqual([]);
});

const DATABASE = `
  async function main() {
    const heap = SharedHeap.create();
    const schema = { name: 'D', tables: { T: { columns: { c: { type: 'string' } } } } };
    const database = await openDatabase(heap, { file: process.argv[1] + '.db', schema });
    const insert = { op: 'insert', table: 'T', row: { c: 'x'.repeat(1000) } };
    await database.transact([{ op: 'delete', table: 'T', where: [] }, ...Array(2000).fill(insert)]);
    await database.compact();
    await openDatabase(SharedHeap.create(), { file: process.argv[1] + '.db' }).catch(({ message }) => console.log(/in use/.test(message)));
    await database.close();
  }
  console.error = (_, line) => console.log(line.split('|').at(-1));
  main();`;
const DATABASE_MODULE = `import { SharedHeap } from 'shared-cuckoo'; import { openDatabase } from 'shared-cuckoo/ovsdb'; ${DATABASE}`;

test('a database locks its file and compacts it on a worker, as a module and as CommonJS', () => {
  const imports =
    "const { SharedHeap } = require('shared-cuckoo'); const { openDatabase } = require('shared-cuckoo/ovsdb');";
  expect(runProgram('database.mjs', DATABASE_MODULE)).toBe('true\n');
  expect(runProgram('database.cjs', imports + DATABASE, { flags: ['--no-experimental-require-module'] })).toBe(
    'true\n',
  );
});

const NO_WORKER = 'long reads may run on the committing thread.*leave it out of the bundle.*\n';

test.each(['esm', 'cjs'])(
  'an esbuild bundle (%s) starts no file of the application’s, says what it lacks, and works',
  async (format) => {
    const stdin = { contents: DATABASE_MODULE, resolveDir: folder };
    const { outputFiles } = await esbuild.build({
      bundle: true,
      platform: 'node',
      format,
      write: false,
      stdin,
      logLevel: 'error',
    });
    const cwd = newSandbox().folder;
    writeFileSync(join(cwd, 'worker.js'), "require('node:fs').writeSync(1, 'the wrong worker');");
    expect(runProgram(format === 'esm' ? 'alone.mjs' : 'alone.cjs', outputFiles[0].text, { cwd })).toMatch(
      new RegExp(`^nothing keeps ovsdb-tool .* koffi did not load.*\n${NO_WORKER}true\n$`),
    );
  },
);

test('a database works in webpack’s bundle, and lacks nothing if the package is left out', async () => {
  writeFileSync(join(folder, 'database-entry.mjs'), DATABASE_MODULE);
  const config = { target: 'node', entry: './database-entry.mjs' };
  const whole = await webpackBuild({ ...config, output: { asyncChunks: false } }, 'webpack-database');
  expect(runProgram('whole.cjs', whole)).toMatch(new RegExp(`^(${NO_WORKER})?true\n$`));
  const external = await webpackBuild(
    { ...config, externals: [/^shared-cuckoo/], externalsType: 'commonjs' },
    'webpack-external',
  );
  expect(runProgram('external.cjs', external)).toBe('true\n');
});

test('the main entry is within 56 KB minified and gzipped, with nothing that it does not need', async () => {
  const stdin = { contents: "export * from 'shared-cuckoo'", resolveDir: folder };
  const { outputFiles, metafile } = await esbuild.build({
    stdin,
    bundle: true,
    minify: true,
    format: 'esm',
    write: false,
    metafile: true,
  });
  const bytes = gzipSync(outputFiles[0].contents).length;
  console.log(`main entry: ${bytes} bytes`);
  expect(bytes).toBeLessThanOrEqual(56_000);
  expect(
    Object.keys(metafile.inputs).filter((file) =>
      /diagnostics|control|checked|structured|cache|snapshot|sift|trim|ovsdb|optional|processes/.test(file),
    ),
  ).toEqual([]);
});

test('a plain install has at most 6 packages and 14 MB', () => {
  const { packages: locked } = JSON.parse(readFileSync(join(folder, 'package-lock.json'), 'utf8'));
  // The lock file also lists koffi's builds for other platforms.
  const packages = Object.keys(locked).filter((path) => path && existsSync(join(folder, path)));
  const kilobytes = Number.parseInt(
    run('du', ['-ck', '--apparent-size', ...packages])
      .trim()
      .split('\n')
      .at(-1),
    10,
  );
  console.log(`The install has ${packages.length} packages and ${kilobytes} KiB.`);
  expect(packages.length).toBeLessThanOrEqual(6);
  expect(kilobytes * 1024).toBeLessThanOrEqual(14e6);
});
