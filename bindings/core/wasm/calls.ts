// Calls that a stack overflow cuts short. It can strike on entering any function, the core's too, with
// a lock, a pin or a staged record left behind. A `catch` may then have no room for a function of ours:
// V8 wants 40 KB to compile one, and discards unused code. So wherever something can be left behind:
//
//   } catch (error) {
//     core.wasm = core.repairing; // this thread tidies up before its next call,
//     core.abandon(); //             and until then any other that is held up may do so
//     throw error;
//   }
//
// `abandon` is a bound built-in, which needs less room than the call into the core has already had. Where the
// call may have changed a key, `core.alertWatchers()` follows it.

import type { Exports } from './exports.js';

export interface GuardedCore {
  wasm: Exports;
  readonly repairing: Exports;
  readonly abandon: () => void;
  readonly alertWatchers: () => void;
}

/** These exports take neither lock nor pin, or are so hot that their callers have the `catch` themselves. */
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

export function guarded(exports: Exports, core: GuardedCore): Exports {
  const calls = Object.entries(exports).map(([name, call]) => [name, UNGUARDED.test(name) ? call : guard(call, core)]);
  // A copy with fast properties, whose functions the optimiser can treat as constants.
  return { ...Object.fromEntries(calls) };
}

/** Exports that all call `before` first, and then whatever it returns. */
export function intercepted(before: () => Exports): Exports {
  const get =
    (_: Exports, name: keyof Exports): Call =>
    (...args) =>
      Reflect.apply(before()[name], undefined, args);
  return new Proxy({} as Exports, { get });
}
