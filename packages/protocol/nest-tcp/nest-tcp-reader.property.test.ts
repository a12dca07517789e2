import * as fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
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

test('messages read alike however far the bytes are ahead of their reading', async () => {
  const packets = fc.array(fc.string({ unit: 'binary' }).map((data) => JSON.stringify({ data })));
  await check(
    fc.property(packets, pieceSizes, fc.integer({ min: 1, max: 20 }), (texts, sizes, period) => {
      const reader = new NestTcpReader(1000);
      const messages: (NestTcpMessage | undefined)[] = [];
      for (const [index, piece] of cut(stream(texts), sizes).entries()) {
        reader.push(piece);
        if (index % period === 0) messages.push(reader.next());
      }
      while (reader.waitingBytes > 0) messages.push(reader.next());
      expect(messages.flatMap((each) => each?.bytes.toString() ?? [])).toEqual(texts);
      expect(reader.hasUnread).toBe(false);
    }),
  );
});

test('a backlog is not copied again for each piece that joins it', () => {
  const piece = stream([JSON.stringify({ data: 'x'.repeat(1000) })]);
  const reader = new NestTcpReader(2000);
  const allocators = [vi.spyOn(Buffer, 'concat'), vi.spyOn(Buffer, 'allocUnsafe')];
  onTestFinished(() => allocators.forEach((spy) => spy.mockRestore()));
  for (let count = 0; count < 200; count++) reader.push(piece);
  const allocated = allocators.flatMap(({ mock }) =>
    mock.results.map(({ value }) => value as Buffer),
  );
  const allocatedBytes = allocated.reduce((sum, { length }) => sum + length, 0);
  expect(reader.waitingBytes).toBe(200 * piece.length);
  expect(allocatedBytes).toBeLessThan(5 * reader.waitingBytes);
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
