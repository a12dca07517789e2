import { Logger, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import { type EmitPattern, type PayloadOf, type TypedClient, WireError } from 'nestwire';
import type { PoolClient } from 'pg';
import { type Job, PgBoss, type QueueOptions } from 'pg-boss';
import { firstValueFrom } from 'rxjs';

/** A job is stored as JSON, and its pattern is logged, so the patterns here are strings. */
type EventName = string & EmitPattern;

export interface OutgoingEvent<Pattern extends EventName = EventName> {
  pattern: Pattern;
  idempotencyKey: string;
  payload: PayloadOf<Pattern>;
}

const QUEUE = 'events';
/** The most that pg-boss's columns hold. As seconds, it is 68 years. */
const UNLIMITED = 2 ** 31 - 1;
const DELIVERY_TIMEOUT_MS = 3000;

const UNTIL_CONFIRMED: QueueOptions = {
  // By default pg-boss gives a job up after two retries, and deletes one that has waited 14 days.
  retryLimit: UNLIMITED,
  retentionSeconds: UNLIMITED,
  retryBackoff: true,
  retryDelayMax: 30,
  // A job whose worker was killed is free again after this. It must exceed DELIVERY_TIMEOUT_MS.
  expireInSeconds: 5,
};

/** Keeps each outgoing event as a pg-boss job, until the other service has handled it. */
export class EventJobs implements OnModuleInit, OnModuleDestroy {
  private readonly logger = new Logger(EventJobs.name);

  constructor(
    private readonly boss: PgBoss,
    private readonly peer: TypedClient,
  ) {}

  async onModuleInit(): Promise<void> {
    // With no listener, the error of a database restart would end the process.
    this.boss.on('error', (error) => this.logger.warn(error.message));
    await this.boss.start();
    await this.boss.createQueue(QUEUE);
    // Without the burst, a worker takes one job for each poll, however many are waiting.
    const options = { localConcurrency: 4, pollingIntervalSeconds: 0.5, burstWhenBatchFull: true };
    await this.boss.work<OutgoingEvent>(QUEUE, options, ([job]) => this.deliver(job));
  }

  async onModuleDestroy(): Promise<void> {
    await this.boss.stop();
    await this.peer.close();
  }

  /** The job is a row in `tx`, so it exists if and only if `tx` commits. */
  async add<P extends EventName>(tx: PoolClient, event: OutgoingEvent<P>): Promise<void> {
    const db = { executeSql: (sql: string, values?: unknown[]) => tx.query(sql, values) };
    await this.boss.send(QUEUE, event, { ...UNTIL_CONFIRMED, db });
  }

  /** pg-boss completes the job if this resolves, and otherwise runs it again. */
  private async deliver(job: Job<OutgoingEvent>): Promise<void> {
    const { pattern, payload, idempotencyKey } = job.data;
    try {
      const delivery = this.peer.emit(pattern, payload, {
        confirm: 'handled',
        idempotencyKey,
        timeoutMs: DELIVERY_TIMEOUT_MS,
      });
      await firstValueFrom(delivery);
    } catch (error) {
      // No error is an answer. After a 401 as after a timeout, an earlier attempt may have committed.
      const reason = error instanceof WireError ? `${error.code}, ${error.outcome}` : String(error);
      this.logger.warn(`Job ${job.id} will send ${pattern} again (${reason}).`);
      throw error;
    }
  }
}
