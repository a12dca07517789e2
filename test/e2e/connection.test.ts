import { createServer } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, logs, startProbe } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { freePort, HOST, listen } from '../support/ports.js';
import {
  frame,
  hello,
  RawPeer,
  relayTo,
  request,
  Type,
  u32,
  welcome,
} from '../support/raw-peer.js';
import { errorOf, until } from '../support/waiting.js';

const [provider, consumer, stranger] = await Promise.all(
  ['provider', 'consumer', 'stranger'].map(makeCertificate),
);

/** A provider that does only what the test tells it to. */
async function fakeProvider(onPeer: (peer: RawPeer) => unknown) {
  const server = createServer((socket) => void onPeer(new RawPeer(socket)));
  onTestFinished(() => void server.close());
  return listen(server);
}

test('the client connects lazily, and once', async () => {
  const relay = await relayTo((await startProbe()).port);
  const client = clientOf(relay.port);
  await clientOf(relay.port).call('echo');
  expect(relay.connections).toBe(1);
  await Promise.all([
    client.connect(),
    client.tell('note'),
    ...Array.from({ length: 20 }, () => client.call('echo')),
  ]);
  expect(relay.connections).toBe(2);
});

test('a call waits for a provider that is starting', async () => {
  const port = await freePort();
  const client = clientOf(port, { connectTimeoutMs: 20_000 });
  const reply = client.call('echo', 1);
  await new Promise((resolve) => client.on('error', resolve));
  await startProbe({ port });
  expect(await reply).toBe(1);
});

test('with no provider, calls and connect fail as not run, and a lost event is logged', async () => {
  const client = clientOf(await freePort(), { connectTimeoutMs: 300 });
  client.emit('note', 'hunter2');
  for (const error of await Promise.all([
    client.failure('echo'),
    errorOf(client.connect()),
    errorOf(client.tell('note')),
  ])) {
    expect(error).toMatchObject({
      code: 'UNAVAILABLE',
      statusCode: 503,
      outcome: 'not-run',
      cause: { code: 'ECONNREFUSED' },
    });
  }
  await client.close();
  expect(logs).toEqual([
    expect.stringContaining('No connection to'),
    expect.stringContaining('An event was not delivered: "note" failed.'),
  ]);
});

test('reconnects back off', async () => {
  const dialledAt: number[] = [];
  const client = clientOf(
    await fakeProvider((peer) => dialledAt.push(performance.now()) && peer.socket.destroy()),
    { connectTimeoutMs: 40 },
  );
  await client.failure('echo');
  await until(() => dialledAt.length >= 6);
  // The fifth pause is between 400 and 800 ms.
  expect(dialledAt[5] - dialledAt[4]).toBeGreaterThan(300);
});

test('a lost link fails every pending call exactly once, and the next call reconnects', async () => {
  const { port, probe } = await startProbe();
  const relay = await relayTo(port);
  const client = clientOf(relay.port);
  const observers = [[], [], ['begun']].map((items) => {
    const observer = { next: vi.fn(), error: vi.fn(), complete: vi.fn() };
    client.send('endless', items).subscribe(observer);
    return observer;
  });
  await until(() => observers[2].next.mock.calls.length > 0);
  relay.cut();
  await until(() => probe.teardowns === 3 && observers[2].error.mock.calls.length > 0);
  expect(await client.call('echo', 1)).toBe(1);
  expect(observers.map(({ error }) => error.mock.calls.flat())).toMatchObject(
    ['unknown', 'unknown', 'ran'].map((outcome) => [{ code: 'UNAVAILABLE', outcome }]),
  );
});

test('both sides notice a silent link', async () => {
  const { port, probe } = await startProbe({ heartbeatMs: 150 });
  const relay = await relayTo(port);
  const failure = clientOf(relay.port, { heartbeatMs: 100 }).failure('endless', []);
  await until(() => probe.runs.length === 1);
  relay.tamper = () => new Promise(() => undefined);
  expect((await failure).message).toContain('it was silent for 300 ms');
  await until(() => probe.teardowns === 1);
  expect(logs).toContainEqual(expect.stringMatching(/Closed the connection from .*silent/));
});

test('an idle link is pinged, and a ping is answered', async () => {
  const peer = await RawPeer.open((await startProbe()).port, {
    heartbeatMs: 100,
    fromTheFuture: {},
  });
  await peer.next(Type.ping);
  peer.write(frame(99, Buffer.from('a later frame type')), frame(Type.ping, u32(77)));
  expect((await peer.next(Type.pong)).body).toEqual(u32(77));
});

test('closing a client delivers its events, fails its calls, and leaves it usable', async () => {
  const { port, probe } = await startProbe();
  const client = clientOf(port);
  const failure = client.failure('endless', []);
  client.emit('note', 'last words');
  await client.close();
  expect(probe.events).toEqual(['last words']);
  expect(await failure).toMatchObject({ code: 'CANCELLED', outcome: 'unknown' });
  expect(await client.call('echo', 1)).toBe(1);
});

test.each([
  ['an HTTP probe', 'GET /secret?token=hunter2 HTTP/1.1\r\n\r\n', 'it speaks HTTP'],
  ['a stock client', '30#{"pattern":"a","data":"hunter2"}', 'acceptNestTcp'],
  ['noise', '\u0000hunter2', 'does not speak the nestwire protocol'],
  ['a wrong version', hello({ versions: [7] }), 'version 7 was offered'],
  ['a broken handshake', frame(Type.hello, Buffer.from('hunter2')), 'handshake'],
  ['a call before the handshake', request(1, 'echo', 'hunter2'), 'did not open with a handshake'],
  [
    'a call id used twice',
    Buffer.concat([hello(), request(1, 'echo', 0), request(1, 'echo', 0)]),
    'do not rise',
  ],
  [
    'a huge frame',
    Buffer.concat([hello(), Buffer.from('babe0301ffffffff', 'hex')]),
    '4294967295 bytes, over the limit',
  ],
])('%s closes its own socket with one line', async (_, bytes, cause) => {
  const { port } = await startProbe();
  const client = clientOf(port);
  await client.connect();
  const peer = await RawPeer.connect(port);
  peer.write(bytes);
  await peer.closed;
  expect(await client.call('echo', 1)).toBe(1);
  expect(logs).toEqual([expect.stringContaining(cause)]);
  expect(logs[0]).toMatch(/^(?!.*hunter2).{1,200}$/);
});

