import { type ExecutionContext, UseGuards, UseInterceptors } from '@nestjs/common';
import { Ctx, MessagePattern, Payload } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  defineService,
  getClientToken,
  getServiceToken,
  Idempotent,
  type Remote,
  type WireClientOptions,
  type WireContext,
  WireModule,
  WireService,
} from 'nestwire';
import { BehaviorSubject, of } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, logs, startProvider } from '../support/apps.js';
import { HOST } from '../support/ports.js';

interface UsersApi {
  list(a?: string | null, b?: string | null, c?: string): unknown[];
  rows(from?: number, to?: number): AsyncIterable<number>;
  piped(a?: string, b?: string): string;
  charge(note?: string, cents?: number): string;
  find(id: string): string;
  whole(id: string): string;
  pay(cents: number): unknown[];
  search(): string;
  forms(a: string, b: string): unknown[];
  whoAmI(): unknown;
  headers(a?: string, b?: string): string[];
  progress(): any;
  fail(): void;
}

const Users = defineService<UsersApi>('users', {
  list: 'call',
  rows: 'stream',
  piped: 'call',
  charge: 'call',
  find: 'call',
  whole: 'call',
  pay: 'call',
  search: 'call',
  forms: 'call',
  whoAmI: 'call',
  headers: 'call',
  progress: 'call',
  fail: 'call',
});

function attachUser(context: ExecutionContext) {
  context.switchToRpc().getData().user = 'ann';
  return true;
}

function attachIfSignedIn(context: ExecutionContext): true {
  const isSignedIn = context.switchToRpc().getContext<WireContext>().getHeaders().has('session');
  if (isSignedIn) attachUser(context);
  return true;
}

@WireService(Users)
class UsersController implements UsersApi {
  charges = 0;
  readonly steps = new BehaviorSubject(1);
  list(a: string | null = 'a', b: string | null = 'b', c = 'c') {
    return [a, b, c];
  }
  async *rows(from = 7, to = 9) {
    yield from + to;
  }
  piped(@Payload({ transform: String }) a?: string, _b?: string) {
    return a!;
  }
  @Idempotent({ key: (args: any) => `${args[0]}:${args[1]}` })
  charge(note = 'none', _cents?: number) {
    return `${note} ${++this.charges}`;
  }
  @MessagePattern('find_user')
  find(@Payload('id') id: string) {
    return id;
  }
  @MessagePattern('whole_user')
  whole(@Payload() id: string) {
    return id;
  }
  @Idempotent({ fingerprint: (args: any) => args[0] })
  @UseInterceptors({ intercept: (context, next) => attachIfSignedIn(context) && next.handle() })
  pay(cents: number, @Payload('user') user?: string) {
    return [cents, user];
  }
  search(@Payload('filter') filter?: string) {
    return typeof filter;
  }
  forms(@Payload('1') a: string, @Payload('0') b: string, @Payload('length') count?: number) {
    return [a, b, count];
  }
  @UseGuards({ canActivate: attachUser })
  whoAmI(@Payload('user') user?: string) {
    return user;
  }
  headers(_a?: string, _b?: string, @Ctx() context?: WireContext) {
    return [...context!.getHeaders().keys()];
  }
  progress() {
    return this.steps;
  }
  fail() {
    throw new Error('No.');
  }
}

async function start(options: WireClientOptions = {}) {
  const { app, port } = await startProvider({ controllers: [UsersController] });
  const imports = [WireModule.register([{ contract: Users, host: HOST, port, ...options }])];
  const module = await Test.createTestingModule({ imports }).compile();
  onTestFinished(() => module.close());
  const users = module.get<Remote<UsersApi>>(getServiceToken(Users));
  return { app, module, users, client: clientOf(port, options) };
}

test.each(['json', 'msgpack-plain', 'msgpack'])(
  'with %s, a skipped argument gets its default and null stays null',
  async (codec) => {
    const { users, client } = await start({ codec });
    expect(await users.list(undefined, null, 'z')).toEqual(['a', null, 'z']);
    expect(await users.list(null, undefined, 'z')).toEqual([null, 'b', 'z']);
    expect(await users.piped(undefined, 'z')).toBe('undefined');
    for await (const row of users.rows(undefined, 1)) expect(row).toBe(8);
    expect(await client.call('users.list', [null, 'y'])).toEqual([null, 'y', 'c']);
  },
);

