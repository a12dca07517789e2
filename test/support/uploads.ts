// Handlers that read an upload.
import type { WireContext } from 'nestwire';
import { collect } from './streams.js';

export async function measure(_: unknown, { input }: WireContext) {
  let bytes = 0;
  for await (const chunk of input) bytes += chunk.length;
  return bytes;
}

export const gather = (_: unknown, { input }: WireContext) => collect(input);
