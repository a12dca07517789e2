// The scheduler, the send window, credit and the read budget, together on simulated links.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import {
  ClientConnection,
  CreditPool,
  CreditWindow,
  encodeHead,
  FrameType,
  NO_STORE_ID,
  ReadBudget,
  replyFrame,
  RequestFlag,
  ServerConnection,
} from '../../packages/protocol/index.js';
import { seededRandom } from '../support/random.js';
import { Pipe, SimulatedSocket, useVirtualClock } from '../support/simulated-link.js';

const MIB = 2 ** 20;
const [CHUNK, LARGE, SMALL] = [65_536, 2 * MIB, 8].map((bytes) => Buffer.alloc(bytes));
const SETTINGS = { codecs: [1], maxMessageBytes: 16 * MIB, heartbeatMs: 10_000, checksum: false };
const BUDGET_BYTES = 3 * MIB;
const KINDS = ['stream', 'replies', 'requests'] as const;
const FIRST_SEED = Number(process.env.SEED ?? 1);

function connect(up: Pipe, down: Pipe, budget: ReadBudget, faults: unknown[]) {
  const [near, far] = SimulatedSocket.pair(up, down);
  const onClose = (error: unknown) => faults.push(error);
  async function stream(id: number) {
    for (;;) {
      await server.replies.whenReady(id);
      server.replies.send(replyFrame(id, 1, CHUNK, false));
    }
  }
  const onRequest = ({ id, pattern }: any) =>
    pattern === 'stream'
      ? void stream(id)
      : server.replies.send(replyFrame(id, 1, pattern === 'replies' ? LARGE : SMALL, true));
  const settings = { ...SETTINGS, maxConcurrentCalls: 100, storeId: NO_STORE_ID };
  const listener: any = { onRequest, onClose, onCancel() {}, onProgress() {} };
  const server: ServerConnection = new ServerConnection(far, settings, budget, listener);
  const client = new ClientConnection(() => near, SETTINGS, {
    onOpen() {},
    onRetire() {},
    onClose,
  });

  function call(pattern: string, onReply: (exchange: any) => void) {
    const payload = pattern === 'requests' ? LARGE : SMALL;
    const flags = pattern === 'stream' ? RequestFlag.Credit : 0;
    const frame = { type: FrameType.Request, codec: 1, timeoutMs: 0, attempt: 1, flags, payload };
    const exchange: any = {
      id: 0,
      queuedAs: 0,
      codec: 1,
      payloadBytes: payload.length,
      toFrame: () => ({ ...frame, id: exchange.id, head: encodeHead(pattern, []) }),
      onReply: () => onReply(exchange),
      onFailure: onClose,
      onLost: onClose,
    };
    client.start(exchange);
  }
  return { client, server, call };
}

test.each(
  Array.from({ length: Number(process.env.SCENARIOS ?? 16) }, (_, index) => FIRST_SEED + index),
)(
  'seed %i: no connection closes, memory is bounded, the link stays used, and small calls stay quick',
  async (seed) => {
    const random = seededRandom(seed * 7919);
    const draw = <T>(...values: readonly T[]) => values[Math.floor(random() * values.length)];
    const drawRate = () => draw(2500, 12_500, 40_000);
    const drawDelay = () => draw(2, 20, 100, 200);
    const link = { bytesPerMs: drawRate(), roundTripMs: drawDelay() };
    const change = draw<object>(
      { bytesPerMs: drawRate() },
      { roundTripMs: drawDelay() },
      { roundTripMs: 100 },
    );
    const count = draw(1, 1, 2, 8);
    const kinds = draw<(typeof KINDS)[number][]>(...KINDS.map((kind) => [kind]), [
      'stream',
      'replies',
    ]);
    const scenario = JSON.stringify({ ...link, change, count, kinds });
    useVirtualClock(Math.floor(random() * 10_000));

    const [up, down, faults, pool] = [
      new Pipe(link),
      new Pipe(link),
      [] as unknown[],
      new CreditPool(),
    ];
    const budget = new ReadBudget(BUDGET_BYTES * draw(1, 100));
    const used = kinds[0] === 'requests' ? up : down;
    const latencies: number[] = [];
    const peers = Array.from({ length: count }, () => connect(up, down, budget, faults));
    for (const { client, call } of peers) {
      const repeat = (pattern: string) => call(pattern, () => repeat(pattern));
      let window: CreditWindow | undefined;
      const linkOf = (exchange: any) => ({
        grant: (bytes: number) => client.grantReplies(exchange, bytes),
        measureRoundTrip: client.measureRoundTrip.bind(client),
      });
      for (const kind of kinds) {
        if (kind !== 'stream') for (let calls = 0; calls < 8; calls++) repeat(kind);
        else
          call(kind, (exchange) =>
            (window ??= new CreditWindow(linkOf(exchange), pool)).onRead(CHUNK.length),
          );
      }
    }

    let mostHeld = 0;
    async function run(ms: number) {
      for (let left = ms; left > 0; left--) {
        vi.advanceTimersByTime(1);
        up.deliver();
        down.deliver();
        await nextTurn();
        if (left % 100 > 0) continue;
        const [sentAt, { call }] = [Date.now(), draw(...peers)];
        call('small', () => latencies.push(Date.now() - sentAt));
        mostHeld = Math.max(mostHeld, Reflect.get(budget, 'usedBytes'));
      }
    }
    await run(4000);
    Object.assign(link, change);
    await run(10_000);
    const before = used.deliveredBytes;
    latencies.length = 0;
    await run(10_000);

    const limitBytes = Reflect.get(budget, 'limitBytes');
    const isShort = kinds[0] === 'requests' && count * LARGE.length > limitBytes;
    const share = (used.deliveredBytes - before) / (10_000 * link.bytesPerMs);
    const medianMs = latencies.toSorted((one, other) => one - other)[latencies.length >> 1];
    // A connection queues up to half a MiB. Those that share a link take some of each other's queue for delay.
    const queueMs = ((count === 1 ? 0.5 : 1.1 * count) * MIB) / link.bytesPerMs;
    expect(faults, scenario).toEqual([]);
    expect(mostHeld, scenario).toBeLessThanOrEqual(limitBytes + 2 * LARGE.length);
    expect(pool.growthBytes, scenario).toBeGreaterThanOrEqual(0);
    // Connections that wait for memory take turns on the link, small calls and all.
    if (isShort) return;
    expect(share, scenario).toBeGreaterThan(0.9);
    expect(medianMs, scenario).toBeLessThan(1.5 * link.roundTripMs + queueMs + 5);
  },
);
