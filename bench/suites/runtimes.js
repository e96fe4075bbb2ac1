// The headline rows in other runtimes, which come from the runtime tests' tools.

import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { OURS, speedup } from '../measure.js';
import { brief, table } from '../report.js';

const path = (/** @type {string} */ relative) => fileURLToPath(new URL(relative, import.meta.url));

/** @param {number} rounds */
async function inChromium(rounds) {
  const { esbuild, puppeteer } = await import('../../test/runtimes/tools/index.js');
  const { BROWSERS } = await import('../../test/runtimes/browsers.js');
  const options = { entryPoints: [path('../portable/rows.js')], bundle: true, globalName: 'rows', write: false };
  const [{ text }] = (await esbuild.build(options)).outputFiles;
  const browser = await puppeteer.launch({ ...BROWSERS.Chromium(), headless: true, protocolTimeout: 600_000 });
  try {
    const page = await browser.newPage();
    await page.addScriptTag({ content: text });
    const [version] = /\d+/.exec(await browser.version());
    return [`Chromium ${version}`, await page.evaluate(`rows.measureRows(${rounds})`)];
  } finally {
    await browser.close();
  }
}

/** A table of our speed over a Map's. @param {number} rounds */
export async function runtimes(rounds) {
  execFileSync(process.execPath, [path('../../scripts/install.js'), path('../../test/runtimes/tools')], {
    stdio: 'inherit',
  });
  const { tool } = await import('../../test/runtimes/tools/index.js');
  const run = (command, ...args) => execFileSync(command, args, { encoding: 'utf8' }).trim();
  const inServer = (name, command) => [
    `${name} ${run(command, '--version').replace('v', '')}`,
    JSON.parse(run(command, path('../portable/print.js'), String(rounds))),
  ];
  const columns = [inServer('Node', tool('node')), inServer('Bun', tool('bun')), await inChromium(rounds)];
  const cell = ({ samples }) => `${brief(speedup(samples[OURS], samples.Map))}x`;
  const rows = columns[0][1].map(({ work }, row) => [work, ...columns.map(([, results]) => cell(results[row]))]);
  return table([['speed over a Map', ...columns.map(([name]) => name)], ...rows]);
}
