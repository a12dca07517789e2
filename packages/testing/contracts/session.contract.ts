import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Session, SessionStore } from '../../auth/index.js';
import type { MaybePromise } from '../../transport/index.js';
import { type DefineTest, same } from './contract.js';

/**
 * Defines the tests that every `SessionStore` must pass. `rotateReusably` is tested if the store
 * has it.
 *
 * @example
 * ```ts
 * import { test } from 'node:test';
 * import { MemorySessionStore } from 'nestwire/auth';
 * import { sessionStoreContract } from 'nestwire/testing';
 *
 * sessionStoreContract(test, () => new MemorySessionStore());
 * ```
 */
export function sessionStoreContract(
  test: DefineTest,
  open: () => MaybePromise<SessionStore>,
): void {
  async function create(store: SessionStore, fields: Partial<Session> = {}): Promise<Session> {
    const session = {
      sub: `{*} '"ż ${randomUUID()}`,
      id: randomUUID(),
      ttlMs: 60_000,
      refreshHash: 'first',
      claims: '{"name":"ż ż"}',
      ...fields,
    };
    await store.create(session);
    return session;
  }

  test('a session is live until it is ended, and only for its user', async () => {
    const store = await open();
    const session = await create(store);
    same(
      [await store.touch(session), await store.touch({ ...session, sub: 'other' })],
      [true, false],
    );
    await store.end(session);
    same(
      [await store.touch(session), await store.rotate(session, 'first', 'second')],
      [false, undefined],
    );
  });

  test('a rotation is safe to repeat, and an old hash ends the session', async () => {
    const store = await open();
    const session = await create(store);
    same(await store.rotate(session, 'first', 'second'), session.claims);
    same(await store.rotate(session, 'first', 'second'), session.claims);
    same(await store.rotate(session, 'first', 'stolen'), undefined);
    same(await store.touch(session), false);
  });

  test('a reusable rotation gives its salt again, until its time is up or the next one is made', async () => {
    const store = await open();
    if (!store.rotateReusably) return;
    const rotate = (
      session: Session,
      presentedHash: string,
      salt: string,
      reuseMs = 60_000,
    ): MaybePromise<{ salt: string } | undefined> =>
      store.rotateReusably!(session, { presentedHash, nextHash: `after-${salt}`, salt, reuseMs });
    const [session, brief] = [await create(store), await create(store)];
    for (const salt of ['a', 'b'])
      same(await rotate(session, 'first', salt), { claims: session.claims, salt: 'a' });
    same((await rotate(session, 'after-a', 'c'))?.salt, 'c');
    await rotate(brief, 'first', 'a', 1);
    await sleep(20);
    for (const each of [session, brief])
      same([await rotate(each, 'first', 'd'), await store.touch(each)], [undefined, false]);
  });

  test("ending all of a user's sessions leaves other users' alone", async () => {
    const store = await open();
    const first = await create(store);
    const sessions = [first, await create(store, { sub: first.sub }), await create(store)];
    await store.endAll(first.sub);
    same(await Promise.all(sessions.map((session) => store.touch(session))), [false, false, true]);
  });

  test('use keeps a session alive past its first expiry', async () => {
    const store = await open();
    const used = await create(store, { ttlMs: 1200 });
    const idle = await create(store, { ttlMs: 1200, sub: used.sub });
    for (let step = 0; step < 14; step++) await sleep(100).then(() => store.touch(used));
    same([await store.touch(used), await store.touch(idle)], [true, false]);
  });

  test('a user has a hundred sessions at most', async () => {
    const store = await open();
    const first = await create(store, { ttlMs: 30_000 });
    const rest = [];
    while (rest.length < 100) rest.push(await create(store, { sub: first.sub }));
    same([await store.touch(first), await store.touch(rest[0])], [false, true]);
  });
}
