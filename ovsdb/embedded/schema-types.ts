// Derives the types of rows, views, transactions and monitors from the type of a schema that `defineSchema` has
// returned. With any other schema, each of them is the untyped interface of view-types.ts.

import type { MonitorRequest, TableView, Transaction, TransactionTable, Update, View } from './view-types.js';

type AtomicType = 'integer' | 'real' | 'boolean' | 'string' | 'uuid';

/** The type of a column's keys or values: RFC 7047's <base-type>. */
export type BaseTypeDefinition =
  | AtomicType
  | {
      readonly type: AtomicType;
      /** The allowed values, as `['set', [a, b]]`, or the only one. */
      readonly enum?:
        | string
        | number
        | bigint
        | boolean
        | readonly ['set', readonly unknown[]]
        | readonly ['uuid', string];
      readonly minInteger?: number | bigint;
      readonly maxInteger?: number | bigint;
      readonly minReal?: number;
      readonly maxReal?: number;
      readonly minLength?: number;
      readonly maxLength?: number;
      readonly refTable?: string;
      readonly refType?: 'strong' | 'weak';
    };

export interface ColumnDefinition {
  readonly type:
    | AtomicType
    | {
        readonly key: BaseTypeDefinition;
        readonly value?: BaseTypeDefinition;
        readonly min?: 0 | 1;
        readonly max?: number | 'unlimited';
      };
  readonly mutable?: boolean;
  readonly ephemeral?: boolean;
}

export interface TableDefinition {
  readonly columns: { readonly [column: string]: ColumnDefinition };
  /** Each lists columns that together must be unique. */
  readonly indexes?: readonly (readonly string[])[];
  readonly maxRows?: number;
  readonly isRoot?: boolean;
  readonly mutable?: boolean;
}

/** A schema in the JSON form of RFC 7047, as `defineSchema` takes it. */
export interface SchemaDefinition {
  readonly name: string;
  /** Three numbers, such as `1.0.0`. */
  readonly version?: string;
  readonly cksum?: string;
  readonly tables: { readonly [table: string]: TableDefinition };
}

/**
 * The mark is not enumerable, so a copy made by spreading lacks it. The compiler knows that only of a class's accessor.
 */
declare class Defined {
  get '~defined'(): true;
}

/** What `defineSchema` returns. */
export type DefinedSchema<S extends SchemaDefinition = SchemaDefinition> = S & Defined;

/**
 * The type argument of a database whose schema is not known to the compiler. Every typed database is one of these too.
 */
// biome-ignore lint/suspicious/noExplicitAny: only `any` is assignable to and from every other type argument.
export type AnySchema = any;

type IfTyped<S extends SchemaDefinition, Typed, Untyped> = string extends keyof S['tables'] ? Untyped : Typed;
/** Keeps a type argument from being inferred from this place. */
export type NoInference<T> = [T][T extends unknown ? 0 : never];
/** Makes an editor show an intersection as one object. */
type Flat<T> = { [K in keyof T]: T[K] } & {};

type TableName<S extends SchemaDefinition> = keyof S['tables'] & string;
type Columns<S extends SchemaDefinition, T extends keyof S['tables']> = S['tables'][T]['columns'];
type TypeOf<Column> = Column extends { type: infer Type } ? (Type extends string ? { key: Type } : Type) : never;

/** An integer is typed as a number, unless one of its bounds is written as a `bigint`. */
type Atom<Base> = Base extends { type: 'uuid' } | 'uuid'
  ? string
  : Base extends { enum: infer Enum }
    ? Enum extends readonly ['set', readonly (infer Allowed)[]]
      ? Allowed
      : Enum
    : Base extends { minInteger: bigint } | { maxInteger: bigint }
      ? number | bigint
      : { integer: number; real: number; boolean: boolean; string: string }[Exclude<Atomic<Base>, 'uuid'>];
type Atomic<Base> = (Base extends { type: infer Type } ? Type : Base) & AtomicType;
type AtomToWrite<Base> = Base extends { enum: unknown }
  ? Atom<Base>
  : Base extends { type: 'integer' } | 'integer'
    ? number | bigint
    : Atom<Base>;

