// Brings a database that has just been loaded to the schema that its program expects: it converts the rows and runs the
// program's `upgrade` on them, all or nothing.

import type { Engine } from '../engine/engine.js';
import { LoadingView } from '../rows/loading-view.js';
import { hasInvalidDefault, type Loader, type Misfit } from '../transactions/loader.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError, prefixError, withErrorPrefix } from '../values/error.js';
import { formatJson } from '../values/json.js';
import type { Schema } from '../values/schema.js';
import { checkDefaults, uuidOf } from '../values/table.js';
import { expect } from './arguments.js';
import type { InstanceOptions } from './instance.js';
import { checkSecondaryIndexes, isDefined, misfit, secondaryIndexesFrom } from './schema-checks.js';
import { TransactionView } from './transaction-view.js';
import { ScopedView } from './view.js';
import type { OldView, Transaction as PublicTransaction } from './view-types.js';

type Upgrade = (old: OldView, tx: PublicTransaction) => void;

/** A schema without a version counts as 0.0.0. */
function compareVersions(a: Schema, b: Schema): number {
  const [ours, theirs] = [a, b].map(({ version }) => (version || '0.0.0').split('.').map(Number));
  return ours.reduce((order, number, at) => order || number - theirs[at], 0);
}

/** The name of a table that two schemas do not define alike, if there is one. */
function differingTable(a: Schema, b: Schema): string | undefined {
  const textOf = (schema: Schema, name: string): string => formatJson(schema.findTable(name)?.describe(true) ?? null);
  return [...a.tables, ...b.tables].find(({ name }) => textOf(a, name) !== textOf(b, name))?.name;
}

/** Says why a database's schema is not the wanted one, and what to do. Returns `undefined` if it is. */
function mismatch(stored: Schema, wanted: Schema): string | undefined {
  const order = compareVersions(stored, wanted);
  const [had, has] = [stored, wanted].map(({ version }) => (version ? `version ${version}` : 'no version'));
  if (order > 0) return `it has ${had}, which is newer than the schema's ${has}`;
  if (order < 0) return `it has ${had}, and the schema has ${has}. Pass the option upgrade to convert it`;
  const table = differingTable(stored, wanted);
  if (table === undefined) return undefined;
  const fault = misfit(wanted, stored) ?? `its table ${table} is not as in the schema`;
  return `${fault}, although both have ${had}. Raise the schema's version, and pass the option upgrade`;
}

/** Throws if a row would keep a value that its column forbids, which the program's types would then misdescribe. */
function checkComplete(rows: Transaction, view: TransactionView, misfits: Misfit[]): void {
  for (const { table, uuid, column, error } of misfits) {
    if (rows.has(table, uuid) && !view.hasUpdated(table, uuid, column))
      throw prefixError('upgrade must replace a value', error);
  }
  for (const table of rows.schema.tables.filter(({ declared }) => declared.some(hasInvalidDefault))) {
    for (const batch of rows.readView.scan(table)) {
      for (const stored of batch) {
        const row = rows.get(table, uuidOf(stored));
        if (row) withErrorPrefix(`upgrade must set a column of row ${uuidOf(row)}`, () => checkDefaults(table, row));
      }
    }
  }
}

async function fill({ committer }: Engine, loader: Loader, upgrade: Upgrade): Promise<void> {
  const misfits = new Map<string, Misfit[]>();
  await committer.convertInto(loader, (found) => misfits.set(found.uuid, [...(misfits.get(found.uuid) ?? []), found]));
  const rows = new Transaction(new LoadingView(loader.store));
  const view = new TransactionView(rows, misfits);
  const old = Object.assign(new ScopedView(committer.beginPublished(), 'upgrade'), {
    version: committer.schema.version,
  });
  old.lendTo(() => view.lendTo(() => upgrade(old, view)));
  checkComplete(rows, view, [...misfits.values()].flat());
  for (const [table, changes] of rows.changes) {
    for (const { before, after } of changes.values()) if (before || after) loader.put(table, before, after);
  }
}

/** With `isExact`, a database that cannot be brought to the wanted schema is an error. Otherwise it keeps its own. */
function reconcile(engine: Engine, wanted: Schema, upgrade: Upgrade | undefined, isExact: boolean): Promise<void> {
  // In a cluster, another server may upgrade first. This task then runs again, and finds nothing left to do.
  return engine.rewrite(async () => {
    const { schema: stored } = engine;
    if (stored.name !== wanted.name)
      throw new OvsdbError('schema mismatch', `The database is named ${stored.name}, and the schema ${wanted.name}.`);
    if (upgrade && compareVersions(stored, wanted) < 0)
      return engine.replace(wanted, (loader) => fill(engine, loader, upgrade), false);
    const fault = isExact && mismatch(stored, wanted);
    if (fault) throw new OvsdbError('schema mismatch', `The database ${stored.name} has another schema: ${fault}.`);
  });
}

/**
 * Checks those options of `openDatabase` that every runtime has, and turns them into the instance's. `parse` reads the
 * option `schema`, and is called only if the database must be compared with that.
 */
export function instanceOptionsOf(
  options: { schema?: unknown; upgrade?: unknown; secondaryIndexes?: unknown },
  parse: () => Schema,
): InstanceOptions {
  const { schema, upgrade } = options;
  const secondaryIndexes = secondaryIndexesFrom('openDatabase', options.secondaryIndexes);
  expect(upgrade === undefined || typeof upgrade === 'function', 'openDatabase: upgrade', 'a function', upgrade);
  expect(!upgrade || schema !== undefined, 'openDatabase: with upgrade, the schema', 'given', schema);
  const wanted = upgrade || isDefined(schema) ? parse() : undefined;
  if (wanted) checkSecondaryIndexes(wanted, secondaryIndexes);
  return {
    secondaryIndexes,
    async prepare(engine) {
      if (wanted) await reconcile(engine, wanted, upgrade as Upgrade | undefined, isDefined(schema));
      else checkSecondaryIndexes(engine.schema, secondaryIndexes);
    },
  };
}
