import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { logs } from '../support/apps.js';
import { HOST, listen } from '../support/ports.js';
import { startGuarded } from './guarded-app.js';
import { startIssuer } from './local-issuer.js';

/** A key server that hangs up on each request. */
async function startBrokenServer(): Promise<string> {
  const server = createServer((request) => request.socket.destroy());
  onTestFinished(() => void server.close());
  return `http://${HOST}:${await listen(server)}`;
}

test('the log says why a key server cannot be reached', async () => {
  const { sign } = await startIssuer();
  const { statusOf } = await startGuarded({ jwksUri: await startBrokenServer(), audience: 'shop' });
  expect(await statusOf('me', sign({ sub: 'u' }))).toBe(503);
  expect(logs.join()).toMatch(/could not be reached \([A-Z_]+\)/);
});

test('a password in jwksUri stays out of the log', async () => {
  const { origin, sign } = await startIssuer();
  const jwksUri = `${origin.replace('//', '//shop:hunter2@')}/keys`;
  const { statusOf } = await startGuarded({ jwksUri, audience: 'shop' });
  expect(await statusOf('me', sign({ sub: 'u' }))).toBe(503);
  expect(logs.join()).toMatch(/^(?!.*hunter2).*has a user name or a password/);
});
