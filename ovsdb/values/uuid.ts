// Parses and generates UUIDs. A UUID is held as its text in lower case, which sorts in the same order as its bits.

export const ZERO_UUID = '00000000-0000-0000-0000-000000000000';
export const UUID_LENGTH = ZERO_UUID.length;

const UUID = /^[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}$/i;

export const parseUuid = (text: unknown): string | undefined =>
  typeof text === 'string' && UUID.test(text) ? text.toLowerCase() : undefined;

/**
 * Returns a random UUID. The fallback is for web pages that are not secure contexts, which lack `crypto.randomUUID`.
 */
export const randomUuid = (): string =>
  crypto.randomUUID?.() ??
  'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx'.replace(/x/g, () =>
    (crypto.getRandomValues(new Uint8Array(1))[0] & 15).toString(16),
  );
