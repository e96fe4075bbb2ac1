// The little that the contract needs of a test framework, in a form that runs everywhere.

const text = (value) =>
  JSON.stringify(value, (_, part) => (typeof part === 'bigint' || part === undefined ? `${part}!` : part));

export function same(actual, expected) {
  if (text(actual) !== text(expected))
    throw new Error(`expected ${text(expected)?.slice(0, 300)}, got ${text(actual)?.slice(0, 300)}`);
}

export function codeOf(action) {
  try {
    action();
    return 'no error';
  } catch (error) {
    return error.code ?? error.name;
  }
}

export const delay = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

export async function until(what, done) {
  for (let waited = 0; !done(); waited += 5) {
    if (waited > 60_000) throw new Error(`gave up waiting until ${what}`);
    await delay(5);
  }
}

export async function runCases(cases, setUp) {
  const report = {};
  for (const [name, body] of Object.entries(cases)) {
    const context = setUp();
    try {
      await body(context);
      report[name] = 'ok';
    } catch (error) {
      report[name] = `${error}\n${error.stack}`;
    }
    await context.tearDown();
  }
  return report;
}
