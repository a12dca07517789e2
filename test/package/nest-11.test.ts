import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { RedisServer } from '../support/redis-server.js';
import { locked, Project } from './installed-app.js';

const app = new Project();
const NEST_11 = [
  'common',
  'core',
  'microservices',
  'platform-express',
  'websockets',
  'platform-ws',
].map((name) => `@nestjs/${name}@11.1.4`);
const OLD_PEERS = [...NEST_11, '@nestjs/passport@11.0.5', 'ioredis@5.4.1'];
const TOOLS = ['typescript@5.8.3', 'jest@29.7.0', 'ts-jest@29.4.0', '@types/jest@29.5.14'];

test('the tarball works in a CommonJS Nest 11 app, under Jest', { timeout: 300_000 }, async () => {
  const redis = await RedisServer.start();
  onTestFinished(() => redis.close());
  app.write({
    'package.json': { jest: { preset: 'ts-jest' } },
    'tsconfig.json': {
      compilerOptions: {
        module: 'commonjs',
        target: 'es2022',
        strict: true,
        skipLibCheck: true,
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      },
    },
    // Kept as text, since it is compiled there and not here.
    'app.spec.ts': readFileSync('test/package/nest-11.spec.txt', 'utf8'),
  });
  const { tarball } = await app.pack();
  await app.install(
    tarball,
    ...OLD_PEERS,
    ...TOOLS,
    '@opentelemetry/instrumentation-nestjs-core@0.55.0',
    ...locked(
      'rxjs',
      'reflect-metadata',
      'passport',
      'passport-jwt',
      'jsonwebtoken',
      '@types/node',
      '@opentelemetry/api',
      '@opentelemetry/sdk-trace',
    ),
  );
  const { stdout, stderr } = await app.run('npx', ['jest', '--json', '--forceExit'], {
    env: { TEST_REDIS: redis.url },
  });
  expect(JSON.parse(stdout), stderr).toMatchObject({ success: true, numPassedTests: 2 });
});

test("Nest's own instrumentation still works in a tracing file that loads nestwire/otel first", async () => {
  app.write({
    'traced.js': `const { instrumentWire } = require('nestwire/otel');
      const { NestInstrumentation } = require('@opentelemetry/instrumentation-nestjs-core');
      const { trace } = require('@opentelemetry/api');
      const { TracerProvider } = require('@opentelemetry/sdk-trace');
      const onEnd = ({ name }) => console.log(name);
      trace.setGlobalTracerProvider(new TracerProvider({ spanProcessors: [{ onStart() {}, onEnd }] }));
      new NestInstrumentation();
      instrumentWire();
      class App {}
      require('@nestjs/common').Module({})(App);
      require('@nestjs/core').NestFactory.create(App, { logger: false });`,
  });
  expect(await app.succeed(process.execPath, ['traced.js'])).toBe('Create Nest App\n');
});
