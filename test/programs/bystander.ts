// An app that has nothing to do with nestwire. It tries every ending of a handler, under every enhancer,
// on each of Nest's transports, and reports the answers. With `hasNestwire`, it first installs the patches.
import 'reflect-metadata';
import { ApolloDriver } from '@nestjs/apollo';
import {
  type ArgumentsHost,
  ConflictException,
  Controller,
  Get,
  HttpException,
  Logger,
  Module,
  type ModuleMetadata,
  UseFilters,
  UseInterceptors,
} from '@nestjs/common';
import { BaseExceptionFilter, NestFactory } from '@nestjs/core';
import { ExternalContextCreator } from '@nestjs/core/helpers/external-context-creator.js';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { MercuriusDriver } from '@nestjs/mercurius';
import {
  BaseRpcExceptionFilter,
  ClientTCP,
  MessagePattern,
  RpcException,
  ServerTCP,
} from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { catchError, lastValueFrom, map, of, throwError, toArray } from 'rxjs';
import { io } from 'socket.io-client';
import { HOST } from '../support/ports.js';
import { programSettings } from '../support/processes.js';

if (programSettings().hasNestwire) {
  const wire = await import('nestwire');
  new wire.WireClient();
  new wire.WireServer();
  new wire.WireExceptionFilter();
  new wire.WireError({ message: 'Making one installs its patch.' });
}

const logs: string[] = [];
function keep(line: any) {
  const text = String(line?.message ?? line);
  // Nest 10 says this of any module when the machine is busy.
  if (!text.includes('ms to serialize')) logs.push(text);
}
Logger.overrideLogger({ log: () => undefined, warn: keep, error: keep });

/** It has the fields for which a patch treats a `WireError` specially. */
const lookalike = () =>
  Object.assign(new Error('Alike'), {
    name: 'WireError',
    status: 'error',
    statusCode: 503,
    errors: [{ message: 'Inner' }],
  });
const ERRORS: Record<string, () => unknown> = {
  error: () => new Error('Broken'),
  http: () => new ConflictException('Taken'),
  httpAroundError: () => new HttpException(lookalike(), 409),
  rpc: () => new RpcException({ status: 404, message: 'Gone' }),
  rpcAroundError: () => new RpcException(lookalike()),
  plain: () => ({ statusCode: 422, message: 'Invalid', errors: ['a'], path: ['b'] }),
  lookalike,
};

/** The error that the latest handler made, to see afterwards whether anything has changed it. */
let latest: unknown;
const ENDINGS: Record<string, () => unknown> = {
  value: () => 'value',
  observable: () => of('first', 'last'),
  generator: async function* () {
    yield 'yielded';
  },
};
for (const [name, make] of Object.entries(ERRORS)) {
  ENDINGS[`throws_${name}`] = () => Promise.reject((latest = make()));
  ENDINGS[`returns_${name}`] = () => (latest = make());
}

const fieldsOf = (error: any) =>
  JSON.stringify([error?.message, { ...error }, error instanceof HttpException]);

function answer(error: unknown, host: ArgumentsHost) {
  const [first, second] = host.getArgs();
  if (host.getType() === 'ws') return first.emit('exception', fieldsOf(error));
  if (host.getType() === 'rpc') return throwError(() => fieldsOf(error));
  if (second?.send) return void second.status(418).send(fieldsOf(error));
  return new Error(fieldsOf(error));
}

let adapter: any;
const ENHANCERS: Record<string, MethodDecorator[]> = {
  bare: [],
  mapped: [UseInterceptors({ intercept: (_, next) => next.handle().pipe(map((value) => value)) })],
  caught: [
    UseInterceptors({ intercept: (_, next) => next.handle().pipe(catchError((e) => of(e))) }),
  ],
  filtered: [UseFilters({ catch: answer })],
  filteredLater: [
    UseFilters({
      catch: (error, host) => new Promise(setImmediate).then(() => answer(error, host)),
    }),
  ],
  filteredByNest: [
    UseFilters({
      catch: (error, host) =>
        host.getArgByIndex(1)?.send
          ? new BaseExceptionFilter(adapter).catch(error, host)
          : host.getType() === 'rpc'
            ? new BaseRpcExceptionFilter().catch(error, host)
            : answer(error, host),
    }),
  ],
};