/** Picks one of four types by whether a column is a map, a set, optional or a single value. */
type ByShape<Type, IfMap, IfSet, IfOptional, IfSingle> = Type extends { value: unknown }
  ? IfMap
  : Type extends { max: infer Max }
    ? Max extends 1
      ? ByShape<Omit<Type, 'max'>, IfMap, IfSet, IfOptional, IfSingle>
      : IfSet
    : Type extends { min: 0 }
      ? IfOptional
      : IfSingle;
type Key<Type> = Type extends { key: infer Base } ? Base : never;
type Mapped<Type> = Type extends { value: infer Base } ? Base : never;

type ValueToRead<Type, K = Atom<Key<Type>>> = ByShape<Type, Map<K, Atom<Mapped<Type>>>, K[], K | undefined, K>;
type ValueToWrite<Type, K = AtomToWrite<Key<Type>>> = ByShape<
  Type,
  ReadonlyMap<K, AtomToWrite<Mapped<Type>>>,
  readonly K[] | ReadonlySet<K>,
  K | undefined,
  K
>;

/** A row of the table `T`, as a view or a transaction gives it: `Row<typeof schema, 'Job'>`. */
export type Row<S extends SchemaDefinition, T extends keyof S['tables']> = Flat<
  { _uuid: string; _version: string } & { -readonly [C in keyof Columns<S, T>]: ValueToRead<TypeOf<Columns<S, T>[C]>> }
>;

type Values<Defined> = { -readonly [C in keyof Defined]: ValueToWrite<TypeOf<Defined[C]>> };
type Where<Defined> = Flat<Partial<{ _uuid: string; _version: string } & Values<Defined>>>;

/**
 * The columns whose default value no row may have: a reference that cannot be empty, or an `enum` without the default.
 */
type NeededColumn<Defined> = {
  [C in keyof Defined]: TypeOf<Defined[C]> extends { min: 0 }
    ? never
    : Key<TypeOf<Defined[C]>> extends { refTable: string }
      ? C
      : Key<TypeOf<Defined[C]>> extends { enum: unknown }
        ? [Extract<'' | 0 | false, Atom<Key<TypeOf<Defined[C]>>>>] extends [never]
          ? C
          : never
        : never;
}[keyof Defined];

type Inserted<Defined, V = Values<Defined>> = Flat<
  { [C in keyof V]?: V[C] | undefined } & Pick<V, NeededColumn<Defined> & keyof V>
>;

/** The argument of `insert` for the table `T`. */
export type NewRow<S extends SchemaDefinition, T extends keyof S['tables']> = Inserted<Columns<S, T>>;

/** `_uuid` is there so that the type is never `{}`, which would accept anything. */
type Updated<Defined> = Flat<Partial<{ _uuid: string } & Values<Defined>>>;

/** A column of weak references can be changed whatever its schema says. */
type IsFixed<Column> = Column extends { mutable: false }
  ? [Extract<Key<TypeOf<Column>> | Mapped<TypeOf<Column>>, { refType: 'weak' }>] extends [never]
    ? true
    : false
  : false;
type Mutable<Defined> = { [C in keyof Defined as IsFixed<Defined[C]> extends true ? never : C]: Defined[C] };

/** The view that `db.read` gives for a database with the schema `S`. */
export type ViewOf<S extends SchemaDefinition> = IfTyped<S, TypedView<S>, View>;

interface TypedView<S extends SchemaDefinition> {
  table<T extends TableName<S>>(name: T): TableView<Row<S, T>, Where<Columns<S, T>>>;
}

/** The transaction that `db.transaction` gives for a database with the schema `S`. */
export type TransactionOf<S extends SchemaDefinition> = IfTyped<S, TypedTransaction<S, false>, Transaction>;
/** The transaction of an `upgrade`, which may also set immutable columns. */
export type UpgradeOf<S extends SchemaDefinition> = IfTyped<S, TypedTransaction<S, true>, Transaction>;

interface TypedTransaction<S extends SchemaDefinition, IsUpgrade> {
  table<T extends TableName<S>>(
    name: T,
  ): TransactionTable<
    Row<S, T>,
    Where<Columns<S, T>>,
    NewRow<S, T>,
    Updated<IsUpgrade extends true ? Columns<S, T> : Mutable<Columns<S, T>>>
  >;
}

