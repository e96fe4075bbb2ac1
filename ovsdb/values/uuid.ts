// A UUID is its text in lower case, which sorts as its bits do.

export const ZERO_UUID = '00000000-0000-0000-0000-000000000000';
export const UUID_LENGTH = ZERO_UUID.length;

const UUID = /^[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}$/i;

export const parseUuid = (text: unknown): string | undefined =>
  typeof text === 'string' && UUID.test(text) ? text.toLowerCase() : undefined;

/** `crypto.randomUUID` is missing from pages that are not secure contexts. */
export const randomUuid = (): string =>
  crypto.randomUUID?.() ??
  'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx'.replace(/x/g, () =>
    (crypto.getRandomValues(new Uint8Array(1))[0] & 15).toString(16),
  );
