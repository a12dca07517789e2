import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { settings } from './platform/settings.js';
import { Shop } from './shop.js';
import { runTour } from './tour/tour.js';

async function serveUntilStopped(): Promise<void> {
  const shop = new Shop(settings.data, settings.redisPrefix);
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  try {
    const url = await shop.start(process.env.PORT ?? '3000');
    const curl = "curl -H 'content-type: application/json'";
    const credentials = '{"username":"shopper","password":"a long passphrase"}';
    console.log(`The shop is at ${url}, with Swagger UI at ${url}/docs. Stop it with Ctrl-C.

  curl ${url}/catalog
  ${curl} -d '${credentials}' ${url}/auth/register
  ${curl} -d '${credentials}' ${url}/auth/login
  ${curl} -H 'authorization: Bearer <accessToken>' -H 'idempotency-key: first' -d '{"sku":"kettle","quantity":1}' ${url}/orders

Or call its providers from Python, after "pip install msgpack":

  python3 sample/python/shop.py ${shop.providers.identity} ${shop.providers.orders[0]}

The password of the user "admin" is in ${join(settings.data.path, 'admin-password')}.`);
    await stopped;
  } finally {
    await shop.close();
  }
}

const { values } = parseArgs({ options: { serve: { type: 'boolean' } } });
await (values.serve ? serveUntilStopped() : runTour());
