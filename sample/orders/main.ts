import { Module } from '@nestjs/common';
import { WireModule } from 'nestwire';
import { fromSqlite } from 'nestwire/sql';
import { Orders } from '../contracts/orders.contract.js';
import { withBreakpoint } from '../platform/breakpoint.js';
import { Database } from '../platform/database.js';
import { PlatformModule } from '../platform/platform.module.js';
import { serve, serverFor } from '../platform/serve.js';
import { OrderBook } from './order-book.js';
import { OrdersController } from './orders.controller.js';

@Module({
  imports: [
    PlatformModule.forRoot(),
    WireModule.forRootAsync({
      inject: [Database],
      useFactory: ({ sqlite }: Database) => ({
        server: serverFor(Orders),
        database: withBreakpoint(fromSqlite(sqlite)),
      }),
    }),
  ],
  controllers: [OrdersController],
  providers: [OrderBook],
})
class OrdersModule {}

await serve(OrdersModule);
