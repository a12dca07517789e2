import type { ThrottledLog } from '../../core/index.js';

/** The warnings that peers and outages can cause, each kind with its own rate limit. */
export type ServerLog = ThrottledLog<
  'peer' | 'overload' | 'event' | 'reply' | 'store' | 'registry'
>;
