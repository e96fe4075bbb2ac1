// `shared-cuckoo` under the `workerd` condition. That runtime compiles only the modules that a program imports.

import core from '../../core.wasm';
import { useCore } from '../core/wasm/module.js';

useCore(core);

export * from './api.js';
