// What a commit does about references: strong ones must lead somewhere and keep rows alive, and weak ones go with
// the rows that they lead to. The work follows the changes, never the size of the database.

import { type Editor, weakSources } from '../rows/editor.js';
import { addressOf, MetadataKey } from '../rows/store.js';
import { type Datum, filterDatum, sortDatum, subtract } from '../values/datum.js';
import { OvsdbError, violation } from '../values/error.js';
import { type Reference, type Row, type Table, uuidOf } from '../values/table.js';
import { ZERO_UUID } from '../values/uuid.js';
import type { Transaction } from './transaction.js';

type Visit = (reference: Reference, target: string, delta: 1 | -1) => void;

/** Visits each of these references that a row has lost or gained. */
export function visitReferences(
  references: readonly Reference[],
  before: Row | undefined,
  after: Row | undefined,
  visit: Visit,
): void {
  for (const reference of references) {
    const { index, type } = reference.column;
    if (before?.[index] === after?.[index]) continue;
    const { removed, added } = type.differences(before?.[index], after?.[index]);
    for (const uuid of added[reference.side] as string[]) visit(reference, uuid, 1);
    for (const uuid of removed[reference.side] as string[]) visit(reference, uuid, -1);
  }
}

const integrityViolation = (details: string): OvsdbError => new OvsdbError('referential integrity violation', details);

export const danglingError = (table: Table, source: string, { column, target }: Reference, uuid: string): OvsdbError =>
  integrityViolation(
    `Table ${table.name} column ${column.name} row ${source} references nonexistent row ${uuid} in table ${target.name}.`,
  );

/** A row's reference to itself keeps nothing alive. */
export const isSelfReference = (table: Table, source: string, { target }: Reference, uuid: string): boolean =>
  target === table && uuid === source;

export class References {
  readonly #transaction: Transaction;
  /** The changes to rows' counts of strong references, by address. */
  readonly #deltas = new Map<string, number>();
  /** Rows that may be garbage. */
  readonly #garbageCandidates: [Table, string][] = [];
  /** Rows that are gone, whose weak references are yet to be found. */
  readonly #deletedTargets: string[] = [];
  /** For each row, the addresses of rows that are not there and that it refers to weakly. */
  readonly #dangling = new Map<string, Set<string>>();

  constructor(transaction: Transaction) {
    this.#transaction = transaction;
  }

  #count(address: string): number {
    return (
      Number(this.#transaction.readView.metadata(MetadataKey.strong(address)) ?? 0) + (this.#deltas.get(address) ?? 0)
    );
  }

  #locate(address: string): [Table, string] {
    const [index, uuid] = address.split(':');
    return [this.#transaction.schema.tables[Number(index)], uuid];
  }

  addGarbageCandidate(table: Table, uuid: string): void {
    if (!table.isRoot) this.#garbageCandidates.push([table, uuid]);
  }

  addDangling(source: string, target: string): void {
    this.#dangling.set(source, (this.#dangling.get(source) ?? new Set()).add(target));
  }

