// The public TypeScript types of keys and values, and the options that several classes share.

/** The types that are `number`s in JavaScript. */
export type NumberType = 'u32' | 'i32' | 'f64';
/** The types that are `bigint`s in JavaScript. */
export type BigIntType = 'u64' | 'i64';
/**
 * The names of the types that a key can have. `'u32'`, `'i32'` and `'f64'` are `number`s, `'u64'` and `'i64'` are
 * `bigint`s, and `'bytes'` is a `Uint8Array`. A key may have up to 64 KiB, with a string counted as UTF-8.
 */
export type KeyType = NumberType | BigIntType | 'string' | 'bytes';

/**
 * Stores values of your own type as bytes. Pass it as the `value` option. Its methods must be synchronous, and an error
 * from one reaches the caller of the map's method.
 */
export interface Codec<V> {
  /**
   * Identifies the encoding, in 1 to 1,024 characters. Opening an object with a codec of another name than its
   * creator's throws `ERR_TYPE_MISMATCH`.
   */
  readonly name: string;
  /**
   * Returns the bytes to store, up to 256 MiB. They are copied, so the codec may reuse its buffer. `value` is never
   * `undefined` or a promise. `compareAndSet` compares these bytes.
   */
  encode(value: V): Uint8Array;
  /** Returns the value that `bytes` encode. `bytes` is a copy, which the codec may keep. */
  decode(bytes: Uint8Array): V;
}

/**
 * The types that a value can have: any key type, `'json'` for what `JSON.stringify` accepts, or a codec. A stored value
 * may have up to 256 MiB.
 */
export type ValueType = KeyType | 'json' | Codec<unknown>;

/** Every JavaScript type that a key can have. */
export type Key = number | bigint | string | Uint8Array;

/** The JavaScript type for a key or value type: `TypeOf<'u32'>` is `number`, and `TypeOf<'json'>` is `unknown`. */
export type TypeOf<T> = T extends NumberType
  ? number
  : T extends BigIntType
    ? bigint
    : T extends 'string'
      ? string
      : T extends 'bytes'
        ? Uint8Array
        : T extends Codec<infer V>
          ? V
          : unknown;

/** `Uint8Array<ArrayBuffer>`, which `Blob` and `fetch` ask for, written so that TypeScript before 5.7 can read it. */
type OwnBytes = ReturnType<Uint8Array['slice']>;

/** What reading a value of this type gives: bytes are a copy, in an `ArrayBuffer` of their own. */
export type CopyOf<T> = T extends 'bytes' ? OwnBytes : TypeOf<T>;

/**
 * What can be stored as a `V`. If `V` is a plain `Uint8Array`, one in any kind of buffer will do. A subclass that a
 * codec asks for, such as `Buffer`, is still required.
 */
export type Storable<V> = V | (V extends Uint8Array ? (keyof V extends keyof Uint8Array ? Uint8Array : never) : never);

/**
 * `T`, unless the argument is a promise, which is then a type error even where `T` is `unknown`. `Then` is inferred
 * from the argument's `then` property. It stays `never` if there is none, so generic callers are not affected. The
 * first test lets an argument of type `any` through.
 */
export type Settled<T, Then> = 0 extends 1 & Then
  ? T
  : [Then] extends [never]
    ? T
    : [Then] extends [(...args: never) => unknown]
      ? T & { then: Then } & { error: 'a promise is never a value: await it first' }
      : T;

/** The key types that go with a JavaScript type. */
export type KeyTypeFor<K> = K extends number
  ? NumberType
  : K extends bigint
    ? BigIntType
    : K extends string
      ? 'string'
      : K extends Uint8Array
        ? 'bytes'
        : never;

/** The value types that can hold a JavaScript type. */
export type ValueTypeFor<V> = KeyTypeFor<V> | 'json' | Codec<V>;

/** `number` or `bigint`, whichever `V` is. For other values it is `never`, so that `add` cannot be called. */
export type Numeric<V> = V extends number ? number : V extends bigint ? bigint : never;

/** The typed arrays that `getMany` can fill with values of type `V`. */
export type NumericArray<V> = V extends number
  ? Uint32Array | Int32Array | Float64Array
  : V extends bigint
    ? BigUint64Array | BigInt64Array
    : never;

/** What `columns` gives for keys or values of type `T`: the typed array of a numeric type, and otherwise an array. */
export type ColumnOf<T> = [T] extends [number] | [bigint] ? NumericArray<T> : T[];

/** The `frozen` option. It applies to one opening of a map, a cell or a cache, and other openings may differ. */
export interface FrozenOption {
  /**
   * For `'json'` and codec values; off by default. `get` then returns a deeply frozen object, and skips decoding by
   * returning the same object for as long as the stored value is unchanged and the thread keeps the object. It is never
   * stale. The thread keeps up to `max` objects, by default 65,536. Their stored keys and values may total `maxBytes`:
   * by default 64 MiB, and never more than a cache's own `maxBytes`.
   */
  frozen?: boolean | { max?: number; maxBytes?: number };
}

/** The options of `watch`. */
export interface WatchOptions {
  /** Aborting this signal ends the iteration, without an error. */
  signal?: AbortSignal;
}

/** The options of a call that waits for a mutex or for readers. */
export interface WaitOptions {
  /**
   * The milliseconds to wait in all before `ERR_LOCK_TIMEOUT`: 0 to `Infinity`. By default, the wait goes on until a
   * single thread has held it up for the heap's `lockTimeout`.
   */
  timeout?: number;
}
