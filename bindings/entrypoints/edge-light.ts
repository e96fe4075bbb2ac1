// The entry `shared-cuckoo` under the `edge-light` export condition. It imports the compiled core as workerd.ts does,
// but with Vercel's `?module` suffix.

import core from '../../core.wasm?module';
import { useCore } from '../core/wasm/module.js';

useCore(core);

export * from './api.js';
