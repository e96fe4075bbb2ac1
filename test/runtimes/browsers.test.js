import { once } from 'node:events';
import { mkdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { BROWSERS } from './browsers.js';
import { ALL_CASES, expectAllPassed, folder, SINGLE_THREAD_CASES } from './support.js';
import { esbuild, puppeteer, vite } from './tools/index.js';
import { coresIn, webpackBuild } from './webpack.js';

const HEADERS = {
  isolated: { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' },
  plain: {},
  webpack: {},
  'no-eval': { 'Content-Security-Policy': "script-src 'self' 'wasm-unsafe-eval'" },
  strict: { 'Content-Security-Policy': "script-src 'self'" },
};

let origin;
let demo;
let webpacked;
const server = createServer((request, response) => {
  const [, kind, file] = /^\/(isolated|plain|no-eval|strict|webpack)\/([\w-]+\.js)?$/.exec(request.url) ?? [];
  if (!kind) return response.writeHead(404).end();
  response.writeHead(200, { ...HEADERS[kind], 'Content-Type': file ? 'text/javascript' : 'text/html' });
  if (!file) return response.end('<!doctype html><script type="module" src="page.js"></script>');
  response.end(kind === 'webpack' ? webpacked : readFileSync(join(folder, 'bundle', file)));
});

beforeAll(async () => {
  const scripts = ['page', 'worker', 'listens-first', 'imports-first', 'restless'];
  const entryPoints = scripts.map((name) => join(folder, 'contract', `${name}.js`));
  await esbuild.build({ entryPoints, bundle: true, minify: true, format: 'esm', outdir: join(folder, 'bundle') });
  webpacked = await webpackBuild({ entry: './contract/single-page.js' }, 'webpack-web');
  await once(server.listen(0, '127.0.0.1'), 'listening');
  origin = `http://127.0.0.1:${server.address().port}`;
  const root = join(folder, 'examples/demo');
  await vite.build({ root, logLevel: 'warn' });
  demo = await vite.preview({ root, preview: { port: 0 } });
});

afterAll(async () => {
  server.close();
  await demo?.close();
});

describe.each(Object.keys(BROWSERS))('%s', (name) => {
  let browser;
  beforeAll(async () => {
    browser = await puppeteer.launch({ ...BROWSERS[name](), headless: true, protocolTimeout: 230_000 });
    console.log(await browser.version());
  });
  afterAll(() => browser?.close());

  async function visit(url) {
    const page = await browser.newPage();
    const errors = [];
    page.on('pageerror', (error) => errors.push(String(error)));
    onTestFinished(async () => {
      await page.close();
      // Firefox also reports the refusals that two of the tests provoke.
      expect(
        errors.filter((error) => !(/strict|no-eval/.test(url) && error.includes('Content-Security-Policy'))),
      ).toEqual([]);
    });
    await page.goto(url);
    return page;
  }

  /** The error that the expression throws in the page. */
  const errorOf = (page, expression) =>
    page.evaluate(`(() => { try { ${expression} } catch (error) { return error.code + ': ' + error.message } })()`);

  test('keeps the contract, from an esbuild bundle', async () => {
    const page = await visit(`${origin}/isolated/`);
    expectAllPassed(
      { ...(await page.evaluate('runSingleThread()')), ...(await page.evaluate('runWithWorkers()')) },
      ALL_CASES,
    );
  });

  test('keeps the contract, from webpack’s production build, which holds the core once', async () => {
    expect(await coresIn(webpacked)).toBe(1);
    const page = await visit(`${origin}/webpack/`);
    expectAllPassed(await page.evaluate('runSingleThread()'), SINGLE_THREAD_CASES);
  });

  test.each(['listens-first.js', 'imports-first.js'])('leaves the first messages of %s as they are', async (file) => {
    const page = await visit(`${origin}/isolated/`);
    expect(await page.evaluate(`sendEarly('${file}', 500)`)).toEqual(
      Array.from({ length: 500 }, (_, data) => ({ data, isTrusted: true, ports: data === 499 ? 1 : 0 })),
    );
  });

  test('recovers a worker that never yields after the import, and not before it has stopped', async () => {
    const page = await visit(`${origin}/isolated/`);
    expect(await page.evaluate('killRestless()')).toEqual({ threadsBefore: 2, ownerDied: true, ranOn: false });
  });

  test('takes a worker that yields at last for alive, and still recovers it later', async () => {
    const page = await visit(`${origin}/isolated/`);
    expect(await page.evaluate('calmRestless()')).toEqual({ threads: 2, isLocked: true, ownerDied: true });
  });

  test('works on one thread without isolation, and names the headers', async () => {
    const page = await visit(`${origin}/plain/`);
    expectAllPassed(await page.evaluate('runSingleThread()'), SINGLE_THREAD_CASES);
    expect(await errorOf(page, 'SharedHeap.create().handle')).toMatch(
      /^ERR_UNSUPPORTED.*Cross-Origin-Opener-Policy: same-origin.*Cross-Origin-Embedder-Policy: require-corp/,
    );
  });

  test('says what to do when compiling is forbidden', async () => {
    const page = await visit(`${origin}/strict/`);
    // From a timer, because code that a debugger evaluates is exempt from the policy.
    const message = await page.evaluate(
      'new Promise((resolve) => setTimeout(() => { try { resolve(typeof SharedHeap.create()) } catch (error) { resolve(error.code + error.message) } }))',
    );
    expect(message).toMatch(/^ERR_UNSUPPORTED.*wasm-unsafe-eval/s);
  });

  test('keeps the contract where eval is forbidden, and causes no violation report', async () => {
    const page = await visit(`${origin}/no-eval/`);
    const report = await page.evaluate('new Promise((resolve) => setTimeout(() => resolve(runSingleThread())))');
    expectAllPassed(report, SINGLE_THREAD_CASES);
    // A violation of our own shows that the policy is in force, and that earlier reports have arrived.
    await page.evaluate("void document.head.append(Object.assign(document.createElement('script'), { text: '0' }))");
    await expect.poll(() => page.evaluate('violations'), { timeout: 30_000 }).toContain('inline');
    expect(await page.evaluate('violations')).toEqual(['inline']);
  });

  test('runs the demo, from a Vite build, and loses nothing to its button', async () => {
    const page = await visit(demo.resolvedUrls.local[0]);
    await page.waitForFunction("document.querySelector('#size').textContent.length > 6", { timeout: 40_000 });
    for (const kills of [1, 2]) {
      await page.click('button');
      await page.waitForFunction(`document.querySelector('ul').textContent.split('carries on').length > ${kills}`, {
        timeout: 40_000,
      });
    }
    const lines = await page.$$eval('li', (items) => items.map((item) => item.textContent));
    expect(lines).toEqual([1, 2].map((n) => expect.stringMatching(`^Worker ${n} was killed .* keys: 0 lost`)));
    mkdirSync('build', { recursive: true });
    await page.screenshot({ path: `build/demo-${name.toLowerCase()}.png`, fullPage: true });
  });
});
