// Whose idempotency key it is, in Redis and in a key table, and across changes of configuration.
import { randomUUID } from 'node:crypto';
import { BadRequestException, UseGuards, UseInterceptors } from '@nestjs/common';
import Sqlite from 'libsql';
import { Idempotent, type WireContext } from 'nestwire';
import { Public, TokenService, WireAuthModule } from 'nestwire/auth';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { KeyTable } from 'nestwire/sql';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { RedisServer } from '../support/redis-server.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { gate } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const issuerOf = (issuer: string) => ({ issuer, audience: 'shop', secret: SECRET + issuer });
const [staff, partner] = [issuerOf('staff'), issuerOf('partner')];
const listed = { issuers: [staff, partner] };
const tokenOf = (iss: string, sub: string) => tokenFor(sub, { iss, aud: 'shop' }, SECRET + iss);

const setUser = (change: (user: any, context: WireContext) => unknown) =>
  UseGuards({
    async canActivate(execution) {
      const context = execution.switchToRpc().getContext();
      context.user = await change(context.user, context);
      return true;
    },
  });
const loadAccount = setUser(({ sub, iss }) => ({ sub, iss, plan: 'basic' }));
/** The scopes that release 0.3 gave. A handler with one of these stores keys exactly as that release did. */
const bareSub = { scope: (_: unknown, { user }: WireContext) => user!.sub };
const withIssuer = {
  scope: (_: unknown, { user }: WireContext) => `\0["${user!.iss as string}","${user!.sub}"]`,
};

