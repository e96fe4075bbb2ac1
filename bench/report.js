// Results as Markdown, which reads well enough in a terminal too.

import { median, speedup, spread } from './measure.js';

/** Three significant digits. @param {number} number */
export const brief = (number) => Number(number.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 3 });

/** @param {number[]} samples */
const summary = (samples) =>
  brief(median(samples)) + (samples.length > 1 ? ` ±${Math.round(100 * spread(samples))}%` : '');

/** @param {import('./measure.js').Result} result */
export function resultLine({ work, unit, samples }) {
  const [[, ours], ...peers] = Object.entries(samples);
  const against = peers.map(([name, theirs]) => `; ${name} ${summary(theirs)} (${brief(speedup(ours, theirs))}x)`);
  return `${work}: ${summary(ours)} ${unit}${against.join('')}`;
}

/** @param {string[][]} rows */
export const table = ([head, ...rows]) =>
  [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

/** One row for each result, and a column for each peer. @param {import('./measure.js').Result[]} results */
export function resultTable(results) {
  const peers = [...new Set(results.flatMap(({ samples }) => Object.keys(samples).slice(1)))];
  const rows = results.map(({ work, unit, samples }) => {
    const [ours] = Object.values(samples);
    const cell = (/** @type {string} */ peer) =>
      samples[peer] ? `${summary(samples[peer])} (${brief(speedup(ours, samples[peer]))}x)` : '';
    return [work, `${summary(ours)}${unit === 'ns' ? '' : ` ${unit}`}`, ...peers.map(cell)];
  });
  return table([['work', 'measured', ...peers], ...rows]);
}

/** What a user decides by. The manual shows these first, and not again. */
export const HEADLINES = [
  'u32 1M: get, hits',
  'u32 1M, keys up to 2^32: get, hits',
  'u32 1M: inserts from empty',
  'u32 1M: overwrite',
  'u32 1M: add',
  'u32 1M: delete, to empty',
  'u32 1M: forEach',
  '16-character 1M: get, new strings',
  '16-character 1M: getMany, new strings',
  '16-character 10k: get, same strings',
  'objects 10k: get, frozen',
  'objects 10k: get, structured',
  '2 threads: reads',
  '2 threads: 10% writes',
];

/** The least and the greatest, to two significant digits. @param {number[]} numbers */
function range(numbers) {
  const [least, most] = [Math.min, Math.max].map((pick) => brief(Number(pick(...numbers).toPrecision(2))));
  return least === most ? least : `${least}–${most}`;
}

/** Each figure as its range over the runs. @param {import('./measure.js').Result[][]} runs */
export function headlineTable(runs) {
  const rows = HEADLINES.flatMap((work) => {
    const measured = runs.flatMap((run) => run.filter((result) => result.work === work).map(({ samples }) => samples));
    if (measured.length === 0) return [];
    const [ours, ...peers] = Object.keys(measured[0]);
    const speed = (/** @type {string} */ peer) => `${range(measured.map((run) => speedup(run[ours], run[peer])))}x`;
    const others = peers.filter((peer) => peer !== 'Map').map((peer) => `${peer}: ${speed(peer)}`);
    const time = range(measured.map((run) => median(run[ours])));
    return [[work, time, peers.includes('Map') ? `**${speed('Map')}**` : '', others.join('; ')]];
  });
  return table([['work', 'ns', 'speed over a `Map`', 'over others'], ...rows]);
}

/** @param {import('./targets.js').Verdict[]} verdicts */
export function verdictTable(verdicts) {
  const rows = verdicts.map(({ what, measured, target, atMost, met }) => [
    what,
    brief(measured),
    `${atMost ? '≤' : '≥'} ${brief(target)}`,
    met ? 'met' : '**missed**',
  ]);
  return table([['figure', 'measured', 'target', ''], ...rows]);
}
