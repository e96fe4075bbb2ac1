// scripts/build.js writes this module: a private copy of msgpackr's build without eval.
export { clearSource, Packr, REUSE_BUFFER_MODE, Unpackr } from 'msgpackr';
