import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { delimiter, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { ALL_CASES, expectAllPassed, folder, SINGLE_THREAD_CASES } from './support.js';
import { esbuild, puppeteer, vite } from './tools/index.js';

const HEADERS = {
  isolated: { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' },
  plain: {},
  strict: { 'Content-Security-Policy': "script-src 'self'" },
};

function find(variable, names) {
  const candidates = process.env.PATH.split(delimiter).flatMap((directory) =>
    names.map((name) => join(directory, name)),
  );
  const path = process.env[variable] ?? candidates.find(existsSync);
  if (!path) throw new Error(`None of ${names.join(', ')} is on the PATH. Install one, or set ${variable}.`);
  return path;
}

const BROWSERS = {
  Chromium: () => ({
    executablePath: find('CHROMIUM', ['chromium', 'chromium-browser', 'google-chrome']),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-component-update',
      ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    ],
  }),
  Firefox: () => ({ browser: 'firefox', executablePath: find('FIREFOX', ['firefox-esr', 'firefox']) }),
};

let origin;
let demo;
const server = createServer((request, response) => {
  const [, kind, file] = /^\/(isolated|plain|strict)\/(page\.js|worker\.js)?$/.exec(request.url) ?? [];
  if (!kind) return response.writeHead(404).end();
  response.writeHead(200, { ...HEADERS[kind], 'Content-Type': file ? 'text/javascript' : 'text/html' });
  response.end(
    file ? readFileSync(join(folder, 'bundle', file)) : '<!doctype html><script type="module" src="page.js"></script>',
  );
});

beforeAll(async () => {
  const entryPoints = ['page.js', 'worker.js'].map((name) => join(folder, 'contract', name));
  await esbuild.build({ entryPoints, bundle: true, minify: true, format: 'esm', outdir: join(folder, 'bundle') });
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
      // Firefox also reports the refusal that one of the tests provokes.
      expect(errors.filter((error) => !(url.includes('strict') && error.includes('Content-Security-Policy')))).toEqual(
        [],
      );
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

  test('delivers a worker’s first messages once each, in order, with their ports', async () => {
    const page = await visit(`${origin}/isolated/`);
    const numbers = await page.evaluate(`new Promise(async (resolve) => {
      const [worker, { port1, port2 }] = [new Worker('./worker.js', { type: 'module' }), new MessageChannel()];
      port1.onmessage = ({ data }) => resolve(data);
      for (let n = 0; n < 500; n++) {
        worker.postMessage(n, n === 499 ? [port2] : []);
        if (n % 10 === 9) await new Promise((next) => setTimeout(next));
      }
    })`);
    expect(numbers).toEqual(Array.from({ length: 500 }, (_, n) => n));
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
