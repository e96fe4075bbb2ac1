// Sends ever larger requests of random shapes to a server with a small heap, and compares the processor times.

import assert from 'node:assert/strict';
import { CappedServer } from '../support/ovsdb-costs.js';
import { drawShape, SHAPES } from '../support/ovsdb-shapes.js';
import { Sandbox } from '../support/processes.js';

const HEAP_MIB = 96;
/** A shape grows until the server drops its client, or it is this large, or has taken this long. */
const [MOST_BYTES, ENOUGH_MS] = [2 ** 25, 300];
/** Four times the size takes 4 times as long if the cost is linear, and 16 times if it is quadratic. */
const MOST_RATIO = 11;
/** A shorter time counts as this, since one garbage collection can take as long. */
const LEAST_MS = 80;
const [MOST_CLIENTS, CROWD_MS] = [24, 2000];

/** Tries one shape at growing sizes, and then from a crowd. Returns the highest ratio of one time to the one before. */
export async function tryShape(server, name, random) {
  const runs = [];
  for (let bytes = 10_000 + random(30_000); bytes < MOST_BYTES; bytes *= 4) {
    await server.idle();
    const run = await server.try(name, bytes);
    if (!run.answered) break;
    runs.push({ bytes, ...run });
    if (run.cpuMs > ENOUGH_MS) break;
  }
  const ratio = Math.max(0, ...runs.slice(1).map(({ cpuMs }, at) => cpuMs / Math.max(runs[at].cpuMs, LEAST_MS)));
  const times = runs.map(({ bytes, cpuMs }) => `${Math.round(bytes / 1000)} kB in ${cpuMs} ms`).join(', ');
  const waitMs = Math.max(0, ...runs.map((run) => run.waitMs));
  console.log(`  ${name}: ${times || 'dropped'}; ratio ${ratio.toFixed(1)}; the bystander waited ${waitMs} ms`);
  assert(ratio <= MOST_RATIO, `the time for ${name} grows faster than its size`);
  const { bytes = 10_000, cpuMs = 0 } = runs.at(-1 - random(2)) ?? {};
  const affordable = Math.min(MOST_CLIENTS, CROWD_MS / cpuMs);
  // Clients that monitor and also write are each sent the commits of all the others.
  const isMutual = /"monitor.*"transact"/.test(SHAPES[name](100));
  const clients = Math.max(2, Math.floor(isMutual ? Math.sqrt(affordable) : affordable));
  await server.try(name, bytes, { clients, reads: random(3) > 0 });
  return ratio;
}

export async function tryShapes(count, random) {
  const sandbox = new Sandbox();
  try {
    const server = await CappedServer.start(sandbox, HEAP_MIB);
    let ratio = 0;
    for (let round = 0; round < count; round++)
      ratio = Math.max(ratio, await tryShape(server, drawShape(random), random));
    return { highestRatio: Number(ratio.toFixed(1)), peakMib: server.peakMib };
  } finally {
    await sandbox.close();
  }
}
