import { CHECK_COMMANDS } from './idempotency-scripts.js';
import type { ScriptRunner } from './scripts.js';

const NO_INFO_IN_SCRIPTS =
  "Redis refuses INFO in scripts. To notice a restart or a failover, which could let a retried call run twice, nestwire falls back on a check that depends on address space randomisation on Redis's host. Allow INFO if you can (in an ACL: +info).";
const NO_TIME =
  'Redis refuses TIME in scripts. Leases depend on it, so every call with retries or a key will be refused. Allow TIME (in an ACL: +time).';
const NO_SCRIPTS =
  "Redis refuses nestwire's scripts, so every call with retries or a key will be refused. Allow EVAL and EVALSHA on the keys under its prefix, and the Lua library cjson.";
const UNKNOWN_POLICY =
  'Redis does not show its maxmemory-policy through INFO. Check that it is noeviction: an evicted idempotency record lets a handler run twice.';
const NO_MIN_REPLICAS =
  'Redis is under Sentinel, and does not show min-replicas-to-write through INFO. Without it a replaced master goes on taking writes, so even a planned failover can lose idempotency keys, and let a handler run twice. Set it to 1 on every server.';

/** The settings of a Redis that put idempotency records at risk. It rejects if Redis is down. */
export async function findWeaknesses(scripts: ScriptRunner, key: string): Promise<string[]> {
  const allowed = await unlessRefused(scripts.run<unknown[]>(CHECK_COMMANDS, [key], []));
  if (!allowed) return [NO_SCRIPTS];
  const [hasInfo, hasTime] = allowed.map(Number);
  const policies = await Promise.all(
    (await scripts.masters()).map(async (node) => {
      const report = await unlessRefused(scripts.withinLimit(node.info('memory')));
      return /maxmemory_policy:([\w-]+)/.exec(report ?? '')?.[1];
    }),
  );
  const risky = [...new Set(policies)].filter((policy) => policy !== 'noeviction');
  return [
    ...(hasInfo ? [] : [NO_INFO_IN_SCRIPTS]),
    ...(hasTime ? [] : [NO_TIME]),
    ...((await mayLoseWrites(scripts)) ? [NO_MIN_REPLICAS] : []),
    ...risky.map((policy) =>
      policy === undefined
        ? UNKNOWN_POLICY
        : `Redis has maxmemory-policy ${policy}, so it may evict an idempotency record and let a handler run twice. Set it to noeviction.`,
    ),
  ];
}

/**
 * Whether Redis is under Sentinel without `min-replicas-to-write`. An ACL seldom allows CONFIG GET, so
 * this looks at INFO, which has the line `min_slaves_good_slaves` only while that setting is in force.
 */
async function mayLoseWrites(scripts: ScriptRunner): Promise<boolean> {
  const { redis } = scripts;
  if ('nodes' in redis || !redis.options.sentinels) return false;
  const report = await unlessRefused(scripts.withinLimit(redis.info('replication')));
  return !report?.includes('min_slaves_good_slaves');
}

/** Undefined if an ACL forbids the command, or the server does not have it. */
function unlessRefused<Reply>(operation: Promise<Reply>): Promise<Reply | undefined> {
  return operation.catch((error: Error) => {
    if (/^Redis failed: (NOPERM|ERR)\b/.test(error.message)) return undefined;
    throw error;
  });
}
