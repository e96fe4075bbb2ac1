import { readFileSync, writeFileSync } from 'node:fs';

/**
 * Replaces what a page has between `<!-- name -->` and `<!-- end -->`, for each name that is given.
 * @param {string} path @param {Record<string, string>} sections
 */
export function rewriteSections(path, sections) {
  const rewrite = (old, name) => (name in sections ? `<!-- ${name} -->\n${sections[name]}\n<!-- end -->` : old);
  writeFileSync(path, readFileSync(path, 'utf8').replace(/<!-- (\w+) -->\n.*?<!-- end -->/gs, rewrite));
}
