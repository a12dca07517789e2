// Reply headers on the wire: who is sent them, in what order, and what a client makes of odd ones.
import { once } from 'node:events';
import { createServer } from 'node:net';
import type { WireClientOptions } from 'nestwire';
import { NEVER, Subject } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { startPaid } from '../support/confirmed.js';
import { listen } from '../support/ports.js';
import {
  frame,
  RawPeer,
  replyHeaders,
  request,
  Type,
  u16,
  u32,
  welcome,
} from '../support/raw-peer.js';
import { fromNorth, watchResponses } from '../support/responses.js';
import { stockClient } from '../support/stock.js';
import { gate, until } from '../support/waiting.js';

const READER = { features: ['flow', 'reply-headers'] };
const NORTH = replyHeaders(1, ['warehouse', 'north']).subarray(8);
const CONFIRMED = { type: Type.event, flags: 64 };

const reply = (id: number) => frame(Type.reply, Buffer.concat([u32(id), Buffer.from('\x037')]), 2);
/** RESOURCE_EXHAUSTED, not run, and refused as busy for calls like this one. */
const refusal = (id: number) =>
  frame(Type.error, Buffer.concat([u32(id), Buffer.of(8, 0, 1, 8), u16(0), u16(0)]));

/** The types of the frames that have come, up to an ERROR. */
async function typesUpToError(peer: RawPeer) {
  await until(() => peer.frames.some(({ type }) => type === Type.error));
  return peer.frames.map(({ type }) => type).filter((type) => type !== Type.ping);
}

/** A client, and the provider's end of its connection. */
async function clientOfRawPeer(options?: WireClientOptions) {
  const server = createServer();
  onTestFinished(() => void server.close());
  const client = clientOf(await listen(server), options);
  const connected = client.connect();
  const peer = new RawPeer((await once(server, 'connection'))[0]);
  peer.write(welcome());
  await connected;
  const nextId = async () => (await peer.next(Type.request)).body.readUInt32BE(0);
  return { client, peer, nextId };
}

describe('a provider', () => {
  test('sends none to an older client or a stock one', async () => {
    const { port } = await startHandlers({ get: fromNorth() }, { acceptNestTcp: true });
    const peer = await RawPeer.open(port, { features: ['flow'] });
    peer.write(request(1, 'get', 7));
    expect(await peer.answer()).toEqual({ id: 1, flags: 3, value: 7 });
    expect(peer.frames).toEqual([]);
    expect(await stockClient(port).collect('get', 7)).toEqual([7]);
    expect(logs.filter((line) => line.includes('header'))).toEqual([]);
  });

  test("sends them before its own deadline error, a confirmed event's too", async () => {
    const done = gate();
    const calls = await startHandlers({ paid: fromNorth(() => NEVER) });
    const events = await startPaid([fromNorth(() => done.opened)]);
    const caller = await RawPeer.open(calls.port, READER);
    const sender = await RawPeer.open(events.port, READER);
    caller.write(request(1, 'paid', 0, { timeoutMs: 300 }));
    sender.write(request(1, 'paid', 0, { timeoutMs: 300, ...CONFIRMED }));
    expect(await typesUpToError(caller)).toEqual([Type.headers, Type.error]);
    expect(await typesUpToError(sender)).toEqual([Type.reply, Type.headers, Type.error]);
    for (const peer of [caller, sender])
      expect((await peer.next(Type.headers)).body).toEqual(NORTH);
    done.open();
  });

  test('has sent them when an error takes the place of a first value that is still queued', async () => {
    const values = new Subject<string>();
    const { port } = await startHandlers(
      { rows: fromNorth(() => values) },
      { maxMessageBytes: 2 ** 22 },
    );
    // This peer answers no ping, so the link soon takes no more fragments.
    const peer = await RawPeer.open(port, READER);
    peer.write(request(1, 'rows', 0));
    await until(() => values.observed);
    const large = 'x'.repeat(2 ** 22 - 2);
    while (values.observed) values.next(large);
    const types = await typesUpToError(peer);
    expect([types[0], types.includes(Type.reply)]).toEqual([Type.headers, false]);
    expect(types.lastIndexOf(Type.headers)).toBe(0);
  });
});

describe('a client', () => {
  test('forgets those of an attempt that is refused', async () => {
    const { client, peer, nextId } = await clientOfRawPeer();
    const { onResponse, headers } = watchResponses();
    const answer = client.call('get', 0, { onResponse });
    const refused = await nextId();
    peer.write(replyHeaders(refused, ['attempt', 'refused']), refusal(refused));
    peer.write(reply(await nextId()));
    expect([await answer, headers()]).toEqual([7, [{}]]);
  });

  test.each([1, 2])(
    'with two attempts open, takes those of the one that answers: %i',
    async (winner) => {
      const { client, peer, nextId } = await clientOfRawPeer({ retries: 1 });
      const { onResponse, headers } = watchResponses();
      const answer = client.call('get', 0, { onResponse, attemptTimeoutMs: 400 });
      for (let count = 0; count < 2; count++) {
        const id = await nextId();
        peer.write(replyHeaders(id, ['attempt', `${id}`]));
      }
      peer.write(reply(winner));
      expect([await answer, headers()]).toEqual([7, [{ attempt: `${winner}` }]]);
    },
  );

  test('does not take them for an answer', async () => {
    const { client, peer, nextId } = await clientOfRawPeer();
    const { onResponse, seen } = watchResponses();
    const failure = client.failure('get', 0, { onResponse });
    peer.socket.end(replyHeaders(await nextId(), ['a', 'b']));
    expect([(await failure).outcome, seen]).toEqual(['unknown', []]);
  });

  test.each([
    ['too many', replyHeaders(1, Array(258).fill('secret'))],
    ['too large', replyHeaders(1, ['a', 'secret'.repeat(6000), 'b', 'secret'.repeat(6000)])],
    ['a bad name', replyHeaders(1, ['a\nb', 'secret'])],
    ['a name alone', replyHeaders(1, ['secret'])],
  ])('delivers every answer if one has bad headers: %s', async (_, bad) => {
    const { client, peer } = await clientOfRawPeer();
    const { onResponse, headers } = watchResponses();
    const answers = [1, 2].map(() => client.call('get', 0, { onResponse }));
    await until(() => peer.frames.filter(({ type }) => type === Type.request).length === 2);
    peer.write(bad, replyHeaders(2, ['A', 'b']), replyHeaders(9, ['c', 'd']), reply(1), reply(2));
    expect(await Promise.all(answers)).toEqual([7, 7]);
    expect(headers()).toEqual([{}, { a: 'b' }]);
    expect(logs).toEqual([expect.stringMatching(/^(?!.*secret).*damaged or over the limits/)]);
  });
});
