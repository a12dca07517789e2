// Makes calls that succeed and fail, closes its clients, and is then expected to exit by itself.
import { Logger } from '@nestjs/common';
import { WireClient } from 'nestwire';
import { firstValueFrom } from 'rxjs';

Logger.overrideLogger(false);
for (const address of process.argv.slice(2)) {
  const client = new WireClient({ addresses: address, retries: 2, connectTimeoutMs: 1000 });
  console.log(await firstValueFrom(client.send('echo', 'answered')).catch((error) => error.code));
  await client.close();
}
console.log(
  process.getActiveResourcesInfo().filter((resource) => resource === 'Timeout').length,
  'timers',
);
