import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';

/** The suites also run on older releases, whose own transport and filters differ. */
export const NEST_MAJOR = parseInt(
  JSON.parse(readFileSync('node_modules/@nestjs/core/package.json', 'utf8')).version,
);

/** The oldest Nest is run with RxJS 7.2. */
export const RXJS_MINOR = Number(
  createRequire(import.meta.url)('rxjs/package.json').version.split('.')[1],
);
