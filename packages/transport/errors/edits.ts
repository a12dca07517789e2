// On `Transport.TCP` a caught error is the handler's own object. If a middle service runs
// `delete error.card` and throws the error on, its caller never sees the card. A `WireError` has only
// copies of the handler's fields, and what it sends on is `details`. So these functions compare the
// fields with how they arrived, and make the same changes to `details`.
import { type Fields, RECEIVED, type Received, receivedOf } from '../nest/failed-call.js';

/** A `WireError` has these of its own, and a handler may have thrown fields of the same names. */
const OWN_NAMES = ['stack', 'address'];

interface Tracked {
  readonly details: unknown;
}

export function isRecord(value: unknown): value is Fields {
  return (
    typeof value === 'object' &&
    value !== null &&
    !Array.isArray(value) &&
    !ArrayBuffer.isView(value)
  );
}

/** Notes the error's fields as they are, just before the app is given it. */
export function trackEdits<Error extends Tracked>(error: Error): Error {
  const received: Received = { fields: { ...(error as object) }, isRewrapped: false };
  return Object.defineProperty(error, RECEIVED, { value: received });
}

/** The error's `details`, with the app's edits. */
export function editedDetailsOf(error: Tracked): unknown {
  const { details } = error;
  const received = receivedOf(error);
  if (!received || !isRecord(details)) return details;
  const now: Fields = { ...error };
  // A field that still shows what a patch put there, such as a numeric `status`, is no edit of the app's.
  for (const [name, { real, shown }] of Object.entries(received.replaced ?? {}))
    if (name in now && Object.is(now[name], shown)) now[name] = real;
  const names = Object.keys({ ...received.fields, ...(received.isRewrapped && now) });
  const changed = names.filter((name) => !Object.is(now[name], received.fields[name]));
  // An app that runs `delete error.stack` wants no stack sent on, so the handler's goes too.
  changed.push(
    ...OWN_NAMES.filter((name) => name in details && Reflect.get(error, name) === undefined),
  );
  if (changed.length === 0) return details;
  const edited = { ...details };
  for (const name of changed) {
    if (now[name] === undefined) delete edited[name];
    else edited[name] = now[name];
  }
  return edited;
}