  #trackChange(table: Table, before: Row | undefined, after: Row | undefined): void {
    const transaction = this.#transaction;
    const source = uuidOf((before ?? after) as Row);
    if (!after && table.isWeakTarget) this.#deletedTargets.push(addressOf(table, source));
    visitReferences(table.strong, before, after, (reference, uuid, delta) => {
      const { target } = reference;
      if (isSelfReference(table, source, reference, uuid)) return;
      // A row that this transaction has deleted is reported with its count.
      if (delta > 0 && !transaction.changeOf(target, uuid)?.before && !transaction.has(target, uuid)) {
        throw danglingError(table, source, reference, uuid);
      }
      const address = addressOf(target, uuid);
      this.#deltas.set(address, (this.#deltas.get(address) ?? 0) + delta);
      if (delta < 0) this.addGarbageCandidate(target, uuid);
    });
  }

  /** The first step of a commit. */
  checkStrong(): void {
    const { changes } = this.#transaction;
    for (const [table, rows] of changes) {
      for (const { uuid, before, after } of rows.values()) {
        if (before || after) this.#trackChange(table, before, after);
        if (!before) this.addGarbageCandidate(table, uuid);
      }
    }
    for (const [table, rows] of changes) {
      if (!table.isStrongTarget) continue;
      for (const { uuid, after } of rows.values()) {
        const count = after ? 0 : this.#count(addressOf(table, uuid));
        if (count > 0)
          throw integrityViolation(
            `cannot delete ${table.name} row ${uuid} because of ${count} remaining reference(s)`,
          );
      }
    }
  }

  collectGarbage(): void {
    for (let next = this.#garbageCandidates.pop(); next; next = this.#garbageCandidates.pop()) {
      const [table, uuid] = next;
      const row = this.#count(addressOf(table, uuid)) === 0 && this.#transaction.get(table, uuid);
      if (!row) continue;
      const original = this.#transaction.checkGarbage && this.#transaction.readView.get(table, uuid);
      if (original) this.#transaction.checkGarbage?.(table, original);
      this.#transaction.put(table, row, undefined);
      this.#trackChange(table, row, undefined);
    }
  }

  /** A pair may have a weak side and a strong one, so dropping it can make more garbage, and then more to drop. */
  dropWeak(): void {
    const transaction = this.#transaction;
    do {
      for (const [table, rows] of transaction.changes) {
        if (table.weak.length === 0) continue;
        for (const { uuid: source, before, after } of rows.values()) {
          visitReferences(table.weak, before, after, ({ target }, uuid, delta) => {
            if (delta < 0 || transaction.has(target, uuid)) return;
            this.addDangling(addressOf(table, source), addressOf(target, uuid));
          });
        }
      }
      for (const target of this.#deletedTargets.splice(0)) {
        for (const source of weakSources(transaction.readView, target)) this.addDangling(source, target);
      }
      for (const [source, targets] of this.#dangling) this.#prune(...this.#locate(source), targets);
      this.#dangling.clear();
      this.collectGarbage();
    } while (this.#deletedTargets.length > 0);
  }

  #prune(table: Table, uuid: string, gone: Set<string>): void {
    const row = this.#transaction.get(table, uuid);
    if (!row) return;
    const pruned = row.slice();
    for (const { column, side, target } of table.weak) {
      const { index, type } = column;
      const isGone = (atom: unknown): boolean => gone.has(addressOf(target, atom as string));
      let toRemove: Datum;
      if (side === 'keys') {
        const uuids = [...gone].map((address) => this.#locate(address)[1]);
        toRemove = sortDatum([...new Set(uuids)].filter(isGone), undefined) as Datum;
      } else {
        const datum = type.datumOf(pruned[index]);
        toRemove = filterDatum(datum, (at) => isGone(datum.values?.[at]));
      }
      const removed = type.countCommon(pruned[index], toRemove);
      if (removed === 0) continue;
      const [cell, count] = type.edit(pruned[index], toRemove, subtract);
      if (count < type.min) {
        const place = `column "${column.name}" in "${table.name}" row ${uuid}`;
        const isNew = !this.#transaction.readView.has(table, uuid);
        throw emptiedError(place, removed, isNew, toRemove[side]?.includes(ZERO_UUID));
      }
      pruned[index] = cell;
    }
    this.#transaction.put(table, row, pruned);
    this.#trackChange(table, row, pruned);
  }

  /** Writes the counts, and the lists of weak references, as the changes now have them. */
  write(editor: Editor): void {
    for (const [address, delta] of this.#deltas) editor.count(MetadataKey.strong(address), delta);
    for (const [table, rows] of this.#transaction.changes) {
      if (table.weak.length === 0) continue;
      for (const { uuid: source, before, after } of rows.values()) {
        visitReferences(table.weak, before, after, ({ target }, uuid, delta) =>
          editor.countWeak(addressOf(target, uuid), addressOf(table, source), delta),
        );
      }
    }
  }
}

/** Worded as ovsdb-server answers, down to its spelling. */
function emptiedError(place: string, removed: number, isNew: boolean, hadZero: boolean | undefined): OvsdbError {
  return violation(
    isNew && hadZero
      ? `Weak reference ${place} (inserted within this transaction) contained all-zeros UUID (probably as the default ` +
          'value for this column) but deleting this value caused a constraint volation because this column is not ' +
          'allowed to be empty.'
      : `Deletion of ${removed} weak reference(s) to deleted (or never-existing) rows from ${place} ` +
          `${isNew ? '(inserted within this transaction) ' : ''}caused this column to become empty, but constraints ` +
          'on this column disallow an empty column.',
  );
}
