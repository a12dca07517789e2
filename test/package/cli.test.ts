import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { TokenService, WireAuthModule } from 'nestwire/auth';
import { RedisRegistry } from 'nestwire/redis';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { GuardedController, startGuarded } from '../auth/guarded-app.js';
import { startHandlers, startProbe, startProvider } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { freePort, HOST } from '../support/ports.js';
import { RedisServer, startCluster } from '../support/redis-server.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { until } from '../support/waiting.js';
import { locked, Project } from './installed-app.js';

const app = new Project();
const nestwire = (args: string[], options = {}) =>
  app.run(join(app.path, 'node_modules/.bin/nestwire'), args, options);
const prints = (stdout: unknown) => ({ code: 0, stdout, stderr: '' });
const fails = (code: number, text: string) => ({
  code,
  stdout: '',
  stderr: expect.stringContaining(text),
});
const asWindowsSaves = (text: string) =>
  Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');

beforeAll(async () => {
  app.write({ 'package.json': {} });
  await app.install(
    (await app.pack()).tarball,
    ...locked('@nestjs/common', '@nestjs/core', '@nestjs/microservices', 'ioredis'),
  );
}, 240_000);

test('help goes to standard output, and misuse to standard error', async () => {
  expect(await nestwire(['--help'])).toEqual(prints(expect.stringContaining('Exit codes')));
  expect(await nestwire(['call', '--help'])).toEqual(
    prints(expect.stringContaining('--idempotency-key')),
  );
  expect(await nestwire(['--version'])).toEqual(
    prints(`${JSON.parse(readFileSync('package.json', 'utf8')).version}\n`),
  );
  const address = ['-a', `${HOST}:${await freePort()}`];
  expect(await nestwire(['cal'])).toEqual(fails(2, 'no command "cal"'));
  expect(await nestwire(['call', 'echo', '--nope', ...address])).toEqual(fails(2, '--nope'));
  expect(await nestwire(['call', 'echo', '{\n a: 1}', ...address])).toEqual(
    fails(2, 'not valid JSON on line 2'),
  );
  expect(await nestwire(['call', 'echo', '[392855403995598849]', ...address])).toEqual(
    fails(2, 'would round'),
  );
  expect(await nestwire(['call', 'echo', '@missing.json', ...address])).toEqual(
    fails(2, 'no such file'),
  );
  expect(await nestwire(['call', 'echo', '-t', 'soon', ...address])).toEqual(fails(2, 'soon'));
});

test('list prints what each handler requires, to a caller with a token', async () => {
  const imports = [WireAuthModule.forRoot({ secret: SECRET })];
  const { address } = await startProvider(
    { imports, controllers: [GuardedController] },
    { reflection: true },
  );
  expect(await nestwire(['list', address])).toEqual(fails(1, 'UNAUTHENTICATED'));
  const { stdout } = await nestwire(['list', address, '--token', tokenFor('u')]);
  expect(stdout.replaceAll(/ +/g, ' ').split('\n')).toEqual(
    expect.arrayContaining([
      'me message no a token',
      'open message no -',
      'refund message no order:read, order:refund',
      'staff message no role admin or support',
    ]),
  );
  expect(await nestwire(['list', (await startProbe()).address])).toEqual(
    fails(1, 'reflection: true'),
  );
});

test('call --verbose shows the provider and its headers, on standard error', async () => {
  const { address } = await startHandlers({
    stock(isKnown, context) {
      context.setReplyHeader('Warehouse', 'north\u001b');
      if (!isKnown) throw new Error('Unknown');
      return 12;
    },
  });
  const shown = `* Answered by ${address}\n< warehouse: north\\u001b\n`;
  const call = (...args: string[]) => nestwire(['call', 'stock', '-a', address, ...args]);
  expect(await call('true')).toEqual(prints('12\n'));
  expect(await call('true', '-v')).toEqual({ code: 0, stdout: '12\n', stderr: shown });
  expect(await call('false', '--verbose')).toEqual(fails(1, shown));
});

test('call takes JSON from an argument, a file or standard input, as Windows saves it too', async () => {
  const at = ['-a', (await startProbe()).address];
  const json = '{\n  "name": "żółć"\n}\n';
  app.write({
    'bom.json': `\ufeff${json}`,
    'utf16.json': asWindowsSaves(json),
    'utf16be.json': asWindowsSaves(json).swap16(),
    'ansi.json': Buffer.from('"é"', 'latin1'),
  });
  for (const payload of [json, '@bom.json', '@utf16.json', '@utf16be.json', '-']) {
    expect(
      await nestwire(['call', 'echo', payload, ...at], {
        input: payload === '-' ? asWindowsSaves(json) : undefined,
      }),
    ).toEqual(prints('{"name":"żółć"}\n'));
  }
  expect(await nestwire(['call', 'echo', '@ansi.json', ...at])).toEqual(
    fails(2, 'Save it as UTF-8'),
  );
});

test('streams are JSON lines, and headers, keys and events arrive', async () => {
  const { address, probe } = await startProbe();
  const at = ['--address', address];
  expect(await nestwire(['call', 'range', '3', '--codec', 'json', ...at])).toEqual(
    prints('0\n1\n2\n'),
  );
  expect(await nestwire(['call', 'headers', '-H', 'X-A: b: c', '--token', 't', ...at])).toEqual(
    prints('{"authorization":"Bearer t","x-a":"b: c"}\n'),
  );
  expect(await nestwire(['call', 'echo', '-k', 'key', ...at])).toEqual(fails(1, 'not @Idempotent'));
  expect([await nestwire(['emit', 'note', '7', ...at]), probe.events]).toEqual([prints(''), [7]]);
});

