import { Module } from '@nestjs/common';
import { WireModule } from 'nestwire';
import { Identity } from '../contracts/identity.contract.js';
import { PlatformModule } from '../platform/platform.module.js';
import { serve, serverFor } from '../platform/serve.js';
import { settings } from '../platform/settings.js';
import { Accounts } from './accounts.js';
import { IdentityController } from './identity.controller.js';

@Module({
  imports: [
    PlatformModule.forRoot(settings.data.read('private.pem')),
    WireModule.forRoot({ server: serverFor(Identity) }),
  ],
  controllers: [IdentityController],
  providers: [Accounts],
})
class IdentityModule {}

await serve(IdentityModule);
