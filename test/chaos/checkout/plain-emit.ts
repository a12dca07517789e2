// Loaded ahead of a service of the checkout, this takes `confirm` out of its events, and changes nothing else.
import { WireClient } from 'nestwire';

// oxlint-disable-next-line typescript/unbound-method -- It is called with its client, below.
const { emit } = WireClient.prototype;

WireClient.prototype.emit = function (this: WireClient, pattern, payload, options) {
  const { confirm: _, ...others } = options ?? {};
  return emit.call(this, pattern, payload, others);
} as typeof emit;
