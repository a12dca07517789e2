import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { NEVER } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, startHandlers, startProbe } from '../support/apps.js';
import { confirm, outOfStock, startPaid } from '../support/confirmed.js';
import { cut } from '../support/property.js';
import { tempFolder } from '../support/providers.js';
import { relayTo } from '../support/raw-peer.js';
import { collect } from '../support/streams.js';
import { toPcap } from './pcap.js';

/** Records what passes through a relay to `port`, for tshark to read. */
async function tap(port: number, segmentBytes: number) {
  const relay = await relayTo(port);
  const segments: Parameters<typeof toPcap>[0] = [];
  relay.tamper = (chunk, direction) => {
    segments.push(...cut(chunk, [segmentBytes]).map((bytes) => ({ direction, bytes })));
    return chunk;
  };
  const tshark = (...args: string[]) => {
    const capture = join(tempFolder(), 'capture.pcap');
    writeFileSync(capture, toPcap(segments));
    const common = ['-n', '-X', 'lua_script:packages/protocol/nestwire.lua', '-r', capture];
    return execFileSync('tshark', [...common, ...args], {
      stdio: 'pipe',
      maxBuffer: 2 ** 26,
    }).toString();
  };
  return { relay, tshark };
}

test.each([
  { segmentBytes: 1400, options: {} },
  { segmentBytes: 5, options: { checksum: true, retries: 1 } },
])('tshark reads traffic in segments of $segmentBytes bytes', async ({ segmentBytes, options }) => {
  const { app, port } = await startProbe();
  const { relay, tshark } = await tap(port, segmentBytes);
  const client = clientOf(relay.port, options);
  await client.call('echo', 'x'.repeat(5000), {
    headers: { tenant: 'ż', authorization: 'Bearer hunter2' },
  });
  await client.collect('range', 2);
  await client.failure('fail', { statusCode: 404, message: 'Gone' });
  await client.ping();
  await client.tell('note');
  await client.ping();
  await app.close();

  const valuesOf = (field: string, filter = field) =>
    tshark('-Y', filter, '-T', 'fields', '-e', field).trim().split(/[\n,]/);

  const verbose = tshark('-Y', 'nestwire.type', '-O', 'nestwire');
  expect(
    [...verbose.matchAll(/^nestwire RPC, (.*)$/gm)]
      .map(([, summary]) => summary)
      .filter((summary) => !/^P[IO]NG/.test(summary)),
  ).toEqual([
    'HELLO',
    'WELCOME',
    'REQUEST #1 echo',
    'REPLY #1 OK',
    'REQUEST #2 range',
    'REPLY #2 (more follows)',
    'REPLY #2 OK',
    'REQUEST #3 fail',
    'ERROR #3 NOT_FOUND',
    'EVENT #4 note',
    'REPLY #4 (more follows)',
    'REPLY #4 OK',
    'GOAWAY #4',
  ]);
  for (const line of [
    'Codec: msgpack (1)',
    'Header: tenant: ż',
    'Outcome: ran (1)',
    'HTTP status: 404',
    '..0. .... = Replies start with 16 KiB of credit',
    'Text: Gone',
    'PONG #1',
  ])
    expect(verbose).toContain(line);
  expect(verbose).not.toContain('hunter2');
  expect(valuesOf('nestwire.pattern', 'nestwire.type == 3 && nestwire.codec == 1')).toEqual([
    'echo',
    'range',
    'fail',
  ]);
  expect(valuesOf('nestwire.id', 'nestwire.status == 5')).toEqual(['3']);
  expect(valuesOf('_ws.col.Info', 'nestwire.status == 5')[0]).toContain('ERROR #3 NOT_FOUND');
  expect(tshark('-Y', '_ws.lua.error || _ws.malformed')).toBe('');
});

test('tshark tells a confirmed event from a plain one', async () => {
  const { port } = await startPaid([(isInStock) => isInStock || outOfStock()]);
  const { relay, tshark } = await tap(port, 1400);
  const client = clientOf(relay.port, { checksum: true });
  await confirm(client, {}, true);
  await confirm(client, { retries: 1 }, false);
  await client.tell('paid', true);
  const verbose = tshark('-Y', 'nestwire.type', '-O', 'nestwire');
  for (const line of [
    'EVENT #1 paid (to be confirmed)',
    'REPLY #1 OK',
    'EVENT #2 paid (to be confirmed)',
    'ERROR #2 ',
    'EVENT #3 paid\n',
    '.1.. .... = Asks for a verdict on its handlers',
  ])
    expect(verbose).toContain(line);
  expect(tshark('-Y', 'nestwire.confirm == 1', '-T', 'fields', '-e', 'nestwire.id')).toBe('1\n2\n');
  expect(tshark('-Y', '_ws.lua.error || _ws.malformed')).toBe('');
});

test('tshark reads reply headers', async () => {
  const { port } = await startHandlers({
    stock(_, context) {
      context.setReplyHeader('warehouse', 'ż');
      context.setReplyHeader('authorization', 'hunter2');
    },
  });
  const { relay, tshark } = await tap(port, 5);
  await clientOf(relay.port, { checksum: true }).call('stock');
  const verbose = tshark('-Y', 'nestwire.type', '-O', 'nestwire');
  for (const line of ['HEADERS #1 (2)', 'Header: warehouse: ż', '.0.. = Part of a stored answer'])
    expect(verbose).toContain(line);
  expect(verbose).not.toContain('hunter2');
  expect(tshark('-Y', '_ws.lua.error || _ws.malformed')).toBe('');
});

test('tshark says why a call was cancelled', async () => {
  const { port } = await startHandlers({ slow: () => NEVER });
  const { relay, tshark } = await tap(port, 5);
  const client = clientOf(relay.port, { checksum: true });
  await client.connect();
  await client.failure('slow', null, { attemptTimeoutMs: 50 });
  client.send('slow', null).subscribe().unsubscribe();
  await client.ping();
  const verbose = tshark('-Y', 'nestwire.type == 7', '-O', 'nestwire');
  for (const line of ['CANCEL #1 (deadline)\n', 'CANCEL #2\n']) expect(verbose).toContain(line);
  const reasons = tshark('-Y', 'nestwire.reason', '-T', 'fields', '-e', 'nestwire.reason');
  expect(reasons).toBe('deadline\n');
  expect(tshark('-Y', '_ws.lua.error || _ws.malformed')).toBe('');
});

test('tshark reads credit, input and fragments', async () => {
  const { port } = await startHandlers({ echo: (_, { input }) => input });
  const { relay, tshark } = await tap(port, 1400);
  const options = {
    input: Readable.from(['a', 'x'.repeat(100_000)]),
    headers: { authorization: 'hunter2' },
  };
  await collect(clientOf(relay.port).stream('echo', Buffer.alloc(100_000), options));
  const verbose = tshark('-Y', 'nestwire.type', '-O', 'nestwire');
  for (const summary of [
    'FRAGMENT #1 of REQUEST',
    'CREDIT #1 +1048576',
    'INPUT #1 (more follows)',
    'FRAGMENT #1 of INPUT',
    'INPUT #1 (end)',
    'FRAGMENT #1 of REPLY',
  ])
    expect(verbose).toContain(`nestwire RPC, ${summary}`);
  expect(verbose).not.toContain(Buffer.from('authorization').toString('hex'));
  expect(tshark('-Y', '_ws.lua.error || _ws.malformed')).toBe('');
});
