/**
 * Decodes a text file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order
 * mark. Undefined if it is neither, since guessing a code page would change the text silently.
 */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes);
    return text.includes('\0') ? undefined : text;
  } catch {
    return undefined;
  }
}

/** JSON and PEM start with an ASCII character, so UTF-16 without a mark shows a zero byte. */
function detectEncoding([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}
