// Shows that the tests can fail: breaks the core or the database in one way at a time, in a copy of the project, and
// demands that the named test catches it. Run `npm run build` first. An argument picks the mutants whose
// fault contains it.

import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import ts from 'typescript';
import { MUTANTS } from './mutants.js';
import { OVSDB_MUTANTS } from './ovsdb.js';

const COPIED = ['assembly', 'dist', 'scripts', 'test', 'asconfig.json', 'package.json', 'vitest.config.js'];

const node = (cwd, ...args) =>
  new Promise((done) => {
    execFile(process.execPath, args, { cwd, timeout: 300_000 }, (error, _, stderr) => done({ error, stderr }));
  });

/** The first failure's message, or nothing if the tests pass. */
async function failureOf(copy, { tests, name }) {
  const report = join(copy, 'report.json');
  rmSync(report, { force: true });
  const flags = ['--bail=1', '--typecheck.enabled=false', '--reporter=json', `--outputFile=${report}`];
  await node(copy, 'node_modules/vitest/vitest.mjs', 'run', tests, '-t', name, ...flags);
  const results = JSON.parse(readFileSync(report, 'utf8')).testResults.flatMap((file) => file.assertionResults);
  return results.find(({ status }) => status === 'failed')?.failureMessages[0].split('\n')[0];
}

function mutated(path, edits) {
  return edits.reduce(
    (text, [from, to]) => {
      if (!text.includes(from)) throw new Error(`${path} no longer has: ${from}`);
      return text.replace(from, to);
    },
    readFileSync(path, 'utf8'),
  );
}

/** Builds the copy's checked core with the fault. Returns the files of the copy that this has changed. */
async function breakCore(copy, { fault, file, edits }) {
  const path = join('assembly', file);
  writeFileSync(join(copy, path), mutated(path, edits));
  const build = await node(copy, 'scripts/build.js', 'checked');
  if (build.error) throw new Error(`"${fault}" does not build:\n${build.stderr}`);
  return [path, 'dist'];
}

/** As `breakCore`, for one module of the database. Its types are not checked. */
function breakDatabase(copy, { file, edits }) {
  const built = join('dist/ovsdb', file.replace(/ts$/, 'js'));
  const compilerOptions = { target: 'es2022', module: 'es2022', useDefineForClassFields: false };
  writeFileSync(
    join(copy, built),
    ts.transpileModule(mutated(join('ovsdb', file), edits), { compilerOptions }).outputText,
  );
  return [built];
}

async function isCaught(copy, mutant) {
  const changed = await (OVSDB_MUTANTS.includes(mutant) ? breakDatabase : breakCore)(copy, mutant);
  const failure = await failureOf(copy, mutant);
  console.log(failure ? `caught: ${mutant.fault}\n          ${failure.slice(0, 110)}` : `SURVIVED: ${mutant.fault}`);
  for (const path of changed) cpSync(path, join(copy, path), { recursive: true });
  return failure !== undefined;
}

const waiting = [...OVSDB_MUTANTS, ...MUTANTS].filter(({ fault }) => fault.includes(process.argv[2] ?? ''));
const count = waiting.length;
let caught = 0;

/** Takes mutants off the list, in a copy of its own, until none is left. */
async function work() {
  const copy = mkdtempSync(join(tmpdir(), 'shared-cuckoo-mutant-'));
  try {
    const filter = (path) => basename(path) !== 'node_modules';
    for (const path of COPIED) cpSync(path, join(copy, path), { recursive: true, filter });
    symlinkSync(resolve('node_modules'), join(copy, 'node_modules'), 'junction');
    for (let mutant = waiting.shift(); mutant; mutant = waiting.shift()) if (await isCaught(copy, mutant)) caught++;
  } catch (error) {
    console.error(error);
  } finally {
    rmSync(copy, { recursive: true, force: true });
  }
}

process.env.SEED ||= '1';
console.log(`SEED=${process.env.SEED}`);
await Promise.all(Array.from({ length: Math.min(availableParallelism(), 4) }, work));
console.log(`mutants: ${caught} passed, ${count - caught} failed`);
process.exitCode = count > 0 && caught === count ? 0 : 1;
