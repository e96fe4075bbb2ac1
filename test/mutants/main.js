// Shows that the tests can fail: breaks the core in one way at a time, in a copy of the project, and
// demands that the named test catches it. Run `npm run build` first.

import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { MUTANTS } from './mutants.js';

const copy = mkdtempSync(join(tmpdir(), 'shared-cuckoo-mutant-'));
const node = (...args) => spawnSync(process.execPath, args, { cwd: copy, encoding: 'utf8', timeout: 300_000 });

/** The first failure's message, or nothing if the tests pass. */
function failureOf({ tests, name }) {
  const report = join(copy, 'report.json');
  rmSync(report, { force: true });
  const flags = ['--bail=1', '--typecheck.enabled=false', '--reporter=json', `--outputFile=${report}`];
  node('node_modules/vitest/vitest.mjs', 'run', tests, '-t', name, ...flags);
  const results = JSON.parse(readFileSync(report, 'utf8')).testResults.flatMap((file) => file.assertionResults);
  return results.find(({ status }) => status === 'failed')?.failureMessages[0].split('\n')[0];
}

let survivors = 0;
try {
  for (const path of ['assembly', 'dist', 'scripts', 'test', 'asconfig.json', 'package.json', 'vitest.config.js']) {
    cpSync(path, join(copy, path), { recursive: true });
  }
  symlinkSync(resolve('node_modules'), join(copy, 'node_modules'), 'junction');
  process.env.SEED ||= '1';
  console.log(`SEED=${process.env.SEED}`);
  for (const mutant of MUTANTS) {
    const file = join(copy, 'assembly', mutant.file);
    const source = readFileSync(file, 'utf8');
    const broken = mutant.edits.reduce((text, [from, to]) => {
      if (!text.includes(from)) throw new Error(`${mutant.file} no longer has: ${from}`);
      return text.replace(from, to);
    }, source);
    writeFileSync(file, broken);
    const build = node('scripts/build.js', 'checked');
    if (build.status !== 0) throw new Error(`"${mutant.fault}" does not build:\n${build.stderr}`);
    const failure = failureOf(mutant);
    console.log(failure ? `caught: ${mutant.fault}\n          ${failure.slice(0, 110)}` : `SURVIVED: ${mutant.fault}`);
    if (!failure) survivors++;
    writeFileSync(file, source);
  }
} finally {
  rmSync(copy, { recursive: true, force: true });
}
console.log(`mutants: ${MUTANTS.length - survivors} passed, ${survivors} failed`);
process.exitCode = survivors > 0 ? 1 : 0;
