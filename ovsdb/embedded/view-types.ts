// The public interfaces through which a program reads and writes rows. schema-types.ts derives their type arguments
// from a defined schema.

/** A single value. */
type Atom = number | bigint | boolean | string;

/**
 * A column's value, as a view or a monitor gives it:
 * - A string, a boolean or a real is itself, and a UUID is a string.
 * - An integer is a number, or a `bigint` if its magnitude is 2^53 or more.
 * - An optional column is its value, or `undefined` if it is empty.
 * - A set is a sorted array, and a map is a `Map`.
 */
export type Value = Atom | undefined | Atom[] | Map<Atom, Atom>;

/**
 * A row, with a property for each column. `_uuid` is the row's identity, and `_version` changes whenever the row does.
 * The object is a copy: it may be kept, and changing it does not change the database.
 */
export type PlainRow = { _uuid: string; _version: string } & Record<string, Value>;

/** The options of `TableView.find`. */
export interface FindOptions {
  /** The most rows to return. The search stops once it has that many. By default there is no limit. */
  limit?: number | undefined;
}

/**
 * One table of a `View`. Iterating gives all of its rows, in no set order. Everything runs synchronously on the calling
 * thread, and waits for no commit.
 *
 * Every member throws a `HeapError` with the code `ERR_CLOSED` once the callback of `read` has returned. During the
 * callback, it throws the `OvsdbError` `resources exhausted` if the view's rows are gone: either the read has lasted
 * too long (see `Database.read`), or the database has been closed.
 */
export interface TableView<R = PlainRow, Where = Partial<R>> extends Iterable<R> {
  /** The number of rows. Getting it needs no scan. */
  readonly size: number;
  /**
   * Returns the row with this UUID, which may be in either case. Returns `undefined` if there is no such row, or if the
   * string is not a UUID.
   *
   * @throws A `TypeError` if `uuid` is not a string.
   */
  get(uuid: string): R | undefined;
  /**
   * Returns the rows in which every given column has the given value, in no set order. `{}` matches all rows. The table
   * is scanned, unless `_uuid` or all the columns of one of its indexes, unique or secondary, are given.
   *
   * @param columns Values in the form in which rows have them; `undefined` matches an empty optional column. A set is
   *   an array or a `Set`, in any order. A set or a map must equal the column's whole value.
   * @throws A `RangeError` if the table has no such column.
   * @throws A `TypeError` if `columns` is not an object, or a value has the wrong type for its column.
   */
  find(columns: Where, options?: FindOptions): R[];
}

/** The database as it was at one commit. A view is valid only inside the callback of `Database.read`. */
export interface View {
  /**
   * Returns the table with this name. The type argument `R` may describe its rows; nothing checks that against the
   * schema.
   *
   * @throws A `RangeError` if the schema has no such table.
   * @throws A `HeapError` with the code `ERR_CLOSED` if the callback of `read` has returned.
   */
  table<R = PlainRow>(name: string): TableView<R>;
}

/** The rows that a database had before an upgrade, under their old schema. */
export interface OldView extends View {
  /** The old schema's version, or the empty string if it had none. */
  readonly version: string;
}

/**
 * One table of a `Transaction`. Its reads see the transaction's own writes. Values are written in the form in which
 * they are read, and a set may also be a `Set`. `_uuid` and `_version` are ignored, so a row that was read can be
 * passed whole.
 *
 * A write that throws has changed nothing. It throws:
 * - a `RangeError` if the table has no such column;
 * - a `TypeError` if a value has the wrong type for its column;
 * - an `OvsdbError`, with `table` and `column`, if a value breaks its column's constraints.
 *
 * References, unique indexes and `maxRows` are checked when the transaction commits. Garbage is collected then too.
 */
export interface TransactionTable<R = PlainRow, Where = Partial<R>, Inserted = Partial<R>, Updated = Partial<R>>
  extends TableView<R, Where> {
  /** Adds a row, and returns its new UUID. A column that is left out, or is `undefined`, gets its default value. */
  insert(row: Inserted): string;
  /**
   * Sets the given columns of a row. `undefined` empties an optional column.
   *
   * @throws The `OvsdbError` `not found` if there is no such row.
   */
  update(uuid: string, columns: Updated): void;
  /** Deletes a row. Returns false if there is no such row. */
  delete(uuid: string): boolean;
}

/** What the callback of `Database.transaction` reads and writes through. It is valid only during that call. */
export interface Transaction {
  /** As `View.table`. */
  table<R = PlainRow>(name: string): TransactionTable<R>;
}

/** What a monitor reports about one table. `{}` asks for all rows, all columns and all kinds of change. */
export interface MonitorRequest {
  /**
   * RFC 7047's conditions, each `[column, function, value]`. Unlike in a transaction, a row matches if **any one** of
   * them holds. By default, and with `[]`, all rows match.
   */
  where?: readonly unknown[];
  /** The columns to report, by default all. Rows always have `_uuid`. */
  columns?: readonly string[];
  /** Which kinds of update to report: `initial` rows, `insert`, `delete` and `modify`. Each defaults to true. */
  select?: Partial<Record<'initial' | 'insert' | 'delete' | 'modify', boolean>>;
}

/**
 * The rows that have changed, by table name and then by UUID. A row that was inserted or has come to match the
 * conditions has only `new`, as has each row of the first update. A row that was deleted or has ceased to match has
 * only `old`. A modified row has both, each with all the monitored columns.
 */
export type Update = Record<string, Record<string, { old?: PlainRow; new?: PlainRow }>>;
