// `shared-cuckoo` under the `edge-light` condition: as workerd.ts, in Vercel's spelling.

import core from '../../core.wasm?module';
import { useCore } from '../core/wasm/module.js';

useCore(core);

export * from './api.js';
