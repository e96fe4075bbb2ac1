// Enforces referential integrity when a transaction commits. A strong reference must point to a row that exists, and a
// row of a non-root table is garbage collected when no strong reference points to it. A weak reference is removed when
// its target is deleted. The work is proportional to the changes, not to the size of the database.

import { type Editor, weakSources } from '../rows/editor.js';
import { addressOf, MetadataKey } from '../rows/store.js';
import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { type Datum, filterDatum, sortDatum, subtract } from '../values/datum.js';
import { OvsdbError, violation } from '../values/error.js';
import { type Reference, type Row, type Table, uuidOf } from '../values/table.js';
import { ZERO_UUID } from '../values/uuid.js';
import type { Transaction } from './transaction.js';

type Visit = (reference: Reference, target: string, delta: 1 | -1) => void;

/** Calls `visit` for each reference in these columns that a row has gained (`delta` is 1) or lost (`delta` is -1). */
export function visitReferences(
  references: readonly Reference[],
  before: Row | undefined,
  after: Row | undefined,
  visit: Visit,
): void {
  for (const reference of references) {
    const { index, type } = reference.column;
    if (before?.[index] === after?.[index]) continue;
    if (type.max === 1 && !type.value) {
      // A column of one reference at most is the usual kind, and needs no comparison of sets.
      const added = after && type.atomOf(after[index] as string);
      const removed = before && type.atomOf(before[index] as string);
      if (added) visit(reference, added as string, 1);
      if (removed) visit(reference, removed as string, -1);
      continue;
    }
    const { removed, added } = type.differences(before?.[index], after?.[index]);
    for (const uuid of added[reference.side] as string[]) visit(reference, uuid, 1);
    for (const uuid of removed[reference.side] as string[]) visit(reference, uuid, -1);
  }
}

const integrityViolation = (details: string): OvsdbError => new OvsdbError('referential integrity violation', details);

export const danglingError = (table: Table, source: string, { column, target }: Reference, uuid: string): OvsdbError =>
  integrityViolation(
    `Table ${table.name} column ${column.name} row ${source} references nonexistent row ${uuid} ` +
      `in table ${target.name}.`,
  ).at(table.name, column.name);

/** A row's reference to itself is not counted, so it does not keep the row from being garbage collected. */
export const isSelfReference = (table: Table, source: string, { target }: Reference, uuid: string): boolean =>
  target === table && uuid === source;

/**
 * A row of a non-root table has at least one strong reference, and nearly always just one. So the store counts only its
 * other references, and most such rows need no entry in the metadata.
 */
const impliedCount = ({ isRoot }: Table): number => (isRoot ? 0 : 1);

export class References {
  readonly #transaction: Transaction;
  /** The change in each row's count of strong references, by the row's address (see `addressOf`). */
  readonly #deltas = new Map<string, { table: Table; uuid: string; delta: number }>();
  /** Rows of non-root tables that may have no strong reference left. */
  readonly #garbageCandidates: [Table, string][] = [];
  /** The addresses of deleted rows, to which weak references have yet to be looked for. */
  readonly #deletedTargets: string[] = [];
  /** Maps a row's address to the addresses of the missing rows to which it refers weakly. */
  readonly #dangling = new Map<string, Set<string>>();

  constructor(transaction: Transaction) {
    this.#transaction = transaction;
  }

  /** Returns `undefined` if the changed tables neither have references nor are referred to, and make no garbage. */
  static of(transaction: Transaction): References | undefined {
    for (const { isRoot, isStrongTarget, isWeakTarget, strong, weak } of transaction.changes.keys()) {
      if (!isRoot || isStrongTarget || isWeakTarget || strong.length + weak.length > 0)
        return new References(transaction);
    }
    return undefined;
  }

  /**
   * Returns the number of strong references to a row that exists or has existed, including this transaction's changes.
   */
  #count(table: Table, uuid: string): number {
    const address = addressOf(table, uuid);
    const delta = this.#deltas.get(address)?.delta ?? 0;
    const change = this.#transaction.changeOf(table, uuid);
    if (change && !change.before) return delta;
    return delta + impliedCount(table) + Number(this.#transaction.readView.metadata(MetadataKey.strong(address)) ?? 0);
  }

  /** Changes a row's count of strong references. A row that has lost one may be garbage. */
  addToCount(table: Table, uuid: string, delta: number): void {
    const address = addressOf(table, uuid);
    const counted = this.#deltas.get(address);
    if (counted) counted.delta += delta;
    else this.#deltas.set(address, { table, uuid, delta });
    if (delta < 0) this.#addGarbageCandidate(table, uuid);
  }

  #locate(address: string): [Table, string] {
    const [index, uuid] = address.split(':');
    return [this.#transaction.schema.tables[Number(index)], uuid];
  }

