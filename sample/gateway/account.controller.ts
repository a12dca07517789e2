import { Body, Controller, HttpCode, Param, Post, Put, UseGuards } from '@nestjs/common';
import { ApiBearerAuth } from '@nestjs/swagger';
import { ThrottlerGuard } from '@nestjs/throttler';
import { InjectService, type Remote } from 'nestwire';
import { Public, type TokenPair } from 'nestwire/auth';
import {
  AccountChange,
  Credentials,
  Identity,
  type IdentityApi,
  Refresh,
  RoleChange,
} from '../contracts/identity.contract.js';

@Controller()
@ApiBearerAuth()
export class AccountController {
  constructor(@InjectService(Identity) private readonly identity: Remote<IdentityApi>) {}

  @Post('auth/register')
  @Public()
  @UseGuards(ThrottlerGuard)
  register(@Body() credentials: Credentials): Promise<void> {
    return this.identity.register(credentials);
  }

  @Post('auth/login')
  @HttpCode(200)
  @Public()
  @UseGuards(ThrottlerGuard)
  login(@Body() credentials: Credentials): Promise<TokenPair> {
    return this.identity.login(credentials);
  }

  @Post('auth/refresh')
  @HttpCode(200)
  @Public()
  refresh(@Body() refresh: Refresh): Promise<TokenPair> {
    return this.identity.refresh(refresh);
  }

  @Post('auth/logout')
  @HttpCode(204)
  logout(): Promise<void> {
    return this.identity.logout();
  }

  @Put('roles/:role')
  @HttpCode(204)
  changeRole(@Param('role') role: string, @Body() change: RoleChange): Promise<void> {
    return this.identity.changeRole(role, change);
  }

  @Put('users/:username')
  @HttpCode(204)
  changeAccount(@Param('username') username: string, @Body() change: AccountChange): Promise<void> {
    return this.identity.changeAccount(username, change);
  }
}
