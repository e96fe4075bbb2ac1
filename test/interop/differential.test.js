// Generated schemas, transactions and monitors get the same answers from us as from ovsdb-server, and each opens the
// file that the other has written. A schema's number is its seed: FIRST and SCHEMAS choose others.

import { copyFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { formatJson } from '../../dist/ovsdb/values/json.js';
import { newSandbox, open, serve } from '../support/ovsdb.js';
import { Generator } from '../support/ovsdb-generator.js';
import { THEIRS } from '../support/processes.js';
import { randomInts } from '../support/random.js';

const SCHEMAS = Number(process.env.SCHEMAS ?? 60);
const FIRST = Number(process.env.FIRST ?? 0);
const STEPS = 250;
const byText = (a, b) => (formatJson(a) < formatJson(b) ? -1 : 1);

/** Without what may differ: the words of errors, versions, the order of rows, and a real's digits beyond `digits`. */
function normal(json, digits = 15) {
  if (typeof json === 'number' || typeof json === 'bigint') {
    return typeof json === 'number' && !Number.isSafeInteger(json) ? Number(json.toPrecision(digits)) : json;
  }
  if (Array.isArray(json)) return json.map((element) => normal(element, digits));
  if (typeof json !== 'object' || json === null) return json;
  if (typeof json.error === 'string') return { error: json.error };
  const entries = Object.entries(json).map(([name, value]) => [
    name,
    name === '_version' ? 'some' : normal(value, digits),
  ]);
  return Object.fromEntries(entries);
}

/** The real server also reports a row whose only change was a weak reference that the commit has dropped again. */
function withoutIdleUpdates(notifications) {
  const isIdle = (update) => {
    const changed = update.modify ?? (update.new && update.old);
    return changed && Object.keys(changed).every((name) => name === '_version');
  };
  const prune = (object, change) => {
    const entries = Object.entries(object).map(([name, value]) => [name, change(value)]);
    return entries.some(([, value]) => value) ? Object.fromEntries(entries.filter(([, value]) => value)) : undefined;
  };
  return notifications
    .map((all) =>
      all.with(
        -1,
        prune(all.at(-1), (rows) => prune(rows, (update) => !isIdle(update) && update)),
      ),
    )
    .filter((all) => all.at(-1));
}

const brief = (json) =>
  formatJson(json ?? null)
    .replace(/(\w{8})-0000-4000-8000-0+a|(x)x{9,}/g, '$1$2')
    .replace(/("(?:set|map)",.{80}).{200,}?\]\]/g, '$1...]]');

function firstDifference(ours, theirs, path = '') {
  if (formatJson(ours ?? null) === formatJson(theirs ?? null)) return undefined;
  if (typeof ours !== 'object' || typeof theirs !== 'object' || !ours || !theirs) {
    return `${path}: ours ${brief(ours).slice(0, 300)}, theirs ${brief(theirs).slice(0, 300)}`;
  }
  const names = new Set([...Object.keys(ours), ...Object.keys(theirs)]);
  const own = (object, name) => (Object.hasOwn(object, name) ? object[name] : undefined);
  return Array.from(names, (name) => firstDifference(own(ours, name), own(theirs, name), `${path}/${name}`)).find(
    Boolean,
  );
}

/** Which of several rows fails first is not defined. */
const MUTATION_ERRORS = ['range error', 'domain error', 'constraint violation'];

function normalResults(results, operations) {
  return normal(results).map((result, index) => {
    const { op, sort, where } = operations[index] ?? {};
    if (result?.rows && !sort?.length) return { rows: result.rows.sort(byText) };
    const isOneRow = Array.isArray(where) && where.some((clause) => clause[0] === '_uuid' && clause[1] === '==');
    return op === 'mutate' && !isOneRow && MUTATION_ERRORS.includes(result?.error) ? { error: 'of some row' } : result;
  });
}

async function dump(client, schema, keeps = () => true) {
  const operations = Object.entries(schema.tables).map(([table, { columns }]) => {
    const names = Object.keys(columns).filter((name) => keeps(columns[name]));
    return { op: 'select', table, where: [], columns: ['_uuid', ...names] };
  });
  return normalResults(await client.call('transact', 'Fuzz', ...operations), operations);
}

/**
 * Whether the server has crashed, or has rows that break its schema. After some commits that drop weak references, Open
 * vSwitch 3.1.0 keeps one to a row that is gone, or has two rows with one key. From then on it is no oracle.
 */
async function isBroken(client, { tables }) {
  const names = Object.keys(tables);
  const hasWeak = formatJson(tables).includes('"weak"');
  const selects = hasWeak ? names.map((table) => ({ op: 'select', table, where: [] })) : [];
  const results = await client.call('transact', 'Fuzz', ...selects).catch(() => {});
  if (!results || !hasWeak) return !results;
  const rowsOf = (table) => results[names.indexOf(table)].rows;
  const isGone = (base, atom) =>
    base?.refType === 'weak' && !rowsOf(base.refTable).some(({ _uuid }) => _uuid[1] === atom[1]);
  const dangles = ({ key, value }, datum) =>
    (datum[0] === 'set' || value ? datum[1] : [datum]).some((element) =>
      value ? isGone(key, element[0]) || isGone(value, element[1]) : isGone(key, element),
    );
  return names.some((table) => {
    const [rows, { columns, indexes }] = [rowsOf(table), tables[table]];
    const repeats = (index) =>
      new Set(rows.map((row) => formatJson(index.map((name) => row[name])))).size < rows.length;
    return (
      indexes.some(repeats) ||
      Object.keys(columns).some((name) => rows.some((row) => dangles(columns[name].type, row[name])))
    );
  });
}

