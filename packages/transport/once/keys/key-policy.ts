import { digest, isThenable, type ServiceId } from '../../../core/index.js';
import { ignoreRejection } from '../../../protocol/index.js';
import type { KeyDatabase } from '../transactions/key-database.js';
import { fingerprintOf } from './fingerprint.js';
import {
  type DeclaredKeyOptions,
  effectiveOptions,
  type ErrorChoice,
  type KeyDefaults,
  type KeyOptions,
} from './key-options.js';
import { SafeLogger } from '../../nest/logging/safe-logger.js';

export type { KeyOptions };

/** Under this key `@Idempotent`'s interceptor, of any copy of the package, has its policy. */
export const POLICY: unique symbol = Symbol.for('nestwire.key-policy');

/** What an app's `WireModule` gives each of its `@Idempotent` handlers. */
export interface KeySettings {
  readonly defaults: KeyDefaults;
  readonly database: KeyDatabase | undefined;
}

/** What a caller's key is qualified by, apart from its owner's scope. */
export interface KeyParts {
  readonly service: Partial<ServiceId> | undefined;
  readonly pattern: string;
  /** Each of an event's handlers has its own record. Empty for a request's handler. */
  readonly handler: string;
  /** What the module's `scope` gave. */
  readonly tenant?: string | undefined;
  readonly key: string;
  /** Set for a broadcast. Each provider needs its own record, or only the first in a shared store would run it. */
  readonly provider: string | undefined;
}

const logger = new SafeLogger('Idempotent');

/**
 * One handler's `@Idempotent` options, and what has been learned of it. The decorator makes one with no
 * settings. One class may serve several apps, so an app with `WireModule.forRoot` makes another of its own.
 */
export class KeyPolicy {
  readonly options: KeyOptions;
  /** That of the app's `WireModule`. A `transactional` handler always has one. */
  readonly database: KeyDatabase | undefined;
  /** Set once an interceptor is seen to change the key, which can then not be claimed ahead of them. */
  dependsOnInterceptors = false;
  private firstIssuer: string | undefined;
  private readonly warnings = new Set<string>();

  constructor(
    readonly declared: DeclaredKeyOptions,
    readonly methodKey: string | symbol,
    settings?: KeySettings,
  ) {
    this.options = effectiveOptions(declared, settings?.defaults);
    this.database = settings?.database;
  }

  /** Whether the handler's keys are rows that commit with its work, and not records in a store. */
  get isInDatabase(): boolean {
    return this.options.transactional || this.options.keyTable !== undefined;
  }

  fingerprint(payload: unknown): string {
    const chosen = this.options.fingerprint ? this.options.fingerprint(payload) : payload;
    ignoreRejection(chosen);
    if (!isThenable(chosen)) return fingerprintOf(chosen);
    throw new TypeError(
      '@Idempotent: `fingerprint` returned a Promise, which has no fields to compare.',
    );
  }

  /** What the option `onError` says of an error. If it cannot say, the error is replayed, which is never unsafe. */
  choiceFor(error: unknown): ErrorChoice {
    const { onError = 'replay' } = this.options;
    if (typeof onError === 'string') return onError;
    try {
      const choice = onError(error);
      if (choice === 'release' || choice === 'replay') return choice;
      ignoreRejection(choice);
      logger.error(
        "`onError` must return 'replay' or 'release', and not a Promise. The error is replayed.",
      );
    } catch (thrown) {
      logger.error(thrown);
    }
    return 'replay';
  }

  /** Sees the `iss` of a token that no option names. Two of those may be two tenants, or one under two names. */
  noteIssuer(name: string | undefined): void {
    this.firstIssuer ??= name;
    if (name !== undefined && name !== this.firstIssuer)
      this.warnOnce(
        `${String(this.methodKey)} is called with tokens of more than one "iss", and WireAuthModule names no issuer. Users with the same "sub" share their idempotency keys, and can be given each other's replies. List the issuers in the option "issuers", or give @Idempotent a scope.`,
      );
  }

  /** `message` is one of a fixed few for each handler. */
  warnOnce(message: string): void {
    if (!this.warnings.has(message)) logger.warn(message);
    this.warnings.add(message);
  }
}

export function policyOf(interceptor: object): KeyPolicy | undefined {
  return (interceptor as { [POLICY]?: KeyPolicy })[POLICY];
}

/**
 * What a policy's decorator says. A library's controller may have the decorator of its own copy of release
 * 0.3, whose policy has only its final options. Those have the same names.
 */
export function declaredIn(policy: KeyPolicy): DeclaredKeyOptions {
  return policy.declared ?? policy.options;
}

/** Of a route's policies, the one whose decorator is among a handler's interceptors. */
export function policyAmong(
  interceptors: readonly object[],
  policies: readonly KeyPolicy[],
): KeyPolicy | undefined {
  const marker = interceptors.find(policyOf);
  if (!marker) return undefined;
  const own = policyOf(marker)!;
  return policies.find(({ declared }) => declared === declaredIn(own)) ?? own;
}

/** Stored records are found by this digest, so its parts must never change. */
export function digestOfKey(
  { service, pattern, handler, tenant, key, provider }: KeyParts,
  scope: string | null,
): string {
  // A pair cannot equal any text that a handler's own `scope` gives, or any `sub`.
  const owner = tenant === undefined ? scope : [tenant, scope];
  const parts = [service?.name ?? '', service?.group ?? '', pattern, handler, owner, key];
  return digest(JSON.stringify(provider === undefined ? parts : [...parts, provider]));
}

/** What a `scope` function has returned, as text. It throws for a Promise, which nothing waits for. */
export function scopeAsText(value: unknown): string | undefined {
  ignoreRejection(value);
  if (!isThenable(value)) return asText(value);
  throw new TypeError(
    '@Idempotent: `scope` returned a Promise. Look the scope up in a guard, and read it from the context.',
  );
}

/** A key or a scope as text; undefined if the value cannot be one. */
export function asText(value: unknown): string | undefined {
  // A larger number has been rounded, and may now equal another's.
  const isExact = typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  const isScalar = isExact || typeof value === 'string' || typeof value === 'bigint';
  return isScalar ? String(value) : undefined;
}
