/** The release core as base64. scripts/build.js writes the module. */
declare const base64: string;
export default base64;
