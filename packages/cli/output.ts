import { escapeControls } from '../transport/index.js';

/**
 * One line of JSON. A BigInt becomes a string, a Map or a Set an array, and bytes become base64.
 */
export function toJsonLine(value: unknown): string {
  return escapeControls(JSON.stringify(value ?? null, replacer));
}

export function print(line: string): void {
  process.stdout.write(`${line}\n`);
}

/**
 * The text may come from a provider, so control characters, which a terminal would obey, are
 * escaped.
 */
export function printError(line: string): void {
  process.stderr.write(`${escapeControls(line)}\n`);
}

export function printTable(rows: readonly (readonly string[])[]): void {
  const cells = rows.map((row) => row.map(escapeControls));
  const widths = cells[0].map((_, column) =>
    cells.reduce((width, row) => Math.max(width, row[column].length), 0),
  );
  for (const row of cells)
    print(
      row
        .map((cell, column) => cell.padEnd(widths[column]))
        .join('  ')
        .trimEnd(),
    );
}

function replacer(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (typeof original === 'bigint') return original.toString();
  if (original instanceof Map || original instanceof Set) return [...original];
  if (original instanceof ArrayBuffer) return Buffer.from(original).toString('base64');
  if (original instanceof Uint8Array || original instanceof DataView) {
    return Buffer.from(original.buffer, original.byteOffset, original.byteLength).toString(
      'base64',
    );
  }
  return ArrayBuffer.isView(original) ? Array.from(original as Float64Array) : value;
}
