// The `nestwire/auth` entry point.
export type { WireUser } from '../transport/index.js';
export { Public, RequirePermissions, RequireRoles } from './access.decorator.js';
export type { PermissionOptions, WireAuthOptions } from './auth-options.js';
export { CurrentUser } from './current-user.decorator.js';
export { JwtGuard } from './jwt.guard.js';
export { MemorySessionStore } from './memory-session-store.js';
export { PermissionCache, type PermissionVersion } from './permission-cache.js';
export type { Session, SessionRef, SessionStore } from './session-store.js';
export { type TokenPair, TokenService, type TokenSubject } from './token.service.js';
export { type WireAuthAsyncOptions, WireAuthModule } from './wire-auth.module.js';
