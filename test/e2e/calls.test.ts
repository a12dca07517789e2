import { firstValueFrom, take, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, startProbe } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { until } from '../support/waiting.js';

const tls = await makeCertificate('provider');

describe.each([
  { name: 'the defaults', server: {}, client: {} },
  { name: 'JSON', server: {}, client: { codec: 'json' } },
  {
    name: 'retries and checksums',
    server: { acceptNestTcp: true },
    client: { retries: 2, checksum: true },
  },
  { name: 'TLS', server: { tls }, client: { tls: { ca: tls.cert } } },
])('with $name', (options) => {
  async function start() {
    const provider = await startProbe(options.server);
    return { ...provider, client: clientOf(provider.port, options.client) };
  }

  test.each([[{ text: 'żółć 🦊', list: [1.5, true] }], [null], [undefined], [0], [''], [false]])(
    '%j is a payload and a reply',
    async (value) => {
      const { client } = await start();
      expect(await client.collect('echo', value)).toStrictEqual([value]);
    },
  );

  test('large and small calls in flight together each get their own reply', async () => {
    const { client } = await start();
    const sent = Array.from({ length: 300 }, (_, index) =>
      `${index}-`.repeat(index % 3 === 0 ? 12_000 : index % 100 === 1 ? 700_000 : 3),
    );
    const replies = await Promise.all(sent.map((text) => client.call('echo', text)));
    expect(replies.filter((reply, index) => reply !== sent[index]).length).toBe(0);
  });

  test('a stream arrives in order, and may be empty', async () => {
    const { client } = await start();
    expect(await client.collect('range', 5000)).toEqual(
      Array.from({ length: 5000 }, (_, index) => index),
    );
    expect(await client.collect('range', 0)).toEqual([]);
  });

  test('send is cold: nothing before a subscription, and one run for each', async () => {
    const { client, probe } = await start();
    const replies = client.send('count', 'x');
    await client.call('echo');
    expect(probe.runs).toEqual([]);
    expect([await firstValueFrom(replies), await firstValueFrom(replies)]).toEqual([1, 2]);
  });

  test('emit is hot: it is sent once, with no subscription or with several', async () => {
    const { client, probe } = await start();
    client.emit('note', 'unobserved');
    const observed = client.emit('note', 'observed');
    await firstValueFrom(observed);
    await firstValueFrom(observed);
    await client.call('echo');
    expect(probe.events).toEqual(['unobserved', 'observed']);
  });

  test('unsubscribing tears the stream down and aborts the signal', async () => {
    const { client, probe } = await start();
    expect(await firstValueFrom(client.send('endless', [1, 2]).pipe(take(2), toArray()))).toEqual([
      1, 2,
    ]);
    await until(() => probe.teardowns === 1);
    expect(probe.contexts[0].signal.reason).toMatchObject({ code: 'CANCELLED' });
  });

  test('an error keeps its message, status and details', async () => {
    const { client, address } = await start();
    const thrown = { statusCode: 404, message: 'No such order', id: 7 };
    expect(await client.failure('fail', thrown)).toMatchObject({
      name: 'WireError',
      code: 'NOT_FOUND',
      statusCode: 404,
      message: 'No such order',
      pattern: 'fail',
      outcome: 'ran',
      details: thrown,
      address,
    });
  });

  test('headers arrive with lower-case names', async () => {
    const { client } = await start();
    const headers = { 'X-Tenant': 'żółć\n', count: 3, absent: undefined };
    expect(await client.call('headers', null, { headers })).toEqual({
      'x-tenant': 'żółć\n',
      count: '3',
    });
  });
});
