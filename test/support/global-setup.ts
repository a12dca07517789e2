import { obtainBinary } from './binaries.js';

/** Once, before the workers start, so that they do not race to fetch it. */
export function setup() {
  obtainBinary('redis-server');
}
