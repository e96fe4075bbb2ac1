/**
 * Returns the location of worker.js. scripts/build.js writes this module once for ES modules and once for CommonJS,
 * since each has its own way to locate a file.
 */
declare const workerUrl: () => URL | string;
export default workerUrl;
