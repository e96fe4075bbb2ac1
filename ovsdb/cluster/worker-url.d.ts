/**
 * Returns the location of ovsdb-lease-worker.js. scripts/build.js writes this module, as it does reads/worker-url.js.
 */
declare const workerUrl: () => URL | string;
export default workerUrl;
