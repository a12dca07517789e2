// A decorator that wraps a method drops the requirements below it, unless it copies their metadata.
import { Controller, Get } from '@nestjs/common';
import { defineService, WireService } from 'nestwire';
import { RequirePermissions, RequireRoles, WireAuthModule } from 'nestwire/auth';
import { expect, test, vi } from 'vitest';
import { logs, startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

function Timed({ copiesMetadata = false } = {}): MethodDecorator {
  return (_target, _name, descriptor: PropertyDescriptor) => {
    const method = descriptor.value;
    descriptor.value = function (...args: unknown[]) {
      return method.apply(this, args);
    };
    for (const key of copiesMetadata ? Reflect.getMetadataKeys(method) : [])
      Reflect.defineMetadata(key, Reflect.getMetadata(key, method), descriptor.value);
  };
}

class Base {
  @Get('inherited') @Timed() @RequireRoles('admin') inherited() {}
  @Get('mended') @Timed() @RequireRoles('admin') mended() {}
}
@Controller()
class Refunds extends Base {
  @Get('lost') @RequireRoles('admin') @Timed() @RequirePermissions('refund') lost() {}
  @Get('copied') @Timed({ copiesMetadata: true }) @RequireRoles('admin') copied() {}
  @Get('mended') @RequireRoles('admin') @Timed() override mended() {}
}
@WireService(defineService<{ place(): void }>('orders', { place: 'call' }))
class Orders {
  @Timed() @RequireRoles('admin') place() {}
}

test('a requirement that a wrapping decorator has dropped is named at start-up', async () => {
  const imports = [WireAuthModule.forRoot({ secret: SECRET })];
  await startHttp({ imports, controllers: [Refunds, Orders] });
  expect(logs).toEqual([
    expect.stringContaining('Refunds.lost has @RequirePermissions, which is not checked'),
    expect.stringContaining('Refunds.inherited has @RequireRoles, which is not checked'),
    expect.stringContaining('Orders.place has @RequireRoles, which is not checked'),
  ]);
});

test('a typed method that is replaced after its handler was made has lost nothing', async () => {
  @WireService(defineService<{ charge(): void }>('cards', { charge: 'call' }))
  class Cards {
    @RequireRoles('admin') charge() {}
  }
  vi.spyOn(Cards.prototype, 'charge');
  await startHttp({ imports: [WireAuthModule.forRoot({ secret: SECRET })], controllers: [Cards] });
  expect(logs).toEqual([]);
});
