import { UseGuards } from '@nestjs/common';
import { defineService, WireService } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, logs, startProvider } from '../support/apps.js';

const contractOf = (name: string) =>
  defineService<{ get(id: number): string }>(name, { get: 'call' });
const Closed = () => UseGuards({ canActivate: () => false });
const clientFor = async (...controllers: any[]) =>
  clientOf((await startProvider({ controllers })).port);

@WireService(contractOf('base'))
class Plain {
  get(id: number) {
    return `${this.constructor.name} ${id}`;
  }
}

test("an override's guards apply", async () => {
  @WireService(contractOf('base'))
  class Guarded extends Plain {
    @Closed() override get() {
      return 'guarded';
    }
  }
  expect(await (await clientFor(Guarded)).failure('base.get', [1])).toMatchObject({
    statusCode: 403,
  });
  expect(await (await clientFor(Plain)).call('base.get', [1])).toBe('Plain 1');
});

test('an override is not served by a subclass that has no @WireService', async () => {
  class Unmarked extends Plain {
    @Closed() override get() {
      return 'guarded';
    }
  }
  expect(await (await clientFor(Unmarked)).failure('base.get', [1])).toMatchObject({
    code: 'INTERNAL',
  });
  expect(logs[0]).toContain('needs its own @WireService');
});

test('two services can share a base class, and an override cannot drop its decorators', async () => {
  class Crud {
    @UseGuards({ canActivate: () => true }) get(id: number) {
      return `${this.constructor.name} ${id}`;
    }
  }
  @WireService(contractOf('users'))
  class Users extends Crud {}
  @WireService(contractOf('products'))
  class Products extends Crud {}
  const client = await clientFor(Users, Products);
  expect([await client.call('users.get', [1]), await client.call('products.get', [2])]).toEqual([
    'Users 1',
    'Products 2',
  ]);

  class Careless extends Crud {
    override get() {
      return 'open';
    }
  }
  expect(() => WireService(contractOf('careless'))(Careless)).toThrow(
    'Careless.get overrides a method that has decorators',
  );
});
