import { Controller, Get, Inject } from '@nestjs/common';
import {
  HealthCheck,
  type HealthCheckResult,
  HealthCheckService,
  type HealthIndicatorResult,
  HealthIndicatorService,
} from '@nestjs/terminus';
import { getClientToken, WireClient } from 'nestwire';
import { Public } from 'nestwire/auth';
import { Identity } from '../contracts/identity.contract.js';
import { Orders } from '../contracts/orders.contract.js';

@Controller('health')
@Public()
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
    @Inject(getClientToken(Orders)) private readonly orders: WireClient,
    @Inject(getClientToken(Identity)) private readonly identity: WireClient,
  ) {}

  @Get()
  @HealthCheck()
  check(): Promise<HealthCheckResult> {
    return this.health.check([
      () => this.ping('orders', this.orders),
      () => this.ping('identity', this.identity),
    ]);
  }

  /** A service is up while any provider is. The route is public, so their addresses are left out. */
  private async ping(name: string, client: WireClient): Promise<HealthIndicatorResult> {
    const providers = (await client.ping({ timeoutMs: 500 })).map(({ state }) => state);
    const indicator = this.indicators.check(name);
    return providers.includes('ready')
      ? indicator.up({ providers })
      : indicator.down({ providers });
  }
}