/** The option `secondaryIndexes`: for each table, the columns of each index. */
export type SecondaryIndexes<S extends SchemaDefinition> = IfTyped<
  S,
  { readonly [T in keyof S['tables']]?: readonly (readonly (keyof Columns<S, T>)[])[] },
  { readonly [table: string]: readonly (readonly string[])[] }
>;

/** A condition's value is in RFC 7047's notation, as in `transact`. */
type AtomInCondition<Base> = Atomic<Base> extends 'uuid' ? readonly ['uuid', string] : AtomToWrite<Base>;
type ValueInCondition<Type, K = AtomInCondition<Key<Type>>, V = AtomInCondition<Mapped<Type>>> = Type extends {
  value: unknown;
}
  ? ReadonlyMap<K, V> | readonly ['map', readonly (readonly [K, V])[]]
  : K | ReadonlySet<K> | readonly ['set', readonly K[]];
type Relation<Type> =
  | '=='
  | '!='
  | 'includes'
  | 'excludes'
  | (Atomic<Key<Type>> extends 'integer' | 'real' ? ByShape<Type, never, never, Order, Order> : never);
type Order = '<' | '<=' | '>' | '>=';
type Condition<Defined> = {
  [C in keyof Defined]: readonly [C, Relation<TypeOf<Defined[C]>>, ValueInCondition<TypeOf<Defined[C]>>];
}[keyof Defined];

interface TypedMonitorRequest<Defined> {
  where?: readonly (Condition<Defined & { _uuid: { type: 'uuid' } }> | boolean)[];
  columns?: readonly (keyof Defined | '_uuid' | '_version')[];
  select?: NonNullable<MonitorRequest['select']>;
}

/** The argument of `db.monitor`. */
export type MonitorRequests<S extends SchemaDefinition> = IfTyped<
  S,
  { [T in keyof S['tables']]?: TypedMonitorRequest<Columns<S, T>> },
  Record<string, MonitorRequest>
>;

/** The option `tables` of `connect`. */
export type CopyRequests<S extends SchemaDefinition> = IfTyped<
  S,
  { [T in keyof S['tables']]?: Omit<TypedMonitorRequest<Columns<S, T>>, 'select'> },
  Record<string, Omit<MonitorRequest, 'select'>>
>;

/** Refuses the members of `Requests` that are not tables or parts of a request, which inference would let through. */
export type OnlyKnown<S extends SchemaDefinition, Requests> = IfTyped<
  S,
  {
    [T in keyof Requests]: T extends keyof S['tables']
      ? { [Member in keyof Requests[T]]: Member extends keyof MonitorRequest ? unknown : never }
      : never;
  },
  unknown
>;

type Monitored<R, Request> = Request extends { columns: readonly (infer C)[] }
  ? Flat<Pick<R, (C | '_uuid') & keyof R>>
  : R;

/** An update of a monitor with these requests. Its rows have the columns that the requests name. */
export type UpdateOf<S extends SchemaDefinition, Requests = MonitorRequests<S>> = IfTyped<
  S,
  {
    -readonly [T in keyof Requests & keyof S['tables']]?: Record<
      string,
      { old?: Monitored<Row<S, T>, Requests[T]>; new?: Monitored<Row<S, T>, Requests[T]> }
    >;
  },
  Update
>;

type TestedColumn<Request> = Request extends { where: readonly (infer Clause)[] }
  ? Clause extends readonly [infer C, ...unknown[]]
    ? C
    : never
  : never;

/** The part of the schema `S` that a copy with these monitor requests has. */
export type CopyOf<S extends SchemaDefinition, Requests> = IfTyped<
  S,
  DefinedSchema<{
    name: S['name'];
    tables: {
      [T in keyof Requests & keyof S['tables']]: {
        columns: Requests[T] extends { columns: readonly (infer C)[] }
          ? Pick<Columns<S, T>, (C | TestedColumn<Requests[T]>) & keyof Columns<S, T>>
          : Columns<S, T>;
      };
    };
  }>,
  AnySchema
>;
