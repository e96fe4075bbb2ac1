// Guards calls into the core against stack overflow. An overflow can strike on entering any function, the core's too,
// and leave a lock, a pin or a staged record behind. The `catch` may then have no stack for a function of ours: V8
// needs 40 KB to compile one, and discards code that is unused. So every call that can leave something behind has this
// `catch`, written out in place:
//
//   } catch (error) {
//     core.wasm = core.repairing; // This thread repairs the damage before its next call.
//     core.abandon(); //             Until then, any thread that is held up may do so instead.
//     throw error;
//   }
//
// `abandon` is a bound built-in, which needs less stack than the call into the core has already had. If the call may
// have changed a key, `core.alertWatchers()` follows it.

import type { Exports } from './exports.js';

/** The members of `Core` that the `catch` uses. */
export interface GuardedCore {
  wasm: Exports;
  readonly repairing: Exports;
  readonly abandon: () => void;
  readonly alertWatchers: () => void;
}

/** Exports with no wrapper: they take neither lock nor pin, or are so hot that their callers have the `catch`. */
const UNGUARDED =
  /^(atomic|counter|stopwatch|mutex|refCount|objectIsClosed|finish|cache(Get|Store)|mapStage|mapIdentify|mapView|map(Get|Write)(32|Text)?$|map(Set|Add|Delete)32|refMap(Take32|Release)$)/;

type Call = (...args: unknown[]) => unknown;

function guard(call: Call, core: GuardedCore): Call {
  return (a, b, c, d) => {
    try {
      return call(a, b, c, d);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  };
}

/** Wraps every export but the `UNGUARDED` in the `catch` above. The wrapper passes on at most four arguments. */
export function guarded(exports: Exports, core: GuardedCore): Exports {
  const calls = Object.entries(exports).map(([name, call]) => [name, UNGUARDED.test(name) ? call : guard(call, core)]);
  // Spreading makes an object with V8's fast properties, whose functions the optimiser can treat as constants.
  return { ...Object.fromEntries(calls) };
}

/** A stand-in for the exports. Each function first calls `before`, which returns the real exports to use. */
export function intercepted(before: () => Exports): Exports {
  const get =
    (_: Exports, name: keyof Exports): Call =>
    (...args) =>
      Reflect.apply(before()[name], undefined, args);
  return new Proxy({} as Exports, { get });
}
