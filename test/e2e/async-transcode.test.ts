import { Idempotent } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';

test('a reply that only an async decode can read is not replayed to a JSON caller as {}', async () => {
  const encode = (value: unknown) => Buffer.from(JSON.stringify(value));
  const decode = async (bytes: Buffer) => JSON.parse(bytes.toString());
  const codecs = [{ id: 16, name: 'async', encode, decode }];
  const { client, port } = await startHandlers(
    { pay: [Idempotent(), () => ({ paid: 5 })] },
    { codecs },
    { codecs, codec: 'async' },
  );
  const key = { idempotencyKey: 'k' };
  expect(await client.call('pay', 5, key)).toEqual({ paid: 5 });
  expect(await clientOf(port, { codec: 'json' }).failure('pay', 5, key)).toMatchObject({
    code: 'DATA_LOSS',
    outcome: 'ran',
  });
});
