// Sends a message whose text is made step by step. A short one is made at once. Any other is streamed, a time slice at
// a time and only as fast as the peer reads, so it neither holds up other clients nor piles up in memory.

import type { Text } from '../rows/format-table.js';
import { nextSlice, SLICE_MS } from '../scheduling/slices.js';
import { runSlice } from '../scheduling/steps.js';
import type { LongMessage, Outbox } from './outbox.js';

/** Short texts are joined until they have this many characters. */
const JOINED_CHARACTERS = 2 ** 16;

export type Texts = Iterator<Text, void, void>;
/** The text around a message's body. */
export type Frame = Pick<LongMessage, 'opening' | 'closing' | 'isOptional'>;

/** What one time slice has made. `last` is a text that is not joined to the others, because it is long, or is bytes. */
interface Slice {
  readonly text: string;
  readonly last: Text;
  readonly isDone: boolean;
}

function makeSlice(texts: Texts, end: number): Slice {
  for (let text = ''; ; ) {
    const { done, value } = runSlice(texts, end);
    if (done) return { text, last: '', isDone: true };
    if (typeof value !== 'string' || value.length > JOINED_CHARACTERS / 2) return { text, last: value, isDone: false };
    // The first text is often the only one, so the time is not checked until the next step has shown whether it is.
    const isFirst = text === '' && value !== '';
    text += value;
    if (text.length > JOINED_CHARACTERS || (!isFirst && performance.now() > end))
      return { text, last: '', isDone: false };
  }
}

async function* remainingTexts(first: Slice | undefined, texts: Texts): AsyncGenerator<Text> {
  for (let slice = first; ; slice = makeSlice(texts, performance.now() + SLICE_MS)) {
    // An empty text lets the outbox count the memory that the work holds, and stop it if the peer has gone.
    if (slice) yield slice.text;
    if (slice?.last) yield slice.last;
    if (slice?.isDone) return;
    await nextSlice();
  }
}

/**
 * Sends the message if it is short and can be made by the time `end`. Otherwise it sends nothing, and returns the body
 * that the caller must pass to `Outbox.sendLong`.
 */
export function sendIfShort(outbox: Outbox, frame: Frame, texts: Texts, end: number): AsyncGenerator<Text> | undefined {
  const first = outbox.isBacklogged ? undefined : makeSlice(texts, end);
  if (!first?.isDone) return remainingTexts(first, texts);
  if (first.text || !frame.isOptional) outbox.send(frame.opening + first.text + frame.closing);
  return undefined;
}

/** Sends a message that needs no read view. `held.heldBytes` estimates the memory that `texts` holds. */
export function sendTexts(outbox: Outbox, frame: Frame, texts: Texts, held: { readonly heldBytes: number }): void {
  const body = sendIfShort(outbox, frame, texts, performance.now() + SLICE_MS);
  if (!body) return;
  outbox.sendLong({
    ...frame,
    body,
    get heldBytes() {
      return held.heldBytes;
    },
  });
}
