import { createHook } from 'node:async_hooks';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';

/** A half-closed socket keeps the first two in memory after `close`, and the leases' timer the third. */
const OUTLIVING = ['WireClient', 'WireDialer', 'WireLeases'];

test("the contexts that outlive close() do not count as open handles, by Jest's rule", async () => {
  const isOpen = new Map<string, boolean>();
  const hook = createHook({
    init(_id, type, _trigger, resource: { hasRef?: () => boolean }) {
      if (OUTLIVING.includes(type)) isOpen.set(type, resource.hasRef?.() ?? true);
    },
  }).enable();
  onTestFinished(() => {
    hook.disable();
  });

  const { client } = await startHandlers({ pay: () => 'paid' });
  await client.call('pay', 0, { retries: 1 });

  expect(Object.fromEntries(isOpen)).toEqual({
    WireClient: false,
    WireDialer: false,
    WireLeases: false,
  });
});
