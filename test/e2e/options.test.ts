import { DnsRegistry, WireClient, WireServer } from 'nestwire';
import { expect, test } from 'vitest';
import { resolveClientOptions } from '../../packages/transport/client/client-options.js';
import { resolveServerOptions } from '../../packages/transport/server/server-options.js';

const codec = { id: 16, name: 'mine', encode: () => Buffer.alloc(0), decode: () => 0 };

test('has the documented defaults', () => {
  const shared = {
    host: 'localhost',
    port: 3000,
    heartbeatMs: 10_000,
    maxMessageBytes: 16 * 1024 * 1024,
  };
  expect(resolveServerOptions({ host: '' })).toMatchObject({
    ...shared,
    backlog: 511,
    gracePeriodMs: 10_000,
    maxConcurrentCalls: 10_000,
    weight: 1,
    acceptNestTcp: false,
  });
  expect(resolveClientOptions(undefined)).toMatchObject({
    ...shared,
    timeoutMs: 30_000,
    connectTimeoutMs: 2000,
    retries: 0,
    attemptTimeoutMs: Infinity,
    codec: { name: 'msgpack' },
    checksum: false,
    forwardAuthorization: false,
  });
});

test('zero stays zero, and numbers may be text', () => {
  expect(
    resolveServerOptions({ port: 0, gracePeriodMs: '0', weight: 0, backlog: ' 9 ' }),
  ).toMatchObject({ port: 0, gracePeriodMs: 0, weight: 0, backlog: 9 });
  expect(resolveClientOptions({ timeoutMs: 'Infinity', retries: '2' })).toMatchObject({
    timeoutMs: Infinity,
    retries: 2,
  });
});

test.each<[any, string]>([
  [{ prot: 1 }, 'unknown option "prot"'],
  [{ tlsOptions: {} }, 'Use "tls" instead'],
  [{ port: NaN }, '"port" must be a whole number'],
  [{ port: '' }, '"port"'],
  [{ port: 70_000 }, 'not 70000'],
  [{ host: 'a:1' }, '"host"'],
  [{ heartbeatMs: 0 }, '"heartbeatMs"'],
  [{ maxMessageBytes: '16mb' }, 'not "16mb"'],
  [{ codecs: [{ ...codec, id: 1 }] }, '"codecs"'],
  [{ codecs: [codec, { ...codec, name: 'other' }] }, '"codecs"'],
  [{ registry: new DnsRegistry() }, 'needs the option "service"'],
  [{ registry: {}, service: { name: 'a' } }, 'no watch()'],
  [{ service: { name: 'a{b}' } }, '"name"'],
  [{ service: { name: 'a', verison: '1' } }, '"verison"'],
])('both sides refuse %j', (options, message) => {
  expect(() => new WireServer(options)).toThrow(message);
  expect(() => new WireClient(options)).toThrow(message);
});

test.each<[any, any, string]>([
  [WireServer, { tls: true }, 'a key and a cert'],
  [WireServer, { advertise: '0.0.0.0' }, 'wildcard'],
  [WireServer, { advertise: '[::]:80' }, 'wildcard'],
  [WireServer, { idempotencyStore: {} }, '"idempotencyStore"'],
  [WireServer, { acceptNestTcp: 'yes' }, 'true or false'],
  [WireClient, { codec: 'xml' }, 'msgpack, json'],
  [WireClient, { balancer: 'toString' }, 'least-loaded'],
  [WireClient, { retries: -1 }, '"retries"'],
  [WireClient, { addresses: 'a:1', port: 2 }, 'only one of'],
  [WireClient, { headers: { 'a b': 1 } }, '"headers"'],
])('one side refuses its own bad options (%#)', (Side, options, message) => {
  expect(() => new Side(options)).toThrow(message);
});
