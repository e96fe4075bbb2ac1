// Formatting tables and numbers for the text replies of the built-in commands.

import { oneLine } from '../escape.js';

/** Formats rows as aligned columns. The columns from index `rightFrom` on are aligned to the right. */
export function columns(rows: (string | number)[][], rightFrom = Number.POSITIVE_INFINITY): string {
  const cells = rows.map((row) => row.map((cell) => oneLine(String(cell))));
  const width = (column: number): number =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0);
  const widths = cells[0]?.map((_, column) => width(column));
  const pad = (cell: string, column: number): string =>
    column < rightFrom ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return cells.map((row) => `${row.map(pad).join('  ').trimEnd()}\n`).join('');
}

/** Rounds to four significant digits, or from 1,000 up to a whole number. */
export function brief(number: number): number {
  return Math.abs(number) >= 1000 ? Math.round(number) : Number(number.toPrecision(4));
}
