/** The release core as text, without its optional part. scripts/build.js writes the module. */
declare const spelt: string;
export default spelt;
