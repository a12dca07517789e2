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
import { breakpoint } from '../platform/breakpoint.js';
import { Database } from '../platform/database.js';
import { keyTable } from '../platform/key-table.js';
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

  @RequirePermissions('order:create')
  @Idempotent({ keyTable })
  async place(
    order: NewOrder,
    @CurrentUser() user?: WireUser,
    @Ctx() context?: WireContext,
  ): Promise<Order> {
    const { book, database } = this;
    const place = (): Order =>
      book.findByKey(user!.sub, context!.idempotencyKey) ??
      book.place(user!.sub, order) ??
      notFound('product');
    // The key, the order, its charge and the reply are committed together, or not at all.
    const placed = await database.asyncTransaction(() => context!.once(database.execute, place));
    await breakpoint();
    return placed;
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
