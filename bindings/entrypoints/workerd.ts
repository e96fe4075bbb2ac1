// The entry `shared-cuckoo` under the `workerd` export condition. That runtime forbids compiling WebAssembly from
// bytes, so this entry imports the core as a module.

import core from '../../core.wasm';
import { useCore } from '../core/wasm/module.js';

useCore(core);

export * from './api.js';
