/**
 * Returns this module's own URL, or in CommonJS its path. scripts/build.js writes the module once for each format,
 * since each has its own way to find that out.
 */
declare const location: () => string | undefined;
export default location;
