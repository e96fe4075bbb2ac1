import { serve } from './serve.js';

self.onmessage = async ({ data }) => self.postMessage(await serve(data));