test('emit --confirm handled fails unless the handlers have succeeded', async () => {
  const at = ['--address', (await startProbe()).address, '--confirm'];
  expect(await nestwire(['emit', 'note', ...at, 'handled'])).toEqual(prints(''));
  expect(await nestwire(['emit', 'missing', ...at, 'handled'])).toEqual(fails(1, 'no handler'));
  expect(await nestwire(['emit', 'note', ...at, 'yes'])).toEqual(fails(2, "'taken' or 'handled'"));
});

test('exit codes tell an error from no provider and from an unknown outcome', async () => {
  const { address } = await startProbe();
  const down = ['-a', `${HOST}:${await freePort()}`, '--connect-timeout', '200'];
  expect(await nestwire(['call', 'fail', '"No\\u001b[2J"', '-a', address])).toEqual(
    fails(1, 'UNKNOWN (500, outcome ran): No\\u001b[2J'),
  );
  expect(await nestwire(['call', 'echo', ...down])).toEqual(fails(3, 'ECONNREFUSED'));
  expect(await nestwire(['call', 'endless', '[]', '-t', '1000', '-a', address])).toEqual(
    fails(4, 'DEADLINE_EXCEEDED'),
  );
  expect(await nestwire(['ping', address])).toEqual(
    prints(expect.stringContaining(`${address} answered in`)),
  );
  expect(await nestwire(['ping', ...down])).toEqual(fails(3, 'is down: ECONNREFUSED'));
});

test('mutual TLS works, with files as Windows saves them', async () => {
  const [server, client] = await Promise.all(['server', 'client'].map(makeCertificate));
  const { address } = await startProbe({ tls: { ...server, ca: client.cert, requestCert: true } });
  app.write({
    'ca.pem': asWindowsSaves(server.cert),
    'cert.pem': `\ufeff${client.cert}`,
    'key.pem': asWindowsSaves(client.key),
  });
  expect(
    await nestwire([
      'call',
      'echo',
      '1',
      '-a',
      address,
      '--ca',
      'ca.pem',
      '--cert',
      'cert.pem',
      '--key',
      'key.pem',
    ]),
  ).toEqual(prints('1\n'));
  expect(await nestwire(['ping', address, '--tls'])).toEqual(fails(3, 'SELF_SIGNED'));
});

test.each([false, true])(
  'services lists the registry, and call finds a provider in it (cluster: %s)',
  async (isCluster) => {
    const redis = await (isCluster ? startCluster() : RedisServer.start());
    onTestFinished(() => redis.close());
    const env = { REDIS_URL: ('nodes' in redis ? redis.nodes[0] : redis).url };
    const flags = isCluster ? ['--cluster'] : [];
    const registry = new RedisRegistry(redis.connect());
    const { address, port } = await startProbe({
      registry,
      service: { name: 'probe', version: '2' },
    });
    await until(async () => (await registry.list()).length === 1);
    expect((await nestwire(['services', ...flags], { env })).stdout.split(/\s+/)).toEqual([
      'SERVICE',
      'GROUP',
      'VERSION',
      'ADDRESS',
      'WEIGHT',
      'probe',
      '-',
      '2',
      address,
      '1',
      '',
    ]);
    expect(
      JSON.parse((await nestwire(['services', 'probe', '--json', ...flags], { env })).stdout),
    ).toMatchObject([{ name: 'probe', port }]);
    expect(
      await nestwire(['call', 'echo', '1', '-s', 'probe', '--service-version', '2', ...flags], {
        env,
      }),
    ).toEqual(prints('1\n'));
    expect(
      await nestwire([
        'services',
        '--redis',
        `redis://:hunter2@${HOST}:${await freePort()}`,
        ...flags,
      ]),
    ).toEqual(fails(3, 'Cannot reach Redis'));
  },
);

test('ping says why it cannot read the registry, and not that nobody is registered', async () => {
  const redis = await RedisServer.start();
  onTestFinished(() => redis.close());
  await redis.connect().call('ACL', 'SETUSER', 'default', '-@scripting');
  expect(await nestwire(['ping', '-s', 'probe', '--redis', redis.url])).toEqual(fails(3, 'NOPERM'));
});

test.each(['RS256', 'ES384', 'HS512', 'EdDSA'] as const)(
  'keygen makes %s keys that sign a token that call can send',
  async (algorithm) => {
    const keygen = ['keygen', '--algorithm', algorithm, '-o', algorithm];
    const [secretPath, publicPath] = (await nestwire(keygen)).stdout
      .trim()
      .split('\n')
      .map((name) => join(app.path, name));
    expect([statSync(secretPath).mode & 0o077, await nestwire(keygen)]).toEqual([
      0,
      fails(2, 'exists'),
    ]);
    const keys = publicPath
      ? { privateKey: readFileSync(secretPath), publicKey: readFileSync(publicPath) }
      : { secret: readFileSync(secretPath) };
    const guarded = await startGuarded({ ...keys, algorithms: [algorithm] });
    app.write({
      'token.txt': asWindowsSaves(
        `${(await guarded.app.get(TokenService).issue({ sub: 'u' })).accessToken}\n`,
      ),
    });
    expect(
      await nestwire(['call', 'sub', '--token', '@token.txt', '-a', `${HOST}:${guarded.port}`]),
    ).toEqual(prints('{"sub":"u"}\n'));
  },
);
