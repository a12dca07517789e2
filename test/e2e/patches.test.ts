// What an app does when the patch on `intercept` is wrapped or lost. patch-table.test.ts covers every patch.
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { WebSocketGateway } from '@nestjs/websockets';
import { Idempotent } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { defer, mergeAll } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ambientCall } from '../../packages/transport/ambient-call.js';
import { clientOf, logs, startHandlers, startHttp, wireServer } from '../support/apps.js';
import { Timeout } from '../support/interceptors.js';
import { gate } from '../support/waiting.js';

const current = () => Reflect.get(InterceptorsConsumer.prototype, 'intercept');
const stock = current();

/** Acts as a library that wraps `intercept` after nestwire has, and calls what it saw on loading. */
async function replaceIntercept() {
  await startHandlers({});
  const patched = current();
  InterceptorsConsumer.prototype.intercept = function (...args) {
    return stock.apply(this, args);
  };
  onTestFinished(() => void (InterceptorsConsumer.prototype.intercept = patched));
}

describe("another library's wrapper of intercept", () => {
  async function startUnder(wrap: (intercept: () => any, args: any[]) => unknown) {
    await startHandlers({});
    const patched = current();
    InterceptorsConsumer.prototype.intercept = async function (...args) {
      return wrap(() => patched.apply(this, args), args);
    };
    onTestFinished(() => void (InterceptorsConsumer.prototype.intercept = patched));
    return startHandlers({ pay: [Idempotent(), () => 'paid'] });
  }

  it.each<[string, Parameters<typeof startUnder>[0]]>([
    ['only calls on', (intercept) => intercept()],
    ['reads the context', (intercept, args) => (args[1][1].getPattern(), intercept())],
    [
      'calls on only when subscribed to',
      (intercept, args) =>
        args[0].length > 0 ? defer<Promise<any>>(intercept).pipe(mergeAll()) : intercept(),
    ],
  ])('is no alarm if it %s', async (_, wrap) => {
    const { client } = await startUnder(wrap);
    expect([await client.call('pay', 1, { idempotencyKey: 'k' }), logs]).toEqual(['paid', []]);
  });

  it('is noticed if it skips the patch for handlers with no interceptors', async () => {
    const started = startUnder((intercept, args) => (args[0].length > 0 ? intercept() : args[4]()));
    await expect(started).rejects.toThrow('InterceptorsConsumer.intercept');
  });
});

it('a handler that an earlier release has decorated is refused, since nothing would protect it', () => {
  const extras = { 'nestwire:idempotent': true };
  expect(() => wireServer().addHandler('pay', async () => 0, false, extras)).toThrow(
    'npm ls nestwire',
  );
});

describe('with the interceptor hook replaced', () => {
  it('an app with an @Idempotent handler does not start', async () => {
    await replaceIntercept();
    await expect(startHandlers({ pay: [Idempotent(), () => 'paid'] })).rejects.toThrow(
      /@Idempotent.*InterceptorsConsumer.intercept.*Set that library up before/,
    );
  });

  it('nor does one that forwards tokens', async () => {
    await replaceIntercept();
    clientOf(1, { forwardAuthorization: true });
    onTestFinished(() => void (ambientCall.forwardsTokens = false));
    await expect(startHandlers({ echo: () => 1 })).rejects.toThrow('forwardAuthorization');
  });

  it('nor one that guards sockets', async () => {
    @WebSocketGateway()
    class Chat {}
    await replaceIntercept();
    const imports = [WireAuthModule.forRoot({ secret: 's'.repeat(40) })];
    await expect(startHttp({ imports, providers: [Chat] })).rejects.toThrow(
      'WireAuthModule cannot',
    );
  });

  it("any other is warned, and does not call a running handler 'ran'", async () => {
    await replaceIntercept();
    const done = gate();
    const { client } = await startHandlers({ slow: [Timeout(10), () => done.opened] });
    expect(logs).toEqual([expect.stringContaining('InterceptorsConsumer.intercept')]);
    expect(await client.failure('slow', 1)).toMatchObject({ outcome: 'unknown' });
    done.open();
  });

  it('a server whose handlers were added by hand has nothing to miss', async () => {
    await replaceIntercept();
    const server = wireServer();
    onTestFinished(() => server.close());
    server.addHandler('echo', async (data) => data, false, {});
    expect(await new Promise((resolve) => server.listen(resolve))).toBeUndefined();
    expect(logs).toEqual([]);
  });
});
