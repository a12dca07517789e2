import { Injectable, Logger } from '@nestjs/common';
import { messageOf, ThrottledLog } from '../transport/index.js';
import { Refusal } from './refusal.js';

type Dependency = 'key source' | 'session store' | 'permission source';

/** Turns a dependency's failure into a log line and a 503, so that it never reads as a bad token. */
@Injectable()
export class Outages {
  private readonly log = new ThrottledLog<Dependency>(new Logger('WireAuth'));

  async guard<T>(dependency: Dependency, operation: () => Promise<T>): Promise<T> {
    try {
      return await operation();
    } catch (error) {
      if (error instanceof Refusal) throw error;
      this.log.warn(dependency, `The ${dependency} failed: ${messageOf(error)}`);
      throw Refusal.unavailable(dependency);
    }
  }
}
