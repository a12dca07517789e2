import { EventPattern, RpcException } from '@nestjs/microservices';
import type { Provider, WireClientOptions } from 'nestwire';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, startProbe, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, repeat, until } from '../support/waiting.js';

async function connectedTo(fleet: { address: string }[], options: WireClientOptions = {}) {
  const client = clientOf(undefined, {
    addresses: fleet.map(({ address }) => address),
    ...options,
  });
  await client.ping();
  return client;
}

describe('load', () => {
  /** One hash key sends all that a test opens to one provider. Calls with no key go by load. */
  const options = { hashKey: 'one' };
  async function startPair() {
    const fleet = [await startProbe(), await startProbe()];
    const client = await connectedTo(fleet, { balancer: 'consistent-hash' });
    const runs = () => fleet.map(({ probe }) => probe.runs.length);
    const countsAfterOpening = async (open: () => unknown) => {
      for (let count = 0; count < 10; count++) open();
      await until(() => runs().includes(10));
      const loaded = runs().indexOf(10);
      await repeat(60, 1, () => client.call('count'));
      return runs()[loaded] - 10;
    };
    return { client, countsAfterOpening };
  }
  const ignore = () => undefined;

  test('is made of unanswered calls, of any pattern', async () => {
    const { client, countsAfterOpening } = await startPair();
    expect(await countsAfterOpening(() => client.call('hold', 0, options).catch(ignore))).toBe(0);
  });

  test.each([
    ['has given a value', [1], {}],
    ['has no timeout, and has given nothing', [], { timeoutMs: Infinity }],
  ])('leaves out a stream that %s', async (_, values, more) => {
    const { client, countsAfterOpening } = await startPair();
    const open = () => client.collect('endless', values, { ...options, ...more }).catch(ignore);
    expect(await countsAfterOpening(open)).toBeGreaterThan(5);
  });

  test('leaves out a `stream` that has given nothing', async () => {
    const { client, countsAfterOpening } = await startPair();
    const open = () =>
      client.stream('endless', [], options)[Symbol.asyncIterator]().next().catch(ignore);
    expect(await countsAfterOpening(open)).toBeGreaterThan(5);
  });

  test('includes streams, as a custom balancer sees it', async () => {
    let seen: number[] = [];
    const pick = <P extends Provider>(providers: readonly P[]) => {
      seen = providers.map(({ load }) => load);
      return providers[0];
    };
    const client = await connectedTo([await startProbe(), await startProbe()], {
      balancer: { pick },
    });
    const stream = client.stream('endless', [1])[Symbol.asyncIterator]();
    await stream.next();
    await client.call('echo');
    expect(seen).toEqual([1, 0]);
  });
});

test.each(['message', 'event'])(
  'by default, a provider whose %s handler fails loses its calls',
  async (kind) => {
    const runs = [0, 0];
    const start = (index: number) => {
      const work = () => {
        runs[index]++;
        if (index === 0) throw new RpcException({ statusCode: 500 });
        return 'done';
      };
      const controller = controllerOf({ work }, kind === 'event' ? EventPattern : undefined);
      return startProvider({ controllers: [controller] });
    };
    const client = await connectedTo([await start(0), await start(1)]);
    await repeat(200, 1, () =>
      kind === 'event' ? client.tell('work') : client.call('work').catch(() => undefined),
    );
    expect(runs[0]).toBeLessThan(40);
  },
);

describe('beside a frozen provider, one that pauses', () => {
  async function startPair() {
    const relays = [
      await relayTo((await startProbe()).port),
      await relayTo((await startProbe()).port),
    ];
    const ejections = record('nestwire:ejection');
    let target = 0;
    const balancer = { pick: <P>(providers: readonly P[]) => providers[target] };
    const client = await connectedTo(relays, { balancer });
    const thaw = gate();
    relays[0].tamper = (chunk) => thaw.opened.then(() => chunk);
    relays[1].tamper = () => undefined;
    const burst = (at: number, options: object, count = 5) => {
      target = at;
      return repeat(count, count, () => client.call('lookup', 0, options).catch(() => undefined));
    };
    const changes = () =>
      ejections.map(
        ({ state, address }) => `${address === relays[0].address ? 'paused' : 'frozen'} ${state}`,
      );
    return { thaw, burst, changes };
  }

  test('is taken back at its first late answer, and the frozen one is ejected', async () => {
    const { thaw, burst, changes } = await startPair();
    const retries = record('nestwire:retry');
    const hedged = burst(0, { retries: 1, attemptTimeoutMs: 100 });
    await until(() => retries.length === 5);
    thaw.open();
    await hedged;
    expect(changes()).toEqual(['paused ejected', 'paused restored']);
    await burst(1, { timeoutMs: 100 });
    expect(changes().at(-1)).toBe('frozen ejected');
  });

  test('is not ejected in favour of one that is silent too', async () => {
    const { thaw, burst, changes } = await startPair();
    await burst(1, { timeoutMs: 100 }, 1);
    await burst(0, { timeoutMs: 100 });
    await burst(1, { timeoutMs: 100 });
    expect(changes()).toEqual([]);
    thaw.open();
    await burst(0, {});
    expect(changes()).toEqual(['frozen ejected']);
  });
});
