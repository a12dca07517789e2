import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { check } from '../../../test/support/property.js';
import { CallTable } from './call-table.js';

test('behaves as a Map, for ids that rise by any step', async () => {
  const steps = fc.array(
    fc.record({ add: fc.integer({ min: 1, max: 64 }), take: fc.option(fc.nat()) }),
    { maxLength: 100, size: 'max' },
  );
  await check(
    fc.property(steps, (actions) => {
      const table = new CallTable<{ id: number }>();
      const model: { id: number }[] = [];
      let id = 0;
      for (const { add, take } of actions) {
        model.push({ id: (id += add) });
        table.add(model.at(-1)!);
        if (take === null || take % 3 === 0) continue;
        const [call] = model.splice(take % model.length, 1);
        expect([table.take(call.id), table.take(call.id)]).toEqual([call, undefined]);
      }
      expect([table.size, table.list(), model.map((call) => table.get(call.id))]).toEqual([
        model.length,
        model,
        model,
      ]);
    }),
  );
});
