import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Stands for a slow query and a template. No two renderings are alike, so a cached one can be recognized. */
export async function render(topic: string): Promise<string> {
  await setTimeout(200);
  const title = escapeHtml(topic);
  return `<!doctype html>\n<title>${title}</title>\n<h1>${title}</h1>\n<p>Rendering ${randomUUID()}</p>\n`;
}
