/** The types that are `number`s in JavaScript. */
export type NumberType = 'u32' | 'i32' | 'f64';
/** The types that are `bigint`s in JavaScript. */
export type BigIntType = 'u64' | 'i64';
/** What a key can be. */
export type KeyType = NumberType | BigIntType | 'string' | 'bytes';

/** Stores values of your own type as bytes. Every thread must pass a codec of the same name. */
export interface Codec<V> {
  readonly name: string;
  encode(value: V): Uint8Array;
  /** `bytes` is a copy, which the codec may keep. */
  decode(bytes: Uint8Array): V;
}

/** What a value can be. */
export type ValueType = KeyType | 'json' | Codec<unknown>;

/** Every JavaScript type that a key can have. */
export type Key = number | bigint | string | Uint8Array;

/** The JavaScript type that goes with a key or value type. */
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

/** `Uint8Array<ArrayBuffer>`, which `Blob` and `fetch` ask for, spelt so that TypeScript before 5.7 can read it. */
type OwnBytes = ReturnType<Uint8Array['slice']>;

/** What reading a value of this type gives: bytes are a copy, in an `ArrayBuffer` of their own. */
export type CopyOf<T> = T extends 'bytes' ? OwnBytes : TypeOf<T>;

/** What can be stored as a `V`: plain bytes may be in any kind of buffer. A codec's subclass, such as `Buffer`, stays. */
export type Storable<V> = V | (V extends Uint8Array ? (keyof V extends keyof Uint8Array ? Uint8Array : never) : never);

/**
 * `T`, unless the argument is a promise, which even `unknown` would otherwise accept. `Then` is inferred
 * from the argument's `then`, and stays `never` without one, so that generic callers are not affected.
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

/** `V` if it is numeric; otherwise nothing can be passed. */
export type Numeric<V> = V extends number ? number : V extends bigint ? bigint : never;

/** The typed arrays that `getMany` can fill with values of type `V`. */
export type NumericArray<V> = V extends number
  ? Uint32Array | Int32Array | Float64Array
  : V extends bigint
    ? BigUint64Array | BigInt64Array
    : never;

/** What `columns` gives for keys or values of type `T`: the typed array of a numeric type, and otherwise an array. */
export type ColumnOf<T> = [T] extends [number] | [bigint] ? NumericArray<T> : T[];

/** It belongs to one opening of a map, a cell or a cache, and not to its type. */
export interface FrozenOption {
  /**
   * For `'json'` and codec values: `get` returns a deeply frozen object, and the very same one for as long as
   * the stored value is unchanged and the thread keeps it. The thread keeps up to `max` of them, by default 65,536,
   * whose stored keys and values have up to `maxBytes`: by default 64 MiB, and never more than a cache's own.
   */
  frozen?: boolean | { max?: number; maxBytes?: number };
}

export interface WatchOptions {
  /** Ends the loop, without an error. */
  signal?: AbortSignal;
}

/** For calls that wait for another thread's code. */
export interface WaitOptions {
  /**
   * Milliseconds before `ERR_LOCK_TIMEOUT`; may be `Infinity`. Without it, the wait goes on until
   * one thread has held it up for the heap's `lockTimeout`.
   */
  timeout?: number;
}
