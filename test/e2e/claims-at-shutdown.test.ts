// An app closes its Redis as soon as its server has closed, so a later write never reaches the store.
import { Idempotent, MemoryIdempotencyStore } from 'nestwire';
import { timeout } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { confirm, startPaid } from '../support/confirmed.js';
import { heldWork } from '../support/held-work.js';
import { NEST_MAJOR } from '../support/nest.js';
import { RawPeer, relayTo, request } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };

/** One provider's connection to a store. The store takes each claim, and for one kind its reply is held up. */
function slowLinkTo(store: MemoryIdempotencyStore, slowKind: 'key' | 'retry' = 'key') {
  const replies = gate();
  let isClosed = false;
  const link = {
    leaseMs: store.leaseMs,
    slowClaims: 0,
    identity: () => store.identity(),
    async claim(claim: any) {
      const result = store.claim(claim);
      if ((claim.sequence === '' ? 'key' : 'retry') !== slowKind) return result;
      link.slowClaims++;
      await replies.opened;
      return result;
    },
    renew: (claim: any) => (isClosed ? undefined : store.renew(claim)),
    complete: (claim: any, outcome: any) => (isClosed ? undefined : store.complete(claim, outcome)),
    release: (claim: any) => (isClosed ? undefined : store.release(claim)),
    close() {
      isClosed = true;
      replies.open();
    },
  };
  return link;
}

test('a confirmed event that is handed back leaves no record in the way of its resend', async () => {
  const work = heldWork();
  const store = new MemoryIdempotencyStore({ leaseMs: 1000 });
  const link = slowLinkTo(store);
  const start = (idempotencyStore: any) =>
    startPaid([[Idempotent(), work.handler]], { server: { idempotencyStore } });
  const [closing, staying] = [await start(link), await start(store)];
  await staying.client.tell('paid', 0, key);
  await until(() => work.started.length === 1);
  const relay = await relayTo(closing.port);
  const told = confirm(clientOf(relay.port, { retries: 2, connectTimeoutMs: 10_000 }), key);
  await until(() => link.slowClaims === 1);
  relay.targetPort = staying.port;
  await closing.app.close();
  link.close();
  work.endAll();
  expect([await told, work.started]).toEqual(['handled', [0]]);
});

test('a request that was still claiming its key leaves it free', async () => {
  const store = new MemoryIdempotencyStore({ leaseMs: 1000 });
  const link = slowLinkTo(store);
  const start = (name: string, idempotencyStore: any) =>
    startHandlers({ pay: [Idempotent(), () => name] }, { idempotencyStore });
  const [closing, staying] = [await start('closing', link), await start('staying', store)];
  const failure = closing.client.failure('pay', 5, key);
  await until(() => link.slowClaims === 1);
  await closing.app.close();
  link.close();
  await failure;
  expect(await staying.client.call('pay', 5, key)).toBe('staying');
});

test('a request whose method has started keeps its key', async () => {
  const work = heldWork();
  const idempotencyStore = new MemoryIdempotencyStore();
  const start = () =>
    startHandlers({ pay: [Idempotent({ maxWaitMs: 1 }), work.handler] }, { idempotencyStore });
  const [closing, staying] = [await start(), await start()];
  const failure = closing.client.failure('pay', 5, key);
  await until(() => work.started.length === 1);
  await closing.app.close();
  await failure;
  expect(await staying.client.failure('pay', 5, key)).toMatchObject({ statusCode: 409 });
  work.endAll();
});

test('a resend that was still looking for its first attempt leaves its key free', async () => {
  const store = new MemoryIdempotencyStore({ leaseMs: 1000 });
  const link = slowLinkTo(store, 'retry');
  const start = (name: string, idempotencyStore: any) =>
    startHandlers({ pay: [Idempotent({ key: (id) => id }), () => name] }, { idempotencyStore });
  const [closing, staying] = [await start('closing', link), await start('staying', store)];
  const peer = await RawPeer.open(closing.port);
  peer.write(request(1, 'pay', 5, { attempt: 2, retry: { callId: 1, storeId: peer.storeId } }));
  await until(() => link.slowClaims === 1);
  await closing.app.close();
  link.close();
  expect(await staying.client.call('pay', 5)).toBe('staying');
});

const timeOut = (_context: unknown, next: any) => next().pipe(timeout(20));
const timeOutInHook = (app: any) => app.registerPreRequestHook(timeOut);
const timeOutInInterceptor = (app: any) =>
  app.useGlobalInterceptors({
    intercept: (context: unknown, next: any) => timeOut(context, () => next.handle()),
  });

test.for([
  ['an interceptor', timeOutInInterceptor],
  ['a hook', timeOutInHook],
] as const)(
  'a request that %s timed out during its claim leaves its key free',
  async ([, setUp], { skip }) => {
    skip(setUp === timeOutInHook && NEST_MAJOR < 12);
    const store = new MemoryIdempotencyStore({ leaseMs: 1000 });
    const link = slowLinkTo(store);
    const controllers = [controllerOf({ pay: [Idempotent(), () => 'closing'] })];
    const closing = await startProvider({ controllers }, { idempotencyStore: link }, setUp);
    const staying = await startHandlers(
      { pay: [Idempotent(), () => 'staying'] },
      { idempotencyStore: store },
    );
    // With a token and no user, the key is claimed inside the interceptors, in case one of them sets the user.
    const options = { ...key, headers: { authorization: 'Bearer t' } };
    await clientOf(closing.port).failure('pay', 5, options);
    await until(() => link.slowClaims === 1);
    await closing.app.close();
    link.close();
    expect(await staying.client.call('pay', 5, key)).toBe('staying');
  },
);
