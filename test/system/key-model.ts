// Draws an app and a fault, runs them, and holds every answer against the rows in PostgreSQL.
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import { type IdempotencyStore, Idempotent, type WireContext, WireModule } from 'nestwire';
import type { Database } from 'nestwire/sql';
import type pg from 'pg';
import { catchError, defer, lastValueFrom, map, of, retry, timeout } from 'rxjs';
import { controllerOf, moduleOf, portOf, TestClient, wireServer } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { seededRandom } from '../support/random.js';
import { gate, until } from '../support/waiting.js';

const INTERCEPTORS = ['transaction', 'timeout', 'retry', 'queue', 'serializer'] as const;
const FAULTS = ['none', 'commit', 'deadline', 'cancel', 'shutdown', 'duplicate'] as const;
const TIMEOUT_MS = 80;
const SLOW_MS = 200;
const FALLBACK = 'try later';

export const SCHEMA = `CREATE TABLE orders (seed int, run int, call int); CREATE TABLE outbox (seed int);
  CREATE TABLE trap (id int UNIQUE INITIALLY DEFERRED)`;

export function draw(seed: number, keepers: readonly string[]) {
  const random = seededRandom(seed);
  const pick = <T>(list: readonly T[]) => list[Math.floor(random() * list.length)];
  const pipeline = [...INTERCEPTORS.filter(() => random() < 0.6), 'key' as const]
    .map((name) => ({ name, order: random() }))
    .sort((one, other) => one.order - other.order)
    .map(({ name }) => name);
  return {
    seed,
    pipeline,
    handler: pick(['Promise', 'Promise', 'Observable', 'event'] as const),
    throws: random() < 0.25,
    releases: random() < 0.4,
    isSlow: random() < 0.6,
    keeper: pick(keepers),
    fault: pick(FAULTS),
    retries: pick([0, 2]),
    // As on MongoDB, the transaction interceptor may begin with no await, and await only its end.
    awaitsBegin: random() < 0.5,
    retriesTransaction: random() < 0.4,
    // For a transactional handler alone, since only there does nestwire decide what is rolled back.
    throwsAfterWrite: random() < 0.7,
    hasFallback: random() < 0.4,
  };
}

export type Scenario = ReturnType<typeof draw>;
type Query = (sql: string, params?: string[]) => Promise<unknown>;

/** Where keys are kept: in a store, in a key table by `context.once`, or by a transactional handler. */
export interface Keeper {
  idempotencyStore?: IdempotencyStore;
  keyTable?: any;
  database?: Database;
}

/**
 * The app. All of its writes are in one transaction: the interceptor's, or else the handler's own. Under a
 * transactional handler, each of those only joins nestwire's.
 */
function appOf(scenario: Scenario, pool: pg.Pool, { keyTable, database }: Keeper) {
  const { seed, pipeline, handler, fault } = scenario;
  const current = new AsyncLocalStorage<Query>();
  const state = { runs: 0, commits: 0, busy: 0, entered: gate() };
  let queue: Promise<unknown> = Promise.resolve();

  async function counted<T>(work: () => Promise<T>) {
    state.busy++;
    return work().finally(() => state.busy--);
  }

  /** What the app does last in each transaction. */
  async function conclude(query: Query) {
    if (!keyTable) await query(`INSERT INTO outbox VALUES (${seed})`);
    if (fault === 'commit' && ++state.commits === 1)
      await query('INSERT INTO trap VALUES (1), (1)');
  }

  const transaction = <T>(context: WireContext, work: () => Promise<T>) =>
    database ? joined(context, work) : ownTransaction(work);

  const joined = <T>({ tx }: WireContext, work: () => Promise<T>) =>
    counted(async () => {
      const query: Query = (sql, params) => tx.query(sql, params);
      if (scenario.awaitsBegin) await query('SELECT 1');
      const result = await current.run(query, work);
      await conclude(query);
      return result;
    });

  const ownTransaction = <T>(work: () => Promise<T>) =>
    counted(async () => {
      const begun = pool.connect().then((client) => client.query('BEGIN').then(() => client));
      const send: Query = (sql, params) => begun.then((client) => client.query(sql, params));
      let isOpen = true;
      const query: Query = (sql, params) =>
        isOpen ? send(sql, params) : Promise.reject(new Error('The transaction is over.'));
      try {
        if (scenario.awaitsBegin) await begun;
        const result = await current.run(query, work);
        await conclude(query);
        isOpen = false;
        await send('COMMIT');
        return result;
      } catch (error) {
        isOpen = false;
        await send('ROLLBACK');
        throw error;
      } finally {
        (await begun).release();
      }
    });

  async function order(context: WireContext) {
    const query = current.getStore()!;
    const run = ++state.runs;
    state.entered.open();
    if (scenario.releases) context.releaseIdempotencyKey();
    const throws = scenario.throws && run === 1;
    if (throws && !(database && scenario.throwsAfterWrite)) throw new RpcException('Sold out');
    const work = async () => {
      await query(
        `INSERT INTO orders VALUES (${seed}, ${run}, ${context.getHeaders().get('call')})`,
      );
      if (throws) throw new RpcException('Sold out');
      // A key table covers its work, and a store the whole pipeline.
      if (keyTable) await query(`INSERT INTO outbox VALUES (${seed})`);
      if (scenario.isSlow && run <= 2) await sleep(SLOW_MS);
      return { run, secret: 'hunter2' };
    };
    return keyTable ? context.once(query, work) : work();
  }

  const steps: Record<(typeof INTERCEPTORS)[number], (next: any, context: WireContext) => unknown> =
    {
      transaction(next, context) {
        const attempt = () => transaction(context, () => lastValueFrom(next.handle()));
        return scenario.retriesTransaction
          ? defer(attempt).pipe(retry(1))
          : attempt().then((result) => of(result));
      },
      timeout: (next) => next.handle().pipe(timeout(TIMEOUT_MS)),
      retry: (next) => next.handle().pipe(retry(1)),
      serializer: (next) => next.handle().pipe(map((result: any) => ({ run: result?.run }))),
      queue: (next) =>
        counted(async () => {
          const turn = queue.then(AsyncResource.bind(() => lastValueFrom(next.handle())));
          queue = turn.catch(() => undefined);
          return of(await turn);
        }),
    };
  const decorators = pipeline.map((name) =>
    name === 'key'
      ? Idempotent(keyTable ? { keyTable } : { transactional: database !== undefined })
      : UseInterceptors({
          intercept: (host, next) => steps[name](next, host.getArgByIndex(1)) as any,
        }),
  );
  if (database && scenario.hasFallback)
    decorators.unshift(
      UseInterceptors({
        intercept: (_, next) => next.handle().pipe(catchError(() => of(FALLBACK))),
      }),
    );
  const run = (context: WireContext) =>
    pipeline.includes('transaction')
      ? counted(() => order(context))
      : transaction(context, () => order(context));
  const method = (_: unknown, context: WireContext) =>
    handler === 'Observable' ? defer(() => run(context)) : run(context);
  const controller = controllerOf(
    { order: [...decorators, method] },
    handler === 'event' ? EventPattern : MessagePattern,
  );
  return { controller, state };
}

