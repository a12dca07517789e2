// An app whose resolvers have escaped the guard does not start. One that serves none does.
import { ApolloDriver } from '@nestjs/apollo';
import type { ModuleMetadata } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { GraphQLModule, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { Test } from '@nestjs/testing';
import { Public, RequireRoles, WireAuthModule } from 'nestwire/auth';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { moduleOf, startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';
import { SERVERS, startGraphql } from './graphql-app.js';
import { hasInstrumentOption, instanceDecorator, instrumentApps } from './instrument.js';

const typeDefs = 'type Item { cost: Int } type Query { item: Item }';
const REFUSAL = /guard on \S*Items\S* so fields would be open.*createContextCallback/;

@Resolver('Item')
class Items {
  @Query('item') @Public() item() {
    return {};
  }
  @ResolveField('cost') @RequireRoles('admin') cost() {
    return 7;
  }
}

/** Like the gateway drivers of Apollo and Mercurius, it makes no schema of the app's resolvers. */
class GatewayDriver extends ApolloDriver {
  override generateSchema(): any {
    return Promise.resolve(null);
  }
  override async start() {}
  override async stop() {}
}

const auth = () => WireAuthModule.forRoot({ secret: SECRET });
const graphql = (options = {}) =>
  GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, ...options });

let explorer: any;
let stock: (...args: unknown[]) => unknown;
beforeAll(async () => {
  const module = await Test.createTestingModule({ imports: [graphql()] }).compile();
  explorer = [...module.get(ModulesContainer).values()]
    .flatMap(({ providers }) => [...providers.values()])
    .map(({ metatype }) => metatype?.prototype)
    .find((prototype) => prototype?.createContextCallback);
  stock = explorer.createContextCallback;
  await Test.createTestingModule({ imports: [graphql(), auth()] }).compile();
});

/** As a library does that took Nest's function early, and puts its own in place later. */
function losePatch() {
  const spy = vi.spyOn(explorer, 'createContextCallback').mockImplementation(stock);
  onTestFinished(() => spy.mockRestore());
}

describe('with the patch lost', () => {
  test.each(SERVERS)('an app with resolvers does not start, on $name', async (server) => {
    losePatch();
    await expect(startGraphql(server, { typeDefs }, [Items])).rejects.toThrow(REFUSAL);
  });

  test.each<[string, () => ModuleMetadata]>([
    [
      'has a token of its own',
      () => ({
        imports: [graphql(), auth()],
        providers: [{ provide: Symbol('Items'), useClass: Items }],
      }),
    ],
    [
      'an included module imports',
      () => {
        const included = moduleOf({ imports: [moduleOf({ providers: [Items] })] });
        return { imports: [graphql({ include: [included] }), auth(), included] };
      },
    ],
    [
      'two WireAuthModules have missed',
      () => ({ imports: [graphql(), auth(), auth()], providers: [Items] }),
    ],
  ])('nor does one whose resolver %s', async (_, metadataOf) => {
    losePatch();
    await expect(startHttp(metadataOf())).rejects.toThrow(REFUSAL);
  });
});

const isInstrumented = (await hasInstrumentOption()) ? [false, true] : [false];
describe.each(isInstrumented)('an app starts (instrumented: %s)', (isOn) => {
  test.each<[string, () => ModuleMetadata['imports']]>([
    ['"include" leaves its resolver out', () => [graphql({ include: [moduleOf({})] })]],
    ['it is a federation gateway', () => [graphql({ driver: GatewayDriver })]],
    ['it has no GraphQLModule', () => []],
    ['it imports WireAuthModule twice', () => [graphql(), auth()]],
  ])('if %s', async (_, importsOf) => {
    if (isOn) instrumentApps(instanceDecorator(() => false));
    const started = startHttp({ imports: [...importsOf()!, auth()], providers: [Items] });
    await expect(started).resolves.toBeDefined();
  });
});

test.runIf(isInstrumented.includes(true))(
  'an app whose proxies hide the patch does not start',
  async () => {
    const decorate = instanceDecorator(() => false);
    instrumentApps((instance) =>
      instance?.createContextCallback
        ? new Proxy(decorate(instance), { has: () => false })
        : instance,
    );
    await expect(startGraphql(SERVERS[0], { typeDefs }, [Items])).rejects.toThrow(REFUSAL);
  },
);

test('an app starts, and is guarded, if another library calls the patch from its own', async () => {
  const spy = vi.spyOn(explorer, 'createContextCallback');
  onTestFinished(() => spy.mockRestore());
  const { post } = await startGraphql(SERVERS[0], { typeDefs }, [Items]);
  expect((await post('{ item { cost } }')).data).toEqual({ item: { cost: null } });
});

test.each([false, true])('a testing module starts (its resolver mocked: %s)', async (isMocked) => {
  const builder = Test.createTestingModule({ imports: [graphql(), auth()], providers: [Items] });
  if (isMocked) builder.overrideProvider(Items).useValue({ item: () => ({}) });
  const module = await builder.compile();
  onTestFinished(() => module.close());
  await expect(module.init()).resolves.toBeDefined();
});
