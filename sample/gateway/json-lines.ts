import { BadRequestException } from '@nestjs/common';

const MAX_LINE_CHARS = 64 * 1024;

/** The value on each line that is not blank. It holds one chunk and one line at a time. */
export async function* fromJsonLines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator {
  // The decoder drops a byte-order mark, and joins a character whose bytes are in two chunks.
  const decoder = new TextDecoder();
  let [rest, count] = ['', 0];
  function* parse(lines: string[]): Generator {
    for (const line of lines) {
      count++;
      if (line.trim() !== '') yield parseLine(line, count);
    }
  }
  for await (const chunk of chunks) {
    const lines = (rest + decoder.decode(chunk, { stream: true })).split('\n');
    rest = lines.pop()!;
    yield* parse(lines);
    if (rest.length > MAX_LINE_CHARS)
      throw new BadRequestException(`Line ${count + 1} is too long.`);
  }
  yield* parse([rest + decoder.decode()]);
}

function parseLine(line: string, number: number): unknown {
  try {
    // The decoder puts this character in place of bytes that are not UTF-8.
    if (!line.includes('\uFFFD')) return JSON.parse(line);
  } catch {
    // Reported below: the parser's own message would quote the line.
  }
  throw new BadRequestException(`Line ${number} is not one JSON value in UTF-8.`);
}