test('a noisy peer is logged five times', async () => {
  const { port } = await startProbe();
  for (let count = 0; count < 20; count++) {
    const peer = await RawPeer.connect(port);
    peer.write('GET /');
    await peer.closed;
  }
  expect(logs.length).toBe(5);
});

test.each([{}, { tls: provider }])(
  'a bare connect logs nothing, whether it leaves or lingers',
  async (options) => {
    const { port } = await startProbe({ heartbeatMs: 30, ...options });
    (await RawPeer.connect(port)).socket.resetAndDestroy();
    (await RawPeer.connect(port)).socket.end();
    await (
      await RawPeer.connect(port)
    ).closed;
    expect(logs).toEqual([]);
  },
);

test.each([
  ['another version', welcome({ version: 2 }), 'version 2'],
  [
    'a refusal',
    frame(Type.goAway, Buffer.concat([u32(0), Buffer.from('too\nold')])),
    'refused the handshake: "too\\nold"',
  ],
  ['an HTTP server', 'HTTP/1.1 400 Bad Request\r\n\r\n', 'it speaks HTTP'],
  ['silence', '', /did not shake hands within|has not answered the handshake/],
])('the client names %s as the reason that it cannot connect', async (_, bytes, cause) => {
  const port = await fakeProvider((peer) => peer.write(bytes));
  expect((await clientOf(port, { connectTimeoutMs: 400 }).failure('echo')).message).toMatch(cause);
});

test('after a go-away, calls that it does not cover are sent again, even with no retries', async () => {
  let peers = 0;
  const port = await fakeProvider(async (peer) => {
    const name = ++peers;
    peer.write(welcome());
    await peer.next(Type.request);
    if (name === 1)
      await peer.next(Type.request).then(() => peer.write(frame(Type.goAway, u32(1))));
    peer.write(
      frame(Type.reply, Buffer.concat([u32(1), Buffer.of(3), Buffer.from(String(name))]), 2),
    );
  });
  const client = clientOf(port);
  expect(await Promise.all([client.call('a'), client.call('b')])).toEqual([1, 2]);
});

test.each(['request', 'reply'] as const)(
  'with checksums, a damaged %s is never delivered',
  async (direction) => {
    const { port, probe } = await startProbe();
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { checksum: true });
    await client.connect();
    relay.once(direction, (chunk) => chunk.fill(0x39, chunk.length - 5, chunk.length - 4));
    expect(await client.failure('count', 'pay 1')).toMatchObject({
      code: 'UNAVAILABLE',
      outcome: 'unknown',
    });
    expect(probe.runs).toEqual(direction === 'request' ? [] : ['pay 1']);
    expect(logs).toContainEqual(expect.stringContaining('checksum does not match'));
  },
);

test('mutual TLS admits a known certificate, and shows it to the handler', async () => {
  const { port, probe } = await startProbe({
    tls: { ...provider, ca: consumer.cert, requestCert: true },
  });
  await clientOf(port, { tls: { ...consumer, ca: provider.cert } }).call('count');
  expect(probe.contexts[0].peerCertificate?.subject.CN).toBe('consumer');
  for (const tls of [
    { ca: provider.cert },
    { ...stranger, ca: provider.cert },
    { ...consumer, ca: stranger.cert },
    { key: 'x', cert: 'x' },
  ]) {
    expect(await clientOf(port, { tls, connectTimeoutMs: 200 }).failure('count')).toMatchObject({
      code: 'UNAVAILABLE',
      outcome: 'not-run',
    });
  }
  expect(probe.runs.length).toBe(1);
});

test('mutual TLS goes on after a certificate is renewed as the manual says', async () => {
  const tls = { ...provider, ca: consumer.cert, requestCert: true };
  const { port, server } = await startProbe({ tls });
  server.unwrap<any>().setSecureContext({ ...tls, ...stranger });
  expect(await clientOf(port, { tls: { ...consumer, ca: stranger.cert } }).call('echo', 1)).toBe(1);
});

test('a certificate that was not verified is not shown', async () => {
  const { port, probe } = await startProbe({
    tls: { ...provider, ca: consumer.cert, requestCert: true, rejectUnauthorized: false },
  });
  await clientOf(port, { tls: { ...stranger, ca: provider.cert } }).call('count');
  expect(probe.contexts[0].peerCertificate).toBeUndefined();
});

test('TLS on one side only is named in the log', async () => {
  const plain = await startProbe();
  await new Promise((resolve) => connectTls({ host: HOST, port: plain.port }).on('error', resolve));
  const { port } = await startProbe({ tls: provider });
  (await RawPeer.connect(port)).write('GET / HTTP/1.1\r\n\r\n');
  await until(() => logs.length === 2);
  (await RawPeer.connect(port)).socket.end(hello());
  await until(() => logs.length === 3);
  expect(logs).toEqual([
    expect.stringContaining('it speaks TLS on a plain'),
    expect.stringContaining('it does not speak TLS'),
    expect.stringContaining('check the tls option'),
  ]);
});