describe.each(['Redis', 'a key table'])('in %s', (where) => {
  /** One database, and providers that are deployed on it one after another. */
  async function openShop() {
    const database = new Sqlite(':memory:');
    onTestFinished(() => void database.close());
    const query = (sql: string, params: string[]) => {
      const statement = database.prepare(sql);
      return /^SELECT|RETURNING/.test(sql) ? statement.all(params) : statement.run(params);
    };
    const keyTable = where === 'Redis' ? undefined : new KeyTable({ dialect: 'sqlite' });
    await keyTable?.create(query);
    const idempotencyKey = randomUUID();
    const shop = { runs: 0, keys: [] as unknown[], held: Promise.resolve(), deploy };

    async function work({ user, idempotencyKey: key }: WireContext) {
      const run = ++shop.runs;
      shop.keys.push(key);
      await shop.held;
      return `${run}: ${user!.sub} of ${user!.iss as string}`;
    }
    async function pay(_: unknown, context: WireContext) {
      if (!keyTable) return work(context);
      database.exec('BEGIN');
      try {
        const result = await context.once(query, () => work(context));
        database.exec('COMMIT');
        return result;
      } catch (error) {
        database.exec('ROLLBACK');
        throw error;
      }
    }
    async function deploy(auth: object, options = {}, ...decorators: MethodDecorator[]) {
      const handler: any = [
        ...decorators,
        Idempotent({ ...(keyTable && { keyTable }), ...options }),
        pay,
      ];
      const { app, server, port } = await startProvider(
        { imports: [WireAuthModule.forRoot(auth)], controllers: [controllerOf({ pay: handler })] },
        { idempotencyStore: new RedisIdempotencyStore(redis.connect()) },
      );
      const client = clientOf(port);
      return {
        app,
        pay: (iss: string, sub = 'ann', data: unknown = 1, headers = {}) =>
          client
            .call('pay', data, {
              idempotencyKey,
              headers: { authorization: tokenOf(iss, sub), ...headers },
            })
            .catch((error) => error.statusCode),
        forget: (whose: object) => server.forgetKey('pay', idempotencyKey, { ...whose, query }),
      };
    }
    return shop;
  }

  test('a key outlasts the move from issuer to issuers, which a newcomer does not meet', async () => {
    const { deploy } = await openShop();
    expect(await (await deploy(staff)).pay('staff')).toBe('1: ann of staff');
    const moved = await deploy(listed);
    expect(await moved.pay('staff')).toBe('1: ann of staff');
    expect(await moved.pay('partner')).toBe('2: ann of partner');
    expect(await moved.pay('staff', 'ann', 'another payload')).toBe(422);
  });

  test('and the move back, however often it is asked for', async () => {
    const { deploy } = await openShop();
    await (await deploy(listed)).pay('staff');
    const back = await deploy(staff);
    for (let time = 0; time < 2; time++) expect(await back.pay('staff')).toBe('1: ann of staff');
  });

  test.each([
    ['issuer', staff, bareSub],
    ['issuers', listed, withIssuer],
  ])('under %s, this release and 0.3 share keys, and their names', async (_, auth, scope) => {
    const shop = await openShop();
    const [old, current] = [await shop.deploy(auth, scope), await shop.deploy(auth)];
    expect([await old.pay('staff'), await current.pay('staff')]).toEqual(
      Array(2).fill('1: ann of staff'),
    );
    expect([await current.pay('staff', 'bob'), await old.pay('staff', 'bob')]).toEqual(
      Array(2).fill('2: bob of staff'),
    );
    await current.forget({ user: { sub: 'ann', iss: 'staff' } });
    await current.pay('staff');
    expect(shop.keys[2]).toBe(shop.keys[0]);
  });

  test("a guard that makes a new user object keeps two issuers' users apart", async () => {
    const { deploy } = await openShop();
    const { pay, forget } = await deploy(listed, {}, loadAccount);
    for (let time = 0; time < 2; time++)
      expect([await pay('staff'), await pay('partner')]).toEqual([
        '1: ann of staff',
        '2: ann of partner',
      ]);
    expect(await pay('staff', 'ann', 'another payload')).toBe(422);
    expect(await forget({ user: { sub: 'ann', iss: 'staff' } })).toBe(true);
    expect([await pay('partner'), await pay('staff')]).toEqual([
      '2: ann of partner',
      '3: ann of staff',
    ]);
  });

  test('behind such a guard, no key runs on both this release and 0.3', async () => {
    const shop = await openShop();
    const old = await shop.deploy(listed, bareSub, loadAccount);
    const current = await shop.deploy(listed, {}, loadAccount);
    expect([await old.pay('staff'), await current.pay('staff')]).toEqual(
      Array(2).fill('1: ann of staff'),
    );
    expect([await current.pay('staff', 'bob'), await old.pay('staff', 'bob')]).toEqual([
      '2: bob of staff',
      422,
    ]);
    expect(shop.runs).toBe(2);
  });

  test("beside a main issuer, such a guard leaves that issuer's user alone", async () => {
    const { pay } = await (
      await openShop()
    ).deploy({ ...staff, issuers: [partner] }, {}, loadAccount);
    expect([await pay('partner'), await pay('staff'), await pay('partner')]).toEqual([
      '1: ann of partner',
      '2: ann of staff',
      '1: ann of partner',
    ]);
  });

  test.each([staff, listed])(
    "a guard that changes the sub changes the key's owner",
    async (auth) => {
      const actFor = setUser((user, context) => ({
        ...user,
        sub: context.getHeaders().get('for'),
      }));
      const { pay } = await (await openShop()).deploy(auth, {}, actFor);
      const payFor = (agent: string, customer: string) => pay('staff', agent, 1, { for: customer });
      expect([
        await payFor('ann', 'cy'),
        await payFor('ann', 'di'),
        await payFor('bob', 'cy'),
      ]).toEqual(['1: cy of staff', '2: di of staff', '1: cy of staff']);
    },
  );

  test('a user from TokenService.verify has its issuer too', async () => {
    let tokens: TokenService;
    const verify = setUser((_, context) =>
      tokens.verify(context.getHeaders().get('authorization')),
    );
    const { app, pay } = await (await openShop()).deploy(listed, {}, Public(), verify);
    tokens = app.get(TokenService);
    expect([await pay('staff'), await pay('partner')]).toEqual([
      '1: ann of staff',
      '2: ann of partner',
    ]);
  });

  test.each([
    ['issuer', staff, { user: { sub: 'ann' } }],
    ['issuer, by scope', staff, { scope: 'ann' }],
    ['issuers', listed, { user: { sub: 'ann', iss: 'staff' } }],
    ['both', { ...staff, issuers: [partner] }, { user: { sub: 'ann', iss: 'staff' } }],
  ])("forgetKey removes one user's key under %s", async (_, auth, whose) => {
    const { pay, forget } = await (await openShop()).deploy(auth);
    await pay('staff');
    await pay('staff', 'bob');
    expect([await forget(whose), await forget(whose)]).toEqual([true, false]);
    expect([await pay('staff'), await pay('staff', 'bob')]).toEqual([
      '3: ann of staff',
      '2: bob of staff',
    ]);
  });

  test("forgetKey asks a handler's own scope, if that reads only the user", async () => {
    const { deploy } = await openShop();
    const user = { sub: 'bob', iss: 'staff' };
    const byIssuer = await deploy(staff, { scope: (_: any, context: any) => context.user.iss });
    await byIssuer.pay('staff');
    expect(await byIssuer.forget({ user })).toBe(true);
    const byPayload = await deploy(staff, {
      scope: (order: any, context: any) => order?.tenant ?? context.user.sub,
    });
    await expect(byPayload.forget({ user })).rejects.toThrow('Give the option "scope"');
  });

  test('forgetKey refuses a user that no call could have', async () => {
    const { forget } = await (await openShop()).deploy(listed);
    await expect(forget({ user: { sub: 'ann' } })).rejects.toThrow('one of the "issuers"');
    await expect(forget({ user: { iss: 'staff' } })).rejects.toThrow('must have a "sub"');
    await expect(forget({ user: { sub: 'ann' }, scope: 'ann' })).rejects.toThrow('not both');
  });

  test.runIf(where === 'Redis')('providers of both configurations run a key once', async () => {
    const shop = await openShop();
    const providers = [await shop.deploy(staff), await shop.deploy(listed)];
    const { opened, open } = gate();
    shop.held = opened;
    const replies = Promise.all([0, 1, 0, 1].map((index) => providers[index].pay('staff')));
    await expect.poll(() => shop.runs).toBe(1);
    open();
    expect(await replies).toEqual(Array(4).fill('1: ann of staff'));
  });
});

