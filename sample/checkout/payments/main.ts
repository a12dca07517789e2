import { Module } from '@nestjs/common';
import { PlatformModule } from '../platform/platform.module.js';
import { serve } from '../platform/serve.js';
import { PaymentsController } from './payments.controller.js';

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS cards (
    customer text PRIMARY KEY,
    available_cents integer NOT NULL CHECK (available_cents >= 0)
  );
  CREATE TABLE IF NOT EXISTS payments (
    order_id uuid PRIMARY KEY,
    customer text NOT NULL,
    cents integer NOT NULL CHECK (cents > 0),
    status text NOT NULL CHECK (status IN ('charged', 'declined'))
  )`;

@Module({ imports: [PlatformModule.forRoot(SCHEMA)], controllers: [PaymentsController] })
class PaymentsModule {}

await serve(PaymentsModule);
