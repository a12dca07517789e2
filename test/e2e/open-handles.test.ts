import { createHook } from 'node:async_hooks';
import { createWireContext } from 'nestwire/testing';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';

/** A half-closed socket keeps the first two in memory after `close`, and the leases' timer the third. */
const OUTLIVING = ['WireClient', 'WireDialer', 'WireLeases'];

/** Whether each resource of these types that is made from now on is an open handle, by Jest's rule. */
function watchHandles(types: readonly string[]) {
  const isOpen = new Map<string, boolean>();
  const hook = createHook({
    init(_id, type, _trigger, resource: { hasRef?: () => boolean }) {
      if (types.includes(type)) isOpen.set(type, resource.hasRef?.() ?? true);
    },
  }).enable();
  onTestFinished(() => {
    hook.disable();
  });
  return isOpen;
}

test('the contexts that outlive close() do not count as open handles', async () => {
  const isOpen = watchHandles(OUTLIVING);

  const { client } = await startHandlers({ pay: () => 'paid' });
  await client.call('pay', 0, { retries: 1 });

  expect(Object.fromEntries(isOpen)).toEqual({
    WireClient: false,
    WireDialer: false,
    WireLeases: false,
  });
});

test("a test's context, which its deadline keeps in memory, does not count as an open handle", () => {
  const isOpen = watchHandles(['WireServerCall']);

  createWireContext({ timeoutMs: 5000 });

  expect(Object.fromEntries(isOpen)).toEqual({ WireServerCall: false });
});
