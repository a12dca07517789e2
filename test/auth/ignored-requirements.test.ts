// A requirement that no guard reads is named at start-up, and the app still starts.
import { Controller, Get, Injectable, Scope, UseGuards, UseInterceptors } from '@nestjs/common';
import { Query, ResolveField, Resolver } from '@nestjs/graphql';
import { SubscribeMessage } from '@nestjs/websockets';
import { defineService, WireService } from 'nestwire';
import { RequirePermissions, RequireRoles, WireAuthModule } from 'nestwire/auth';
import { expect, test } from 'vitest';
import { logs, startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';
import { instanceDecorator, instrumentApps } from './instrument.js';

const Admin = () => RequireRoles('admin');
const OnProperty: () => PropertyDecorator = Admin;

class Payroll {
  @Admin() salaries() {}
  get connection(): never {
    throw new Error('Not connected.');
  }
}
class Valued extends Payroll {}
class Made extends Payroll {}
class Chosen extends Payroll {}
class MadeEachTime extends Payroll {}
@Injectable({ scope: Scope.REQUEST })
class Scoped extends Payroll {}
@RequirePermissions('ledger:read')
class Ledger {
  balance() {}
}
class Misplaced {
  @SubscribeMessage('never') @Admin() message() {}
  @Get('never') @Admin() route() {}
  @OnProperty() arrow = () => undefined;
}
class Gate {
  @Admin() canActivate() {
    return true;
  }
}
class Timing {
  @Admin() intercept(): any {}
}
class Trim {
  @Admin() transform() {}
}
@Controller()
class Pages {
  @Admin() static all() {}
  @Get('page') @Admin() @UseGuards(Gate) @UseInterceptors(new Timing()) page() {}
  @Admin() render() {}
  @Admin() onModuleInit() {}
}

class Base {
  @Get('inherited') @Admin() inherited() {}
  @Get('repeated') @Admin() repeated() {}
}
@Controller()
@Admin()
class Derived extends Base {
  @Get('repeated') @Admin() override repeated() {}
}
@WireService(defineService<{ place(): void }>('orders', { place: 'call' }))
@Admin()
class Orders {
  @Admin() place() {}
}
@Resolver('Item')
@Admin()
class Items {
  @Query('item') @Admin() item() {}
  @ResolveField('cost') @Admin() cost() {}
}
@Resolver('Query')
class Queries {
  @Admin() undecorated() {}
}

test.each([false, true])('each is named once, and no handler (instrumented: %s)', async (isOn) => {
  if (isOn) instrumentApps(instanceDecorator(() => false));
  const classes = [Payroll, Scoped, Ledger, Misplaced, Items, Queries, Derived];
  const providers = [
    ...classes,
    { provide: 'value', useValue: new Valued() },
    { provide: 'factory', useFactory: () => new Made() },
    { provide: 'class', useClass: Chosen },
    { provide: 'alias', useExisting: Payroll },
    { provide: MadeEachTime, useFactory: () => new MadeEachTime(), scope: Scope.REQUEST },
    { provide: 'bare', useValue: Object.create(null) },
  ];
  const imports = [WireAuthModule.forRoot({ secret: SECRET })];
  await startHttp({ imports, controllers: [Pages, Derived, Orders], providers }, (app) =>
    app.useGlobalPipes(new Trim()),
  );
  const services = ['Payroll', 'Valued', 'Made', 'Chosen', 'MadeEachTime', 'Scoped'];
  const methods = {
    Ledger: ['balance'],
    Misplaced: ['route', 'message', 'arrow'],
    Gate: ['canActivate'],
    Timing: ['intercept'],
    Trim: ['transform'],
    Pages: ['all', 'render', 'onModuleInit'],
  };
  const expected = [
    ...services.map((name) => `${name}.salaries`),
    ...Object.entries(methods).flatMap(([type, names]) => names.map((name) => `${type}.${name}`)),
  ];
  expect(logs.map((line) => /\w+\.\w+/.exec(line)![0]).sort()).toEqual(expected.sort());
  expect(logs).toContainEqual(expect.stringMatching(/^Payroll.salaries has @RequireRoles.* Move/));
});

test('a provider that throws when it is looked at does not stop the app, or hide others', async () => {
  const refuse = (): never => {
    throw new Error('There is no request.');
  };
  const providers = [
    { provide: 'keys', useValue: new Proxy({}, { ownKeys: refuse }) },
    { provide: 'field', useValue: { call: new Proxy(() => 0, { getPrototypeOf: refuse }) } },
    Payroll,
  ];
  await startHttp({ imports: [WireAuthModule.forRoot({ secret: SECRET })], providers });
  expect(logs).toEqual([expect.stringMatching(/^Payroll.salaries/)]);
});
