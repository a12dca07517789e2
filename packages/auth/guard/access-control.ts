import { ForbiddenException } from '@nestjs/common';
import { type AccessControl, executionOf } from '../../transport/index.js';
import { issuerOf } from '../tokens/token-issuer.js';
import { accessOf } from './access-rules.js';
import type { GlobalGuard } from './default.guard.js';
import { JwtGuard } from './jwt.guard.js';

/**
 * `JwtGuard` reads its rules from a class and a method, and `listPatterns` has neither. This class
 * has no decorators, so the guard asks for a valid token and nothing more.
 */
class Reflection {
  list(this: void): void {}
}

/**
 * What a server with `reflection: true` needs to answer `listPatterns`: a check of the caller's
 * token, which applies even with `global: false`, and a description of what each handler requires.
 * `forgetKey` asks it for a user's issuer.
 */
export function accessControlOf(guard: GlobalGuard): AccessControl {
  return {
    async requireToken(context) {
      const execution = executionOf('rpc', [null, context], Reflection, Reflection.prototype.list);
      if (!(await new JwtGuard(guard.authenticator!).canActivate(execution)))
        throw new ForbiddenException();
    },
    issuerOf: (iss) => issuerOf(guard.authenticator!.config, iss),
    describe(type, method) {
      const { isOptional, permissions, roles } = accessOf(type, method);
      const token = !guard.covers(type, method) ? 'none' : isOptional ? 'optional' : 'required';
      return { token, permissions, roles };
    },
  };
}
