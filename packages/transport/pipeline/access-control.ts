import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { MessageHandler } from '@nestjs/microservices';
import type { PatternInfo } from '../pattern.js';
import type { TokenIssuer } from './call-parts.js';
import type { WireContext } from './wire-context.js';

/** The injection token of an app's `AccessControl`. */
export const ACCESS_CONTROL: unique symbol = Symbol.for('nestwire.access-control');

/** What `WireAuthModule` does for a server outside any handler: for reflection, and for `forgetKey`. */
export interface AccessControl {
  /** Rejects unless the call has a valid token. */
  requireToken(context: WireContext): Promise<void>;
  describe(type: Type, method: object): Pick<PatternInfo, 'token' | 'permissions' | 'roles'>;
  /** The issuer that would check a token with this `iss` claim. Undefined if none would. */
  issuerOf(iss: unknown): TokenIssuer | undefined;
}

/** That of the app which these handlers come from. Undefined if it lacks `WireAuthModule`. */
export function accessControlAmong(handlers: readonly MessageHandler[]): AccessControl | undefined {
  const modules = handlers
    .map(({ extras }) => extras?.['nestwire:modules'] as ModulesContainer | undefined)
    .find(Boolean);
  const providers = Array.from(modules?.values() ?? [], (each) =>
    each.providers.get(ACCESS_CONTROL),
  );
  return providers.find(Boolean)?.instance as AccessControl | undefined;
}