/** Resolves to the rules that the scenario broke. */
export async function play(scenario: Scenario, pool: pg.Pool, keeper: Keeper) {
  const { seed, fault, handler, pipeline, retries } = scenario;
  const { controller, state } = appOf(scenario, pool, keeper);
  const { database } = keeper;
  const [first, second] = await Promise.all(
    [1, 2].map(async () => {
      const strategy = wireServer({ idempotencyStore: keeper.idempotencyStore, gracePeriodMs: 30 });
      const imports = database ? [WireModule.forRoot({ database })] : [];
      const module = moduleOf({ imports, controllers: [controller] });
      const app = await NestFactory.createMicroservice(module, { strategy });
      await app.listen();
      const client = new TestClient({
        host: HOST,
        port: portOf(strategy),
        retries,
        connectTimeoutMs: 5000,
      });
      await client.connect();
      return { app, client };
    }),
  );
  const answers: any[] = [];
  async function send({ client }: typeof first, extra = {}) {
    const call = answers.push({}) - 1;
    const options = { idempotencyKey: `${seed}`, headers: { call }, timeoutMs: 20_000, ...extra };
    answers[call] = await (
      handler === 'event' ? client.tell('order', 0, options) : client.call('order', 0, options)
    ).then(
      (value) => ({ value }),
      ({ outcome, message }) => ({ outcome, message }),
    );
  }
  const quiet = () => until(async () => state.busy === 0 && (await sleep(40), state.busy === 0));

  const cancel = new AbortController();
  const sent = send(first, {
    signal: cancel.signal,
    ...(fault === 'deadline' && { timeoutMs: 50 }),
  });
  await Promise.race([state.entered.opened, sleep(500)]);
  if (fault === 'cancel') cancel.abort();
  await Promise.all([
    sent,
    fault === 'duplicate' && send(second),
    fault === 'shutdown' && first.app.close(),
  ]);
  for (const _ of [1, 2]) await quiet().then(() => send(second));
  await quiet();
  await Promise.all([first, second].flatMap(({ app, client }) => [client.close(), app.close()]));
  await quiet();

  const { rows } = await pool.query(`SELECT run, call FROM orders WHERE seed = ${seed}`);
  const outbox = (await pool.query(`SELECT 1 FROM outbox WHERE seed = ${seed}`)).rowCount!;
  const replies = answers.flatMap(({ value }) => (value === FALLBACK ? [] : (value ?? [])));
  // An interceptor's timeout is masked, and 'unknown' since the method is still working.
  const wasRolledBack = ({ value, outcome, message }: any) =>
    value === FALLBACK || outcome === 'ran' || message?.includes('Internal server error');
  const hasTimeout = pipeline.includes('timeout');
  const mayFailForGood =
    hasTimeout ||
    (!keeper.keyTable &&
      !database &&
      (fault === 'shutdown' ||
        handler === 'Observable' ||
        ((scenario.throws || fault === 'commit') && !scenario.releases)));
  const rules = {
    'more than one effect': rows.length > 1,
    'an outbox that differs from the orders': outbox !== rows.length,
    'success without its row': replies.some(({ run }) => !rows.some((row) => row.run === run)),
    "'not-run' with a row": rows.some(({ call }) => answers[call].outcome === 'not-run'),
    'a row of a call that was rolled back':
      database && rows.some(({ call }) => wasRolledBack(answers[call])),
    'a hidden field shown': pipeline.includes('serializer') && replies.some(({ secret }) => secret),
    'no effect, though the key was free': rows.length === 0 && !mayFailForGood,
  };
  return Object.entries(rules).flatMap(([rule, isBroken]) =>
    isBroken ? [`${rule}: ${JSON.stringify({ scenario, answers, rows, outbox })}`] : [],
  );
}
