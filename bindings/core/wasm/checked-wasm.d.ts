/** The checked core as text. scripts/build.js writes the module. */
declare const encoded: string;
export default encoded;
