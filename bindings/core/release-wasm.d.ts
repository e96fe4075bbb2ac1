/** The release core as text. scripts/build.js writes the module. */
declare const spelt: string;
export default spelt;
