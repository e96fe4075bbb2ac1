import { oneLine } from '../escape.js';

/** Rows as aligned columns. Columns from `rightFrom` on are aligned to the right. */
export function columns(rows: (string | number)[][], rightFrom = Number.POSITIVE_INFINITY): string {
  const cells = rows.map((row) => row.map((cell) => oneLine(String(cell))));
  const width = (column: number): number =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0);
  const widths = cells[0]?.map((_, column) => width(column));
  const pad = (cell: string, column: number): string =>
    column < rightFrom ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return cells.map((row) => `${row.map(pad).join('  ').trimEnd()}\n`).join('');
}

/** Four significant digits, and whole numbers in full. */
export function brief(number: number): number {
  return Math.abs(number) >= 1000 ? Math.round(number) : Number(number.toPrecision(4));
}