test("a skipped argument has the key and the fingerprint of an older client's call", async () => {
  const { users, client } = await start({ codec: 'json' });
  expect(await client.call('users.charge', [null, 5])).toBe('null 1');
  expect(await users.charge(undefined, 5)).toBe('null 1');
  expect(await users.charge(undefined, 6)).toBe('none 2');
});

test('the header is sent only where it is needed, and changes only the nulls of its own pattern', async () => {
  const { users, client } = await start();
  expect(await users.headers(undefined, 'b')).toEqual([]);
  const list = (value: string) =>
    client.call('users.list', [null, 'y'], { headers: { 'nestwire-skipped-arguments': value } });
  expect(await list('users.list:0,1,99,length,')).toEqual(['a', 'y', 'c']);
  expect(await list('users.rows:0')).toEqual([null, 'y', 'c']);
});

test('a header that is copied from another call does not change a null', async () => {
  const { users } = await start({ codec: 'json' });
  const headers = { 'nestwire-skipped-arguments': 'users.list:0' };
  expect(await users.withOptions({ headers }).list(null, 'y')).toEqual([null, 'y', 'c']);
});

test("@Payload('id') refuses an argument, says why a few times, and still serves its old pattern", async () => {
  // Not by start(), since a testing module turns warnings off.
  const client = clientOf((await startProvider({ controllers: [UsersController] })).port);
  const advice = /UsersController\.find .*@Payload\('id'\).*Write @Payload\(\)/;
  for (let count = 0; count < 8; count++) {
    await expect(client.call('users.find', ['ann'])).rejects.toMatchObject({
      code: 'INTERNAL',
      outcome: 'not-run',
      message: expect.stringMatching(advice),
    });
  }
  expect(logs[0]).toMatch(advice);
  expect(logs.length).toBeLessThan(8);
  expect(await client.call('find_user', { id: 'bob' })).toBe('bob');
});

test('a bare @Payload() serves both an old pattern and the service', async () => {
  const { users, client } = await start();
  expect([await users.whole('ann'), await client.call('whole_user', 'bob')]).toEqual([
    'ann',
    'bob',
  ]);
});

test('a caller cannot supply what is attached only to some calls, and its key stays unused', async () => {
  const { users, client } = await start();
  const options = { idempotencyKey: 'k' };
  await expect(client.call('users.pay', [5, 'root'], options)).rejects.toMatchObject({
    outcome: 'not-run',
  });
  expect(await users.withOptions(options).pay(5)).toEqual([5, undefined]);
  const signedIn = { headers: { session: 's' } };
  expect(await client.call('users.pay', [5, 'root'], signedIn)).toEqual([5, 'ann']);
});

test("@Payload('filter') is not the array's method", async () => {
  expect(await (await start()).users.search()).toBe('undefined');
});

test('@Payload still reads an index, the length and what a guard has attached', async () => {
  const { users, client } = await start();
  expect(await users.forms('a', 'b')).toEqual(['b', 'a', 2]);
  expect([await users.whoAmI(), await client.call('users.whoAmI', ['bob'])]).toEqual([
    'ann',
    'ann',
  ]);
});

test("a 'call' goes through send, and waits for its last value however late that is", async () => {
  const { app, module, users } = await start();
  const send = vi.spyOn(module.get(getClientToken(Users)), 'send');
  const answered = Promise.withResolvers<unknown>();
  const result = users.withOptions({ timeoutMs: 3000, onResponse: answered.resolve }).progress();
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  try {
    await answered.promise;
    await vi.advanceTimersByTimeAsync(3001);
  } finally {
    vi.useRealTimers();
  }
  const { steps } = app.get(UsersController);
  steps.next(2);
  steps.complete();
  expect(await result).toBe(2);
  expect(send).toHaveBeenCalledOnce();
});

test("an error's stack shows who awaited the call", async () => {
  const { users } = await start();
  async function checkOut() {
    await users.fail();
  }
  expect((await checkOut().catch((error) => error)).stack).toContain('checkOut');
});

test('a mock of the client needs only send', async () => {
  const module = await Test.createTestingModule({
    imports: [WireModule.register([{ contract: Users }])],
  })
    .overrideProvider(getClientToken(Users))
    .useValue({ send: () => of(['mocked']) })
    .compile();
  expect(await module.get(getServiceToken(Users)).list()).toEqual(['mocked']);
});
