/** The patch that adds the optional part to the release core; see scripts/split-core.js. The build writes it. */
declare const patch: { steps: [copied: number, skipped: number, inserted: number][]; inserted: string };
export default patch;
