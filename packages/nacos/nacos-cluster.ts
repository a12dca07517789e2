import { messageOf } from '../core/index.js';
import type { Operation } from './nacos-apis.js';
import type { NacosConfig } from './nacos-options.js';
import { type NacosAnswer, NacosRefusal, NacosServer, type Query } from './nacos-server.js';

/** The servers of one Nacos. Requests stay with one server until it fails, and then move to the next. */
export class NacosCluster {
  /** Counts the times that a server was down or broken. A watcher compares it between two polls. */
  outages = 0;
  private readonly servers: readonly NacosServer[];
  private current = 0;

  constructor(private readonly config: NacosConfig) {
    this.servers = config.addresses.map((url) => new NacosServer(url, config));
  }

  /** Asks about one service. It rejects only if every server fails. */
  async ask(
    operation: Operation,
    service: string,
    fields: Query,
    signal: AbortSignal,
  ): Promise<NacosAnswer> {
    const { servers, current: first } = this;
    const { namespace, group } = this.config;
    const query = {
      ...fields,
      serviceName: service,
      groupName: group,
      ...(namespace && { namespaceId: namespace }),
    };
    const reasons: string[] = [];
    for (let step = 0; step < servers.length && !signal.aborted; step++) {
      const index = (first + step) % servers.length;
      try {
        const answer = await servers[index].ask(operation, query, signal);
        this.current = index;
        return answer;
      } catch (error) {
        if (!signal.aborted && !(error instanceof NacosRefusal)) this.outages++;
        reasons.push(`Nacos at ${servers[index].url} ${messageOf(error)}.`);
      }
    }
    throw new Error(reasons.join(' ') || 'Nacos did not answer in time.');
  }
}
