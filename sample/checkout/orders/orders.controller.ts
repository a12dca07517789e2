import { ConflictException, Controller, NotFoundException, ParseUUIDPipe } from '@nestjs/common';
import { Payload } from '@nestjs/microservices';
import {
  Idempotent,
  Repeatable,
  Tx,
  TypedEventPattern,
  TypedMessagePattern,
  type WireUser,
} from 'nestwire';
import { CurrentUser, RequirePermissions } from 'nestwire/auth';
import { Pool, type PoolClient } from 'pg';
import { NewOrder, type Order, Orders, type PaymentDecided, Payments } from '../contracts.js';
import { EventJobs } from '../platform/event-jobs.js';

const PRICES_IN_CENTS = new Map([
  ['mug', 900],
  ['kettle', 4500],
]);

@Controller()
export class OrdersController {
  constructor(
    private readonly pool: Pool,
    private readonly jobs: EventJobs,
  ) {}

  /** The click's key, the order and the job commit together. Nothing leaves the service before that. */
  @TypedMessagePattern(Orders.place)
  @RequirePermissions('order:create')
  @Idempotent({ required: true, transactional: true })
  async place(
    @Payload() { sku, quantity }: NewOrder,
    @CurrentUser() { sub: customer }: WireUser,
    @Tx() tx: PoolClient,
  ): Promise<Order> {
    const price = PRICES_IN_CENTS.get(sku);
    if (price === undefined) throw new NotFoundException('There is no such product.');

    const { rows } = await tx.query<Order>(
      `INSERT INTO orders (customer, sku, quantity, cents) VALUES ($1, $2, $3, $4)
       RETURNING id, cents, status`,
      [customer, sku, quantity, price * quantity],
    );
    const [order] = rows;
    const payload = { orderId: order.id, customer, cents: order.cents };
    await this.jobs.add(tx, { pattern: Orders.placed, idempotencyKey: order.id, payload });
    return order;
  }

  /** A repeat of `order.place` replays "pending", so this is where a shopper learns the result. */
  @TypedMessagePattern(Orders.get)
  @RequirePermissions('order:read')
  @Repeatable()
  async get(@Payload(ParseUUIDPipe) id: string, @CurrentUser() user: WireUser): Promise<Order> {
    const { rows } = await this.pool.query<Order>(
      'SELECT id, cents, status FROM orders WHERE id = $1 AND customer = $2',
      [id, user.sub],
    );
    if (rows.length === 0) throw new NotFoundException('There is no such order.');
    return rows[0];
  }

  /** The only way out of "pending": no timeout and no failed delivery cancels an order. */
  @TypedEventPattern(Payments.decided)
  @RequirePermissions('order:settle')
  @Idempotent({ required: true, transactional: true, scope: () => 'payments' })
  async settle(@Payload() payment: PaymentDecided, @Tx() tx: PoolClient): Promise<void> {
    const status = { charged: 'paid', declined: 'cancelled' }[payment.status];
    const { rowCount } = await tx.query(
      "UPDATE orders SET status = $2 WHERE id = $1 AND status IN ('pending', $2)",
      [payment.orderId, status],
    );
    // As after a restore from a backup. Failing keeps the job, and its warnings, until someone looks.
    if (rowCount === 0) throw new ConflictException('No order is waiting for this payment.');
  }
}
