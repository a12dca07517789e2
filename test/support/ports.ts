import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer, type Server } from 'node:net';

export const HOST = '127.0.0.1';

export async function listen(server: Server, port = 0) {
  await once(server.listen(port, HOST), 'listening');
  return (server.address() as AddressInfo).port;
}

/**
 * A port that nothing listens on. It lies below the range that the system hands out, and in a block
 * that is this test worker's own, so that nothing else takes it while its server is down.
 */
export async function freePort() {
  const block = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 40) * 500;
  for (let tries = 0; tries < 500; tries++) {
    const server = createServer();
    const port = await listen(server, block + (nextOffset++ % 500)).catch(() => 0);
    if (port === 0) continue;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error('There is no free port.');
}

let nextOffset = randomInt(500);