  #addGarbageCandidate(table: Table, uuid: string): void {
    if (!table.isRoot) this.#garbageCandidates.push([table, uuid]);
  }

  addDangling(source: string, target: string): void {
    this.#dangling.set(source, (this.#dangling.get(source) ?? new Set()).add(target));
  }

  /**
   * Records the effect of one row's change on references. Throws if the row gains a strong reference to a missing row.
   */
  #trackChange(table: Table, before: Row | undefined, after: Row | undefined): void {
    const transaction = this.#transaction;
    const source = uuidOf((before ?? after) as Row);
    if (!after && table.isWeakTarget) this.#deletedTargets.push(addressOf(table, source));
    visitReferences(table.strong, before, after, (reference, uuid, delta) => {
      const { target } = reference;
      if (isSelfReference(table, source, reference, uuid)) return;
      // A reference to a row that this transaction has deleted is reported by `checkStrong` instead, with the count.
      if (delta > 0 && !transaction.changeOf(target, uuid)?.before && !transaction.has(target, uuid)) {
        throw danglingError(table, source, reference, uuid);
      }
      this.addToCount(target, uuid, delta);
    });
  }

  /**
   * Counts the changes to strong references, and throws if one points to a missing row. This is a commit's first step.
   */
  *checkStrong(): Steps {
    const { changes } = this.#transaction;
    for (const [table, rows] of changes) {
      for (const { uuid, before, after } of rows.values()) {
        if (before || after) this.#trackChange(table, before, after);
        if (!before) this.#addGarbageCandidate(table, uuid);
        if (isSliceOver()) yield;
      }
    }
    for (const [table, rows] of changes) {
      if (!table.isStrongTarget) continue;
      for (const { uuid, after } of rows.values()) {
        if (after) continue;
        if (isSliceOver()) yield;
        const count = this.#count(table, uuid);
        if (count > 0)
          throw integrityViolation(
            `cannot delete ${table.name} row ${uuid} because of ${count} remaining reference(s)`,
          ).at(table.name);
      }
    }
  }

  /** Deletes the candidates that have no strong reference, and then any rows that only those kept alive. */
  *collectGarbage(): Steps {
    for (let next = this.#garbageCandidates.pop(); next; next = this.#garbageCandidates.pop()) {
      const [table, uuid] = next;
      if (isSliceOver()) yield;
      const row = this.#count(table, uuid) === 0 && this.#transaction.get(table, uuid);
      if (!row) continue;
      this.#transaction.put(table, row, undefined);
      this.#trackChange(table, row, undefined);
    }
  }

  /**
   * Removes the weak references to missing rows. A map's pair may hold both a weak reference and a strong one, so
   * removing it can make more garbage, which can leave more weak references to remove.
   */
  *dropWeak(): Steps {
    const transaction = this.#transaction;
    // The rows that have gained a weak reference to each row, which the store's lists do not have yet.
    const newSources = new Map<string, string[]>();
    for (const [table, rows] of transaction.changes) {
      if (table.weak.length === 0) continue;
      for (const { uuid: source, before, after } of rows.values()) {
        visitReferences(table.weak, before, after, ({ target }, uuid, delta) => {
          if (delta < 0) return;
          const [from, to] = [addressOf(table, source), addressOf(target, uuid)];
          if (!transaction.has(target, uuid)) this.addDangling(from, to);
          else if (!target.isRoot && !newSources.get(to)?.push(from)) newSources.set(to, [from]);
        });
        if (isSliceOver()) yield;
      }
    }
    while (this.#deletedTargets.length > 0 || this.#dangling.size > 0) {
      for (const target of this.#deletedTargets.splice(0)) {
        for (const source of newSources.get(target) ?? []) this.addDangling(source, target);
        for (const source of weakSources(transaction.readView, target)) {
          this.addDangling(source, target);
          if (isSliceOver()) yield;
        }
        if (isSliceOver()) yield;
      }
      for (const [source, targets] of this.#dangling) {
        this.#prune(...this.#locate(source), targets);
        if (isSliceOver()) yield;
      }
      this.#dangling.clear();
      yield* this.collectGarbage();
    }
  }

  /**
   * Removes one row's weak references to the addresses in `gone`. Throws if that empties a column that may not be
   * empty.
   */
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
        throw emptiedError(place, removed, isNew, toRemove[side]?.includes(ZERO_UUID)).at(table.name, column.name);
      }
      pruned[index] = cell;
    }
    this.#transaction.put(table, row, pruned);
    this.#trackChange(table, row, pruned);
  }

  /** Writes the new counts of strong references, and the new lists of weak references, to the store's metadata. */
  *write(editor: Editor): Steps {
    for (const [address, { table, uuid, delta }] of this.#deltas) {
      const change = this.#transaction.changeOf(table, uuid);
      const growth = (change?.after ? 1 : 0) - (change?.before ? 1 : 0);
      editor.count(MetadataKey.strong(address), delta - growth * impliedCount(table));
      if (isSliceOver()) yield;
    }
    for (const [table, rows] of this.#transaction.changes) {
      if (table.weak.length === 0) continue;
      for (const { uuid: source, before, after } of rows.values()) {
        visitReferences(table.weak, before, after, ({ target }, uuid, delta) =>
          editor.countWeak(addressOf(target, uuid), addressOf(table, source), delta),
        );
        if (isSliceOver()) yield;
      }
    }
  }
}

/**
 * Makes the error for a column that has lost its last weak reference, in ovsdb-server's wording, misspelling included.
 */
function emptiedError(place: string, removed: number, isNew: boolean, hadZero: boolean | undefined): OvsdbError {
  return violation(
    isNew && hadZero
      ? `Weak reference ${place} (inserted within this transaction) contained all-zeros UUID (probably as the ` +
          'default value for this column) but deleting this value caused a constraint volation because this column ' +
          'is not allowed to be empty.'
      : `Deletion of ${removed} weak reference(s) to deleted (or never-existing) rows from ${place} ` +
          `${isNew ? '(inserted within this transaction) ' : ''}caused this column to become empty, but constraints ` +
          'on this column disallow an empty column.',
  );
}