const CASES = Object.keys(ENDINGS).flatMap((ending) =>
  Object.keys(ENHANCERS).map((enhancer) => ({ name: `${ending}_${enhancer}`, ending, enhancer })),
);

function classOf(kind: ClassDecorator, entry: (name: string) => MethodDecorator[]) {
  class Handlers {}
  const prototype: any = Handlers.prototype;
  for (const { name, ending, enhancer } of CASES) {
    prototype[name] = { [name]: () => ENDINGS[ending]() }[name];
    const descriptor = Object.getOwnPropertyDescriptor(prototype, name);
    Reflect.decorate([...entry(name), ...ENHANCERS[enhancer]], prototype, name, descriptor);
  }
  kind(Handlers);
  return Handlers;
}

function moduleOf(metadata: ModuleMetadata) {
  @Module(metadata)
  class App {}
  return App;
}

const answers: Record<string, unknown> = {};
async function tryAll(door: string, ask: (name: string) => Promise<unknown>) {
  for (const { name } of CASES) {
    logs.length = 0;
    latest = undefined;
    const got = await ask(name).then(
      (value) => ({ value: typeof value === 'string' ? value : fieldsOf(value) }),
      (error) => ({ error: typeof error === 'string' ? error : fieldsOf(error) }),
    );
    answers[`${door} ${name}`] = { ...got, logs: [...logs], after: fieldsOf(latest) };
  }
}

async function serveHttp(isFastify: boolean) {
  const typeDefs = `type Query { ${CASES.map(({ name }) => `${name}: String`).join(' ')} }`;
  const driver = isFastify ? MercuriusDriver : ApolloDriver;
  const Jobs = classOf(Controller(), () => []);
  const root = moduleOf({
    imports: [
      GraphQLModule.forRoot<any>({ driver, typeDefs, includeStacktraceInErrorResponses: false }),
    ],
    controllers: [classOf(Controller(), (name) => [Get(name)])],
    providers: [
      Jobs,
      classOf(Resolver(), (name) => [Query(name)]),
      classOf(WebSocketGateway(), (name) => [SubscribeMessage(name)]),
    ],
  });
  const app = await (isFastify
    ? NestFactory.create(root, new FastifyAdapter())
    : NestFactory.create(root));
  adapter = app.getHttpAdapter();
  await app.listen(0, HOST);
  const url = await app.getUrl();
  const request = async (path: string, init?: RequestInit) => {
    const response = await fetch(`${url}/${path}`, init);
    return `${response.status} ${response.headers.get('content-type')} ${await response.text()}`;
  };
  await tryAll(isFastify ? 'Fastify' : 'Express', request);
  const headers = { 'content-type': 'application/json' };
  await tryAll(isFastify ? 'Mercurius' : 'Apollo', (name) =>
    request('graphql', { method: 'POST', headers, body: `{"query":"{${name}}"}` }),
  );
  return { app, url, Jobs };
}

await serveHttp(true);
const { app, url, Jobs } = await serveHttp(false);

const socket = io(url, { transports: ['websocket'] });
await tryAll(
  'socket.io',
  (name) =>
    new Promise((resolve, reject) => {
      socket.off('exception').once('exception', reject).emit(name, 0, resolve);
    }),
);

const [creator, jobs] = [app.get(ExternalContextCreator), app.get<any>(Jobs)];
for (const type of [undefined, 'rpc', 'graphql', 'queue'])
  for (const second of [undefined, 'text', 7, { raw: null }])
    await tryAll(`external ${type} ${JSON.stringify(second)}`, (name) => {
      const none = undefined;
      const run = creator.create(jobs, jobs[name], name, none, none, none, none, none, type);
      return run('job', second);
    });

const address = { host: HOST, port: programSettings().port };
const strategy = new ServerTCP(address);
const controllers = [classOf(Controller(), (name) => [MessagePattern(name)])];
await (await NestFactory.createMicroservice(moduleOf({ controllers }), { strategy })).listen();
const client = new ClientTCP(address);
await tryAll('TCP', (name) => lastValueFrom(client.send(name, 0).pipe(toArray())));

process.send!(answers);
