import { Controller, Get, type ModuleMetadata, Req } from '@nestjs/common';
import { Ctx, MessagePattern } from '@nestjs/microservices';
import type { WireContext } from 'nestwire';
import {
  CurrentUser,
  Public,
  RequirePermissions,
  RequireRoles,
  WireAuthModule,
  type WireAuthOptions,
} from 'nestwire/auth';
import { expect } from 'vitest';
import { clientOf, portOf, startHttp, wireServer } from '../support/apps.js';

/** One method that is both a route and a handler. */
export const Both =
  (name: string) => (target: object, key: string, descriptor: PropertyDescriptor) => {
    Get(name)(target, key, descriptor);
    MessagePattern(name)(target, key, descriptor);
  };

@Controller()
export class GuardedController {
  @Both('me') me(@CurrentUser() user: unknown) {
    return user;
  }
  @Both('sub') sub(@CurrentUser('sub') sub: string) {
    return { sub };
  }
  @Both('open') @Public() open() {
    return { ok: true };
  }
  @Both('refund') @RequirePermissions('order:read', 'order:refund') refund() {
    return { ok: true };
  }
  @RequireRoles('admin', 'support') @Both('staff') staff() {
    return { ok: true };
  }
  @Get('own') onRequest(@Req() request: any) {
    return request.user;
  }
  @MessagePattern('own') onContext(@Ctx() context: WireContext) {
    return context.user;
  }
}

/** A hybrid app, by default without `inheritAppConfig`. */
export async function startGuarded(
  options: WireAuthOptions,
  more: ModuleMetadata & { adapter?: unknown; inheritAppConfig?: boolean } = {},
) {
  const { adapter, inheritAppConfig, ...metadata } = more;
  const strategy = wireServer();
  const { app, request } = await startHttp(
    { imports: [WireAuthModule.forRoot(options)], controllers: [GuardedController], ...metadata },
    (hybrid) => hybrid.connectMicroservice({ strategy }, { inheritAppConfig }).listen(),
    adapter,
  );
  const client = clientOf(portOf(strategy));

  /** Asks over both transports, which must agree. */
  async function ask(name: string, authorization?: string) {
    const headers = authorization === undefined ? undefined : { authorization };
    const [http, rpc] = await Promise.all([
      request(`/${name}`, { headers }),
      client.call(name, null, { headers }).then(
        (body) => ({ status: 200, body }),
        (error) => ({ status: error.statusCode, body: error.details }),
      ),
    ]);
    expect(rpc).toEqual({ status: http.status, body: http.body });
    return http;
  }
  const statusOf = async (name: string, authorization?: string) =>
    (await ask(name, authorization)).status;
  return { app, request, client, ask, statusOf, port: portOf(strategy) };
}
