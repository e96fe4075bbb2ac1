/** The URL or path of this module, or of the bundle that it is in; undefined in some bundles. scripts/build.js writes it. */
declare const location: () => string | undefined;
export default location;
