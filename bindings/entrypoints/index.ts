// The default entry `shared-cuckoo`. It embeds the WebAssembly core as text, so no bundler or server needs setting up.

import { useCore } from '../core/wasm/module.js';
import releaseWasm from '../core/wasm/release-wasm.js';

useCore(releaseWasm);

export * from './api.js';
