import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anyBytes, check, cut, pieceSizes } from '../../../test/support/property.js';
import { ProtocolError } from '../failure.js';
import { salvageId } from './nest-tcp-packet.js';
import { type NestTcpMessage, NestTcpReader } from './nest-tcp-reader.js';

function readAll(reader: NestTcpReader, pieces: Buffer[]) {
  const messages: NestTcpMessage[] = [];
  for (const piece of pieces) {
    reader.push(piece);
    for (let message; (message = reader.next());) messages.push(message);
  }
  return messages;
}

const stream = (texts: string[]) =>
  Buffer.from(texts.map((text) => `${text.length}#${text}`).join(''));

test('messages in any script, split at any byte, read alike', async () => {
  const packets = fc.array(
    fc.string({ unit: 'binary' }).map((data) => JSON.stringify({ pattern: 'p', data })),
  );
  await check(
    fc.property(packets, pieceSizes, (texts, sizes) => {
      const messages = readAll(new NestTcpReader(1000), cut(stream(texts), sizes));
      expect(messages.map(({ bytes }) => bytes.toString())).toEqual(texts);
    }),
  );
});

test('an oversize message is skipped, keeping its id and the next message', async () => {
  await check(
    fc.property(fc.integer({ min: 3000, max: 9000 }), pieceSizes, (length, sizes) => {
      const large = JSON.stringify({ pattern: 'p', data: 'é'.repeat(length), id: 'abc-1' });
      const [first, second] = readAll(new NestTcpReader(1000), cut(stream([large, '{}']), sizes));
      expect(first.totalBytes).toBe(Buffer.byteLength(large));
      expect(first.bytes.length).toBeLessThan(1000);
      expect([salvageId(first.bytes), second.bytes.toString()]).toEqual(['"abc-1"', '{}']);
    }),
  );
});

test('any bytes are read or refused, within bounded memory', async () => {
  await check(
    fc.property(
      fc.stringMatching(/^\d{0,12}#?$/),
      anyBytes(3000),
      pieceSizes,
      (start, bytes, sizes) => {
        const reader = new NestTcpReader(1000);
        try {
          readAll(reader, cut(Buffer.concat([Buffer.from(start), bytes]), sizes));
        } catch (error) {
          expect(error).toBeInstanceOf(ProtocolError);
        }
        expect(reader.heldBytes).toBeLessThanOrEqual(1000);
      },
    ),
  );
});
