// Metadata that a serializer or a deserializer adds to a stock client's packets.
import type { WireContext } from 'nestwire';
import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { stockClient } from '../support/stock.js';

test('a value that the deserializer leaves undefined is no header', async () => {
  const deserialize = (message: any) => ({
    ...message,
    metadata: { authorization: message.token, tenant: 'acme' },
  });
  const read = (_: unknown, context: WireContext) => Object.fromEntries(context.getHeaders());
  const options = { acceptNestTcp: true, deserializer: { deserialize } };
  const { port } = await startHandlers({ read }, options);
  expect(await stockClient(port).collect('read')).toEqual([{ tenant: 'acme' }]);
});

test.each(['a stock client', 'a WireClient'])(
  'from %s, a null in the metadata is not the key "null"',
  async (sender) => {
    const read = (_: unknown, context: WireContext) => Object.fromEntries(context.getHeaders());
    const { port, client } = await startHandlers({ read }, { acceptNestTcp: true });
    const metadata = { 'idempotency-key': null, tenant: 'acme' };
    const addMetadata = (packet: object) => Object.assign(packet, { metadata });
    client.setOnDispatchHook(addMetadata);
    const [headers] =
      sender === 'a WireClient'
        ? [await client.call('read', 0)]
        : await stockClient(port, undefined, { serializer: { serialize: addMetadata } }).collect(
            'read',
          );
    expect(headers).toEqual({ tenant: 'acme' });
  },
);

const deep = Array.from({ length: 200 }).reduce((inner) => ({ inner, id: 'data' }), {});

test.each([
  ['too large', 'x'.repeat(500_000), /over the limit/],
  ['too deep', deep, /nests deeper/],
])('a call that is %s fails, though metadata follows its id', async (_, data, message) => {
  const metadata = { authorization: 't'.repeat(2000), user: { name: 'Zoë', id: 7 } };
  const serializer = { serialize: (packet: object) => ({ ...packet, metadata }) };
  const options = { acceptNestTcp: true, maxMessageBytes: 64 * 1024 };
  const { port } = await startHandlers({ save: () => 'saved' }, options);
  const { collect } = stockClient(port, undefined, { serializer });
  await expect(collect('save', data)).rejects.toMatchObject({
    message: expect.stringMatching(message),
  });
  expect(await collect('save')).toEqual(['saved']);
});
