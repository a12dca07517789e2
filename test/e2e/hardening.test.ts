import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { spawnProvider } from '../support/providers.js';
import { seededRandom } from '../support/random.js';
import { frame, hello, RawPeer, request, Type, u32 } from '../support/raw-peer.js';
import { repeat, until } from '../support/waiting.js';

const MIB = 1024 * 1024;

/** A provider with a small heap, and a client whose one connection must last through it all. */
async function start() {
  const { port } = await spawnProvider({ options: { acceptNestTcp: true } }, [
    '--max-old-space-size=384',
    '--expose-gc',
  ]);
  const bystander = clientOf(port);
  const before = await bystander.call('memory');
  const socket = bystander.unwrap();
  async function expectUnharmed(maxHeldMib = 40) {
    const held = (usage: any) => usage.heapUsed + usage.arrayBuffers;
    const after = await until(async () => {
      const usage = await bystander.call('memory');
      return held(usage) - held(before) < maxHeldMib * MIB && usage;
    });
    expect([after.prototypeKeys, bystander.unwrap() === socket]).toEqual([
      before.prototypeKeys,
      true,
    ]);
  }
  return { port, expectUnharmed };
}

test('damaged conversations in either protocol harm no one', async () => {
  const { port, expectUnharmed } = await start();
  const random = seededRandom(1);
  const pollution = '{"__proto__":{"polluted":1},"constructor":{"prototype":{"polluted":1}}}';
  const stock = `{"pattern":"echo","data":${pollution},"metadata":${pollution},"id":"1"}`;
  const conversations = [
    Buffer.concat([
      hello(),
      request(1, 'echo', Buffer.from(pollution), { headers: ['__proto__', 'x'], timeoutMs: 50 }),
      request(
        2,
        'echo',
        Buffer.from('c192d4724092a161a16201c4016140d473009101d6ff00000001', 'hex'),
        { codec: 1, retry: { callId: 1, storeId: '0'.repeat(32) } },
      ),
      request(3, 'work once', { id: 1 }, { headers: ['idempotency-key', 'k'] }),
      frame(Type.cancel, u32(3)),
      request(4, '{"a":{"b":1}}', 1, { type: Type.event }),
    ]),
    Buffer.from(`${stock.length}#${stock}`.repeat(2)),
  ];
  await repeat(1500, 20, (index) => {
    const bytes = Buffer.from(conversations[index % 3 === 0 ? 1 : 0]);
    for (let edits = index % 4; edits > 0; edits--)
      bytes[Math.floor(random() * bytes.length)] = random() * 256;
    return new Promise((resolve) =>
      connect(port, HOST).on('error', resolve).on('close', resolve).end(bytes).resume(),
    );
  });
  await expectUnharmed();
});

test('payloads that would blow up in memory are refused, and the largest allowed ones fit', async () => {
  const { port, expectUnharmed } = await start();
  const peer = await RawPeer.open(port);
  const arrayOf = (count: number, item: string, before = '') =>
    Buffer.concat([
      Buffer.from(`${before}dd`, 'hex'),
      u32(count),
      Buffer.alloc((count * item.length) / 2, item, 'hex'),
    ]);
  const bombs = [
    arrayOf(16e6, '90'),
    arrayOf(16e6, '80'),
    arrayOf(16e6, '80', 'c1'),
    arrayOf(8e6, 'c400'),
    arrayOf(5e6, 'd47401'),
    arrayOf(2e6, '81a43130303001'),
  ];
  let id = 0;
  for (const bomb of bombs) {
    peer.write(request(++id, 'memory', bomb, { codec: 1 }));
    expect((await peer.answer()).message).toContain('bytes of memory');
  }
  // Each of these shapes would be compiled, were there no bound on that.
  const shapes = arrayOf(4 * 100_000, 'd4724091a16101' + '400140014001', 'c1').subarray(
    0,
    6 + 13 * 100_000,
  );
  for (const heavy of [arrayOf(1.7e6, '80'), arrayOf(480_000, '80', 'c1'), shapes]) {
    peer.write(request(++id, 'memory', heavy, { codec: 1 }));
    await peer.next(Type.reply);
  }
  await expectUnharmed();
});

test('half-sent frames from many connections are bounded together, and announcing a length costs nothing', async () => {
  const { port, expectUnharmed } = await start();
  const front = Buffer.concat([Buffer.from('babe0301', 'hex'), u32(16 * MIB)]);
  for (let count = 0; count < 200; count++) (await RawPeer.open(port)).write(front, 'x');
  await expectUnharmed();

  const most = Buffer.concat([front, Buffer.alloc(15 * MIB)]);
  const peers: RawPeer[] = [];
  for (let count = 0; count < 24; count++) {
    peers.push(await RawPeer.open(port));
    await new Promise((resolve) => peers[count].socket.write(most, resolve));
  }
  await peers[0].closed;
  await expectUnharmed(280);
  for (const { socket } of peers) socket.destroy();
  await expectUnharmed();
});

test('calls that are cancelled as fast as they are made still count against the limit', async () => {
  const { port, expectUnharmed } = await start();
  const peer = await RawPeer.open(port);
  peer.write(
    ...Array.from({ length: 10_500 }, (_, index) =>
      Buffer.concat([request(index + 1, 'work', { ms: 1500 }), frame(Type.cancel, u32(index + 1))]),
    ),
  );
  expect(await peer.answer()).toMatchObject({ code: 8, outcome: 0, refusal: 1 });
  await until(() =>
    clientOf(port)
      .call('echo', 1)
      .catch(() => undefined),
  );
  await expectUnharmed();
});
