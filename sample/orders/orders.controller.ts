import { NotFoundException, ValidationPipe } from '@nestjs/common';
import { Ctx } from '@nestjs/microservices';
import { Idempotent, Repeatable, type WireContext, WireService, type WireUser } from 'nestwire';
import { CurrentUser, Public, RequirePermissions } from 'nestwire/auth';
import {
  type Catalog,
  NewOrder,
  type Order,
  Orders,
  type OrdersApi,
} from '../contracts/orders.contract.js';
import { breakAfterCommit } from '../platform/breakpoint.js';
import { Database } from '../platform/database.js';
import { settings } from '../platform/settings.js';
import { OrderBook } from './order-book.js';

const validation = new ValidationPipe({ whitelist: true });

@WireService(Orders)
export class OrdersController implements OrdersApi {
  constructor(
    private readonly book: OrderBook,
    private readonly database: Database,
  ) {}

  @Public()
  @Repeatable()
  catalog(): Catalog {
    return { products: this.book.products(), servedBy: `orders-${settings.workerId}` };
  }

  /**
   * The key, the order, its charge and the reply are committed together, or not at all. SQLite has one
   * connection, so `OrderBook` writes in the transaction without being given `@Tx()`. An earlier version of
   * the shop stored its orders with `context.once`, and `revive` answers a repeat of one of those.
   */
  @RequirePermissions('order:create')
  @Idempotent({ transactional: true, revive: (order: Order) => order })
  place(order: NewOrder, @CurrentUser() user?: WireUser, @Ctx() context?: WireContext): Order {
    breakAfterCommit();
    return (
      this.book.findByKey(user!.sub, context!.idempotencyKey) ??
      this.book.place(user!.sub, order) ??
      notFound('product')
    );
  }

  @RequirePermissions('order:read')
  @Repeatable()
  list(@CurrentUser() user?: WireUser): Order[] {
    return this.book.list(user!.sub);
  }

  @RequirePermissions('order:read')
  export(@CurrentUser() user?: WireUser): AsyncIterable<Order> {
    return this.book.all(user!.sub);
  }

  /**
   * Pipes see only a call's arguments, and not the values of its streamed input, so those are
   * validated here.
   */
  @RequirePermissions('order:create')
  async import(
    @CurrentUser() user?: WireUser,
    @Ctx() context?: WireContext,
  ): Promise<{ imported: number }> {
    let imported = 0;
    for await (const row of context!.input) {
      const order = (await validation.transform(row, {
        type: 'body',
        metatype: NewOrder,
      })) as NewOrder;
      if (!this.database.transaction(() => this.book.place(user!.sub, order)))
        notFound(`product, after ${imported} orders`);
      imported++;
    }
    return { imported };
  }

  @RequirePermissions('order:refund')
  refund(id: string, @CurrentUser() user?: WireUser): Order {
    return this.book.refund(user!.sub, id) ?? notFound('order');
  }
}

function notFound(what: string): never {
  throw new NotFoundException(`There is no such ${what}.`);
}
