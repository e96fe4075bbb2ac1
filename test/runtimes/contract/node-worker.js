import { parentPort } from 'node:worker_threads';
import { serve } from './serve.js';

parentPort.on('message', async (data) => parentPort.postMessage(await serve(data)));
