/** The package's version. scripts/build.js writes the module. */
declare const version: string;
export default version;
