/**
 * Returns the URL or path of this module, or of the bundle that contains it, or `undefined` in some bundles.
 * scripts/build.js writes the module.
 */
declare const location: () => string | undefined;
export default location;