let compared = 0;

test.each(Array.from({ length: SCHEMAS }, (_, n) => FIRST + n))('schema %i', async (number) => {
  const random = randomInts(number);
  const generator = new Generator(random);
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), formatJson(generator.schema));
  await sandbox.run('ovsdb-tool', 'create', 'theirs.db', 'schema');
  const real = await sandbox.serve(THEIRS, 'theirs', ['theirs.db']);
  const database = await open({ file: sandbox.path('ours.db'), schema: sandbox.path('schema') });
  const clients = [(await serve(database)).client, real.client];

  async function compare(method, params, normalise = normal) {
    const [ours, theirs] = await Promise.all(
      clients.map(async (client) => {
        const { result, error } = await client
          .request(method, params)
          .catch(() => ({ error: `a crash: ${real.output.slice(-300)}` }));
        const heard = client.heard.splice(0).sort((a, b) => byText(a[1], b[1]));
        return {
          error: normal(error ?? null),
          result: result && normalise(result),
          heard: withoutIdleUpdates(normal(heard)),
        };
      }),
    );
    const asked = `${method} ${brief(params)}\n${formatJson(generator.schema)}`;
    const difference = firstDifference(ours, theirs);
    if (method === 'transact' && (await isBroken(real.client, generator.schema))) {
      expect(await isBroken(clients[0], generator.schema)).toBe(false);
      return undefined;
    }
    expect(difference, asked).toBeUndefined();
    compared++;
    return ours;
  }

  const { result: schema } = await compare('get_schema', ['Fuzz']);
  const tables = Object.keys(schema.tables);
  const monitors = new Map();
  for (let step = 0; step < STEPS; step++) {
    const [name, watched] = generator.pick([...monitors]) ?? [];
    if (generator.chance(4) && monitors.size < 3) {
      const method = generator.pick(['monitor', 'monitor_cond', 'monitor_cond_since']);
      const requests = generator.monitor(method !== 'monitor');
      const since = method.endsWith('since') ? ['00000000-0000-0000-0000-000000000000'] : [];
      const { error } = await compare(method, ['Fuzz', step, requests, ...since]);
      if (!error) monitors.set(step, method === 'monitor' ? [] : Object.entries(requests));
    } else if (watched?.length && generator.chance(5)) {
      const changes = Object.fromEntries(
        generator
          .some(watched, 70)
          .map(([table, request]) => [table, [{ where: generator.otherConditions(table, request) }]]),
      );
      const { error } = await compare('monitor_cond_change', [name, step, changes]);
      monitors.delete(name);
      // After an error, the real server may have changed some of the conditions.
      if (error) await compare('monitor_cancel', [name]);
      else monitors.set(step, watched);
    } else if (watched && generator.chance(1)) {
      await compare('monitor_cancel', [name]);
      monitors.delete(name);
    } else {
      for (const table of tables) {
        generator.know(
          table,
          database.read((view) => Array.from(view.table(table), ({ _uuid }) => _uuid)),
        );
      }
      const operations = generator.transaction();
      if (!(await compare('transact', ['Fuzz', ...operations], (results) => normalResults(results, operations))))
        return;
    }
    if (step === STEPS / 2 && number % 2) await database.compact();
  }

  const [ours, theirs] = await Promise.all(clients.map((client) => dump(client, schema)));
  expect(firstDifference(ours, theirs)).toBeUndefined();

  const isStored = ({ ephemeral }) => !ephemeral;
  const stored = await dump(clients[0], schema, isStored);
  for (const [from, to] of [
    ['ours.db', 'ours-copy.db'],
    ['theirs.db', 'theirs-copy.db'],
  ])
    copyFileSync(sandbox.path(from), sandbox.path(to));
  const reader = await sandbox.serve(THEIRS, 'reader', ['ours-copy.db']);
  expect(
    firstDifference(await dump(reader.client, schema, isStored), stored),
    `${reader.output}\n${formatJson(schema)}`,
  ).toBeUndefined();
  for (const file of ['theirs-copy.db', 'ours-copy.db']) {
    await reader.stop();
    const reopened = await serve(await open({ file: sandbox.path(file) }));
    expect(
      firstDifference(await dump(reopened.client, schema, isStored), stored),
      `${file}\n${formatJson(schema)}`,
    ).toBeUndefined();
  }
});

test('few runs were cut short by a fault of the real server', () => {
  console.log(`${compared} requests were compared`);
  expect(compared).toBeGreaterThan(0.8 * SCHEMAS * STEPS);
});
