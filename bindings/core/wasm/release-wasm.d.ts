/** The release core as text, without its optional part. scripts/build.js writes the module. */
declare const encoded: string;
export default encoded;
