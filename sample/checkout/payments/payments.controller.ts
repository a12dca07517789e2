import { Controller } from '@nestjs/common';
import { Payload } from '@nestjs/microservices';
import { Idempotent, Tx, TypedEventPattern } from 'nestwire';
import { RequirePermissions } from 'nestwire/auth';
import type { PoolClient } from 'pg';
import { type OrderPlaced, Orders, type PaymentDecided, Payments } from '../contracts.js';
import { EventJobs } from '../platform/event-jobs.js';

@Controller()
export class PaymentsController {
  constructor(private readonly jobs: EventJobs) {}

  /**
   * With a fixed scope, an order's key is the same whoever delivers it. The permission keeps shoppers
   * out of that scope.
   */
  @TypedEventPattern(Orders.placed)
  @RequirePermissions('payment:create')
  @Idempotent({ required: true, transactional: true, scope: () => 'orders' })
  async charge(@Payload() order: OrderPlaced, @Tx() tx: PoolClient): Promise<void> {
    const { orderId, customer, cents } = order;
    // A key expires and a job does not, so a very late repeat is known by its row.
    const earlier = await tx.query('SELECT 1 FROM payments WHERE order_id = $1', [orderId]);
    if (earlier.rowCount === 1) return;

    const debit = await tx.query(
      `UPDATE cards SET available_cents = available_cents - $2
       WHERE customer = $1 AND available_cents >= $2`,
      [customer, cents],
    );
    // A decline is committed, not thrown. An error would free the key, and an attempt that was
    // delayed could then charge an order that has been cancelled.
    const status = debit.rowCount === 1 ? 'charged' : 'declined';
    await tx.query(
      'INSERT INTO payments (order_id, customer, cents, status) VALUES ($1, $2, $3, $4)',
      [orderId, customer, cents, status],
    );
    const payload: PaymentDecided = { orderId, status };
    await this.jobs.add(tx, { pattern: Payments.decided, idempotencyKey: orderId, payload });
  }
}
