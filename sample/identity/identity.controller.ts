import { ConflictException, NotFoundException, UnauthorizedException } from '@nestjs/common';
import { WireService, type WireUser } from 'nestwire';
import {
  CurrentUser,
  PermissionCache,
  Public,
  RequireRoles,
  type TokenPair,
  TokenService,
} from 'nestwire/auth';
import {
  AccountChange,
  Credentials,
  Identity,
  type IdentityApi,
  Refresh,
  RoleChange,
} from '../contracts/identity.contract.js';
import { Accounts } from './accounts.js';

@WireService(Identity)
export class IdentityController implements IdentityApi {
  constructor(
    private readonly accounts: Accounts,
    private readonly tokens: TokenService,
    private readonly permissions: PermissionCache,
  ) {}

  @Public()
  async register(credentials: Credentials): Promise<void> {
    if (!(await this.accounts.create(credentials, 'customer')))
      throw new ConflictException('That username is taken.');
  }

  @Public()
  async login(credentials: Credentials): Promise<TokenPair> {
    const user = await this.accounts.authenticate(credentials);
    if (!user)
      throw new UnauthorizedException(
        'The username or password is wrong, or the account is disabled.',
      );
    return this.tokens.issue(user);
  }

  @Public()
  refresh({ refreshToken }: Refresh): Promise<TokenPair> {
    return this.tokens.refresh(refreshToken, (sub) => this.accounts.findActive(sub));
  }

  logout(@CurrentUser() user?: WireUser): Promise<void> {
    return this.tokens.signOut(user!);
  }

  @RequireRoles('admin')
  async changeRole(role: string, { permissions }: RoleChange): Promise<void> {
    if (!this.accounts.setPermissions(role, permissions))
      throw new NotFoundException('There is no such role.');
    await this.permissions.invalidate();
  }

  @RequireRoles('admin')
  async changeAccount(username: string, { disabled }: AccountChange): Promise<void> {
    const id = this.accounts.setDisabled(username, disabled);
    if (id === undefined) throw new NotFoundException('There is no such user.');
    if (disabled) await this.tokens.signOutEverywhere(id);
  }
}
