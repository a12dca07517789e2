// The frames of reply headers, as release 0.4 sends them. Every later release must pass these with the
// fixture as it is.
import { Idempotent } from 'nestwire';
import { of } from 'rxjs';
import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { outOfStock } from '../support/confirmed.js';
import { fromNorth, Guarding, watchResponses } from '../support/responses.js';
import frames from './0.4-header-frames.json' with { type: 'json' };
import { clientOfRecording, expectSameAnswers, openRecorded } from './recording.js';

test("today's server sends a 0.4 client the same headers", async () => {
  const quota = Guarding((context) => context.setReplyHeader('quota-left', 9));
  const { port } = await startHandlers({
    order: [quota, Idempotent(), fromNorth()],
    rows: fromNorth(() => of(1, 2)),
    decline: fromNorth(outOfStock),
  });
  const { peer } = await openRecorded(port, frames.handshake.client);
  await expectSameAnswers(peer, frames.steps);
});

test("today's client reads a 0.4 server's headers", async () => {
  const { handshake, steps } = frames;
  const { client, received } = await clientOfRecording([handshake, ...steps]);
  for (const { name, pattern, key, response, client: sent } of steps) {
    const { onResponse, seen } = watchResponses();
    await client.collect(pattern, 7, { idempotencyKey: key, onResponse }).catch(() => undefined);
    expect(seen, name).toEqual([{ address: expect.any(String), ...response }]);
    expect(received.at(-1), name).toBe(sent);
  }
});
