// What a consumer and a provider agree on about idempotency keys.

/** The header that carries a call's key. */
export const IDEMPOTENCY_KEY = 'idempotency-key';

export const MAX_KEY_LENGTH = 255;

export const KEY_WITH_INPUT =
  'A call with an input cannot have an idempotency key, since a duplicate could not be compared with it.';
