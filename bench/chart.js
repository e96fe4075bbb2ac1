// The chart in docs/performance.md: our speed over a private Map's, wins and losses alike, where the headlines do not give it.

import { OURS, speedup } from './measure.js';
import { brief, HEADLINES } from './report.js';

const [WIDTH, LABELS, ROW, TOP] = [760, 290, 20, 52];
/** The axis is logarithmic, so that half as fast is as long a bar as twice as fast. */
const OCTAVES = 5;
const x = (/** @type {number} */ speed) => {
  const octaves = Math.max(-OCTAVES, Math.min(OCTAVES, Math.log2(speed)));
  return Math.round(LABELS + ((octaves + OCTAVES) * (WIDTH - LABELS - 20)) / (2 * OCTAVES));
};

/** @param {import('./measure.js').Result[]} results */
export function drawChart(results) {
  const rows = results.filter(
    ({ work, unit, samples }) =>
      unit === 'ns' && samples.Map && !HEADLINES.includes(work) && !/10M|200-|Zipf|setMany/.test(work),
  );
  const height = TOP + rows.length * ROW + 12;
  const grid = [1 / 16, 1 / 4, 1, 4, 16].map(
    (speed) =>
      `<path d="M${x(speed)} ${TOP - 6}V${height - 8}" stroke="${speed === 1 ? '#333' : '#ddd'}"/>` +
      `<text x="${x(speed)}" y="${TOP - 12}" text-anchor="middle">${speed < 1 ? `1/${1 / speed}` : speed}x</text>`,
  );
  const bars = rows.map(({ work, samples }, index) => {
    const speed = speedup(samples[OURS], samples.Map);
    const [y, wins] = [TOP + index * ROW, speed >= 1];
    return (
      `<text x="${LABELS - 8}" y="${y + 12}" text-anchor="end">${work}</text>` +
      `<rect x="${Math.min(x(1), x(speed))}" y="${y + 1}" width="${Math.abs(x(speed) - x(1))}" height="14" fill="${wins ? '#2a7ab0' : '#d9822b'}"/>` +
      `<text x="${(wins ? x(speed) : x(1)) + 5}" y="${y + 12}">${brief(Number(speed.toPrecision(2)))}x</text>`
    );
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" font-family="sans-serif" font-size="12" fill="#222">`,
    '<title>Speed over a private Map</title><rect width="100%" height="100%" fill="#fff"/>',
    `<text x="${WIDTH / 2}" y="18" text-anchor="middle" font-size="14" font-weight="bold">Speed over a private Map, on one thread</text>`,
    ...grid,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
