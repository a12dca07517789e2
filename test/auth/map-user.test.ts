// What becomes of the objects that `mapUser` returns.
import { ForbiddenException } from '@nestjs/common';
import jwt from 'jsonwebtoken';
import { expect, test, vi } from 'vitest';
import { resolveAuthOptions } from '../../packages/auth/auth-options.js';
import { Outages } from '../../packages/auth/outages.js';
import { TokenVerifier } from '../../packages/auth/tokens/token-verifier.js';
import { SECRET, tokenFor } from '../support/tokens.js';

const CLAIMS = { roles: ['admin'], tenant: 'theirs', email: 'u@example.com' };
const STORED = { roles: ['clerk'], tenant: 'ours' };

async function userOf(options: object, claims: object = CLAIMS): Promise<any> {
  const config = resolveAuthOptions({ secret: SECRET, ...options });
  const verifier = await TokenVerifier.open(config, new Outages());
  return (await verifier.verify(tokenFor('u', claims))).user;
}

class Entity {
  readonly #row = STORED;
  get roles() {
    return this.#row.roles;
  }
  get tenant() {
    return this.#row.tenant;
  }
  get orders(): never {
    throw new Error('The relation is not loaded.');
  }
  email() {}
}
const hidden = { roles: { value: STORED.roles }, tenant: { value: STORED.tenant } };

test.each<[string, object]>([
  ['getters', new Entity()],
  ["a base class's getters", new (class extends Entity {})()],
  ['non-enumerable fields', Object.defineProperties({}, hidden)],
  ['inherited fields', Object.create(STORED)],
  ['a Proxy', new Proxy({}, { get: (_, name) => Reflect.get(STORED, name) })],
])('%s override their claims, and the other claims stand', async (_, mapped) => {
  const others = { constructor: 'a', toString: 'b' };
  const claims = JSON.stringify({ ...CLAIMS, ...others, sub: 'u', exp: Date.now() });
  const config = resolveAuthOptions({ secret: SECRET, mapUser: () => mapped as never });
  const verifier = await TokenVerifier.open(config, new Outages());
  const { user } = await verifier.verify(`Bearer ${jwt.sign(claims, SECRET)}`);
  expect(user).toMatchObject({ sub: 'u', ...CLAIMS, ...STORED, ...others });
  expect(Object.isFrozen(user.roles)).toBe(true);
});

const withRoles = (get: () => unknown) => () =>
  Object.create(Object.defineProperty({}, 'roles', { get }));

test.each([
  ['nothing', () => undefined],
  ['a promise that fails', () => Promise.reject(new Error('The query failed.'))],
])('a getter that gives %s leaves no roles', async (_, get) => {
  expect((await userOf({ mapUser: withRoles(get) })).roles).toEqual([]);
});

test('a getter is read once, even for a token with no roles', async () => {
  const get = vi.fn(() => ['clerk']);
  expect((await userOf({ mapUser: withRoles(get) }, {})).roles).toEqual(['clerk']);
  expect(get).toHaveBeenCalledOnce();
});

test('a getter that throws refuses the token', async () => {
  const mapUser = withRoles(() => {
    throw new ForbiddenException();
  });
  await expect(userOf({ mapUser })).rejects.toMatchObject({ statusCode: 403 });
});

test('a getter with no claim of its name runs only when it is read', async () => {
  const user = await userOf({ mapUser: () => new Entity() }, {});
  expect(Object.keys({ ...user })).not.toContain('orders');
  expect(user.tenant).toBe('ours');
  expect(() => user.orders).toThrow('not loaded');
});

test('a claim named __proto__ is a field like any other', async () => {
  const text = `{"sub":"u","exp":${Date.now()},"__proto__":{"a":1},"org":{"__proto__":{"b":1}}}`;
  const config = resolveAuthOptions({ secret: SECRET, mapUser: () => new Entity() });
  const verifier = await TokenVerifier.open(config, new Outages());
  const { user }: any = await verifier.verify(`Bearer ${jwt.sign(text, SECRET)}`);
  expect([user.a, user.org.b]).toEqual([undefined, undefined]);
  expect(JSON.stringify(user)).toContain('"__proto__":{"a":1},"org":{"__proto__":{"b":1}}');
});

test.each<[string, (own: object) => object]>([
  ['mapUser returns', (own) => ({ mapUser: () => ({ own }) })],
  ['mapUser puts in the claims', (own) => ({ mapUser: (all: any) => void (all.own = own) })],
  ['accept puts in the claims', (own) => ({ accept: (all: any) => Boolean((all.own = own)) })],
])('an object that %s reaches the user as it is, and stays writable', async (_, optionsOf) => {
  const own = { features: ['export'] };
  const user = await userOf(optionsOf(own), { org: { teams: [{ id: 1 }] } });
  expect(user.own).toBe(own);
  expect([own, own.features].some(Object.isFrozen)).toBe(false);
  const shared = [user, user.roles, user.permissions, user.org.teams, user.org.teams[0]];
  expect(shared.every(Object.isFrozen)).toBe(true);
});

test("an entity's roles, and a claim that it keeps, stay writable apart from the user's", async () => {
  const account = { roles: ['clerk'], teams: [] as string[] };
  const mapUser = (claims: any) => Object.assign(account, { teams: claims.groups });
  const user = await userOf({ mapUser }, { groups: ['sales'] });
  account.roles.push('admin');
  account.teams.push('legal');
  expect([user.roles, user.teams, user.groups]).toEqual([['clerk'], ['sales'], ['sales']]);
  expect(Object.isFrozen(user.teams)).toBe(true);
});