test('tokens of two issuers that no option names get one warning', async () => {
  const { port } = await startProvider({
    imports: [WireAuthModule.forRoot({ secret: SECRET })],
    controllers: [controllerOf({ pay: [Idempotent(), () => 'paid'] })],
  });
  const pay = (iss: string) =>
    clientOf(port).call('pay', 1, {
      idempotencyKey: 'k',
      headers: { authorization: tokenFor('ann', { iss }) },
    });
  for (const iss of ['acme', 'acme']) await pay(iss);
  expect(logs).toEqual([]);
  for (const iss of ['globex', 'initech']) await pay(iss);
  expect(logs).toEqual([expect.stringContaining('more than one "iss"')]);
});

describe.each([
  ['alone', []],
  ['inside an interceptor', [UseInterceptors({ intercept: (_, next) => next.handle() })]],
])('with @Idempotent %s, a key with no owner', (_, outer) => {
  const refuse = () => {
    throw new BadRequestException('No tenant');
  };
  test.each([
    ['a user with no sub', {}, [setUser(() => ({ id: 7 }))], 500],
    ['a scope that gives nothing', { scope: () => undefined }, [], 500],
    ['a scope that throws', { scope: refuse }, [], 400],
  ])("is refused as 'not-run', for %s", async (__, options, guards, statusCode) => {
    let runs = 0;
    const pay: any = [...guards, ...outer, Idempotent(options), () => ++runs];
    const { client } = await startHandlers({ pay });
    for (const retries of [0, 1])
      expect(await client.failure('pay', 1, { idempotencyKey: 'k', retries })).toMatchObject({
        statusCode,
        outcome: 'not-run',
      });
    expect(runs).toBe(0);
  });
});
