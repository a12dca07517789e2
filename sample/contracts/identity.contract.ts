import { ApiProperty } from '@nestjs/swagger';
import { IsArray, IsBoolean, IsString, Length, Matches } from 'class-validator';
import { defineService } from 'nestwire';
import type { TokenPair } from 'nestwire/auth';

export class Credentials {
  @ApiProperty({ example: 'shopper' })
  @Matches(/^[\w.-]{3,40}$/)
  username!: string;

  @ApiProperty({ minLength: 10, maxLength: 200 })
  @Length(10, 200)
  password!: string;
}

export class Refresh {
  @ApiProperty()
  @IsString()
  refreshToken!: string;
}

export class RoleChange {
  @ApiProperty({ example: ['order:create', 'order:read'] })
  @IsArray()
  @Length(1, 100, { each: true })
  permissions!: string[];
}

export class AccountChange {
  @ApiProperty()
  @IsBoolean()
  disabled!: boolean;
}

export interface IdentityApi {
  register(credentials: Credentials): Promise<void>;
  login(credentials: Credentials): Promise<TokenPair>;
  refresh(refresh: Refresh): Promise<TokenPair>;
  logout(): Promise<void>;
  changeRole(role: string, change: RoleChange): Promise<void>;
  changeAccount(username: string, change: AccountChange): Promise<void>;
}

export const Identity = defineService<IdentityApi>('identity', {
  register: 'call',
  login: 'call',
  refresh: 'call',
  logout: 'call',
  changeRole: 'call',
  changeAccount: 'call',
});
