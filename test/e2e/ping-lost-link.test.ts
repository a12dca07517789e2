import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';

/** A client whose connection has died, and that has yet to notice, as after a pause of its process. */
async function connectAndCut() {
  const { port } = await startHandlers({});
  const relay = await relayTo(port);
  const client = clientOf(relay.port);
  await client.connect();
  relay.cut();
  return { client, relay };
}

test('a ping that finds its connection dead reports a healthy provider as ready', async () => {
  const { client } = await connectAndCut();
  expect(await client.ping()).toMatchObject([{ state: 'ready' }]);
});

test('a ping that finds its connection dead reports a provider that has gone as down', async () => {
  const { client, relay } = await connectAndCut();
  relay.close();
  expect(await client.ping()).toMatchObject([{ state: 'down' }]);
});
