/** Where worker.js is. The build writes this module, since ES modules and CommonJS ask in different ways. */
declare const workerUrl: () => URL | string;
export default workerUrl;
