import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { WireChannels } from 'nestwire';
import { onTestFinished } from 'vitest';

/** What is published on a channel until the test ends. */
export function record<Name extends keyof WireChannels>(name: Name) {
  const messages: WireChannels[Name][] = [];
  const listener = (message: unknown) => void messages.push(message as WireChannels[Name]);
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
  return messages;
}
