import { Module } from '@nestjs/common';
import { PlatformModule } from '../platform/platform.module.js';
import { serve } from '../platform/serve.js';
import { OrdersController } from './orders.controller.js';

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS orders (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    customer text NOT NULL,
    sku text NOT NULL,
    quantity integer NOT NULL,
    cents integer NOT NULL CHECK (cents > 0),
    status text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'paid', 'cancelled')),
    placed_at timestamptz NOT NULL DEFAULT now()
  )`;

@Module({ imports: [PlatformModule.forRoot(SCHEMA)], controllers: [OrdersController] })
class OrdersModule {}

await serve(OrdersModule);
