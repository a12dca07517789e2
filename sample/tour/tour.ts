import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { DataFolder } from '../platform/data-folder.js';
import { settings } from '../platform/settings.js';
import { Shop } from '../shop.js';
import { LossyLink } from './lossy-link.js';
import { STEPS } from './steps.js';
import { Visitor } from './visitor.js';

/** Walks through a shop of its own, with a new database and keys that are removed afterwards. */
export async function runTour(): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'shop-'));
  const shop = new Shop(new DataFolder(folder), basename(folder));
  const links = [await LossyLink.open(), await LossyLink.open()];
  console.log(
    `Starting a sign-in service, two order providers and a gateway, ${settings.redisUrl ? 'with' : 'without'} Redis${settings.nacosUrl ? ', and with Nacos' : ''}.`,
  );
  try {
    const url = await shop.start('0', links);
    const stage = { shop, links, shopper: new Visitor(url), admin: new Visitor(url) };
    for (const [index, [title, step]] of Object.entries(STEPS).entries()) {
      console.log(`\n${index + 1}. ${title}`);
      await step(stage);
    }
  } finally {
    await shop.close();
    rmSync(folder, { recursive: true, force: true });
  }
  console.log('\nThat is the tour. "npm start -- --serve" keeps the shop up for curl.');
}
