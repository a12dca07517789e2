// Libraries such as message brokers' run their handlers through Nest's ExternalContextCreator.
import { Injectable } from '@nestjs/common';
import { ExternalContextCreator } from '@nestjs/core';
import { Public, WireAuthModule } from 'nestwire/auth';
import { expect, test } from 'vitest';
import { startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

@Injectable()
class Jobs {
  @Public() open() {
    return 'ran';
  }
  closed() {
    return 'ran';
  }
}

test.each(['http', 'ws'])(
  'of the type %s, only a public one runs, whatever it is given',
  async (type) => {
    const { app } = await startHttp({
      imports: [WireAuthModule.forRoot({ secret: SECRET })],
      providers: [Jobs],
    });
    const [jobs, creator] = [app.get<any>(Jobs), app.get(ExternalContextCreator)];
    const handlerOf = (name: string) =>
      creator.create(
        jobs,
        jobs[name],
        name,
        undefined,
        undefined,
        undefined,
        undefined,
        { guards: true },
        type,
      );
    for (const args of [[], ['a'], [null, null], [{ id: 1 }], [Object.freeze({ id: 1 }), {}]]) {
      expect(await handlerOf('open')(...args)).toBe('ran');
      await expect(handlerOf('closed')(...args)).rejects.toThrow(/Forbidden|token is required/);
    }
  },
);
