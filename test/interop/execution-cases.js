// Runs Open vSwitch's execution tests, as a JSON file of { title, schema, transactions, replies }, against a server.
// They are not part of this project: node test/interop/execution-cases.js FILE

import { deepStrictEqual } from 'node:assert';
import { readFileSync } from 'node:fs';
import { SharedHeap } from 'shared-cuckoo';
import { openDatabase, serveOvsdb } from 'shared-cuckoo/ovsdb';
import { formatJson, parseJson } from '../../dist/ovsdb/values/json.js';
import { Client } from '../support/ovsdb-client.js';

const byText = (a, b) => (formatJson(a) < formatJson(b) ? -1 : 1);

function sortSets(json) {
  if (Array.isArray(json)) return json[0] === 'set' ? ['set', json[1].toSorted(byText)] : json.map(sortSets);
  if (typeof json !== 'object' || json === null) return json;
  return Object.fromEntries(Object.entries(json).map(([name, value]) => [name, sortSets(value)]));
}

async function run({ schema, transactions, replies, readOnly, unstableReplies = [] }) {
  const heap = SharedHeap.create();
  const database = await openDatabase(heap, { schema });
  const server = await serveOvsdb(heap, { databases: [database], remotes: ['ptcp:0:127.0.0.1'], readOnly });
  const client = await Client.connect(server.addresses[0]);
  const numbers = new Map();
  const number = (uuid) => `<${numbers.get(uuid) ?? numbers.set(uuid, numbers.size).get(uuid)}>`;
  try {
    for (const [index, text] of transactions.entries()) {
      const reply = formatJson(await client.call('transact', ...parseJson(text)));
      // UUIDs that a case chooses itself start with ffffffff, and stay.
      const got = parseJson(reply.replace(/(?!f{8}|0{8})[\da-f]{8}(-[\da-f]{4}){4}[\da-f]{8}/g, number));
      const normal = unstableReplies.includes(index) ? sortSets : (json) => json;
      deepStrictEqual(normal(got), normal(parseJson(replies[index])));
    }
  } finally {
    await server.close();
    await database.close();
    heap.detach();
  }
}

const cases = parseJson(readFileSync(process.argv[2], 'utf8'));
let passed = 0;
for (const one of cases) {
  await run(one).then(
    () => passed++,
    (error) => console.log(`${one.title}: ${error.message}`),
  );
}
console.log(`${passed} of ${cases.length} cases pass`);
process.exitCode = passed === cases.length && passed > 0 ? 0 : 1;
