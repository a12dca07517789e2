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
